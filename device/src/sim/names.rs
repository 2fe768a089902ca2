//! The simulated directory tree: the names that are visible, those that are durable, and the
//! changes that lead from the latter to the former. All paths here are absolute and normal.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::path::{Component, Path, PathBuf};

use super::luck::Luck;
use crate::error::errno;

/// A file's identity, whatever its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileId(pub(super) u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Node {
    Dir,
    File(FileId),
}

type Tree = BTreeMap<PathBuf, Node>;

/// A creation (no `from`), a removal (no `to`) or a rename, which a crash keeps or loses whole.
#[derive(Clone)]
struct Change {
    file: FileId,
    from: Option<PathBuf>,
    to: Option<PathBuf>,
}

impl Change {
    fn apply(&self, tree: &mut Tree) {
        // If an earlier rename was lost, the file goes by another name than `from`.
        tree.retain(|_, node| *node != Node::File(self.file));
        if let Some(to) = &self.to
            && tree.get(to) != Some(&Node::Dir)
        {
            tree.insert(to.clone(), Node::File(self.file));
        }
    }

    fn dirs(&self) -> impl Iterator<Item = &Path> {
        self.from.iter().chain(&self.to).filter_map(|path| path.parent())
    }
}

#[derive(Clone)]
pub(super) struct Names {
    visible: Tree,
    durable: Tree,
    unsynced: Vec<Change>,
}

impl Names {
    pub(super) fn new() -> Self {
        Self::settled(Tree::from([("/".into(), Node::Dir)]))
    }

    fn settled(tree: Tree) -> Self {
        Self { visible: tree.clone(), durable: tree, unsynced: Vec::new() }
    }

    pub(super) fn crash(&self, mut luck: Luck) -> Self {
        let mut tree = self.durable.clone();
        self.unsynced.iter().filter(|_| luck.keeps()).for_each(|change| change.apply(&mut tree));
        Self::settled(tree)
    }

    pub(super) fn node(&self, path: &Path) -> io::Result<Node> {
        match path.ancestors().enumerate().find_map(|(up, at)| Some((up, self.visible.get(at)?))) {
            Some((0, node)) => Ok(*node),
            Some((_, Node::File(_))) => Err(errno(libc::ENOTDIR)),
            _ => Err(errno(libc::ENOENT)),
        }
    }

    pub(super) fn file(&self, path: &Path) -> io::Result<FileId> {
        match self.node(path)? {
            Node::File(file) => Ok(file),
            Node::Dir => Err(errno(libc::EISDIR)),
        }
    }

    pub(super) fn check_dir(&self, path: &Path) -> io::Result<()> {
        match self.node(path)? {
            Node::Dir => Ok(()),
            Node::File(_) => Err(errno(libc::ENOTDIR)),
        }
    }

    pub(super) fn is_visible(&self, file: FileId) -> bool {
        self.visible.values().any(|node| *node == Node::File(file))
    }

    /// Whether the file has a name now, or could have one after a crash.
    pub(super) fn may_name(&self, file: FileId) -> bool {
        self.durable.values().any(|node| *node == Node::File(file))
            || self.unsynced.iter().any(|change| change.file == file)
    }

    pub(super) fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.check_dir(dir)?;
        let children = self.visible.keys().filter(|path| path.parent() == Some(dir));
        Ok(children.filter_map(|path| path.file_name()).map(OsString::from).collect())
    }

    pub(super) fn create_dir(&mut self, path: &Path) -> io::Result<()> {
        match self.node(path) {
            Ok(Node::File(_)) => return Err(errno(libc::EEXIST)),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        for dir in path.ancestors() {
            self.visible.insert(dir.to_owned(), Node::Dir);
            self.durable.insert(dir.to_owned(), Node::Dir);
        }
        Ok(())
    }

    pub(super) fn remove_dir(&mut self, path: &Path) -> io::Result<()> {
        if !self.list(path)?.is_empty() {
            return Err(errno(libc::ENOTEMPTY));
        }
        self.sync(path)?;
        self.visible.remove(path);
        self.durable.remove(path);
        Ok(())
    }

    pub(super) fn create(&mut self, path: &Path, file: FileId) -> io::Result<()> {
        self.record(Change { file, from: None, to: Some(path.to_owned()) })
    }

    pub(super) fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let file = self.file(from)?;
        self.record(Change { file, from: Some(from.to_owned()), to: Some(to.to_owned()) })
    }

    pub(super) fn remove(&mut self, path: &Path) -> io::Result<()> {
        self.record(Change { file: self.file(path)?, from: Some(path.to_owned()), to: None })
    }

    fn record(&mut self, change: Change) -> io::Result<()> {
        change.dirs().try_for_each(|dir| self.check_dir(dir))?;
        if change.to.as_ref().is_some_and(|to| self.check_dir(to).is_ok()) {
            return Err(errno(libc::EISDIR));
        }
        change.apply(&mut self.visible);
        self.unsynced.push(change);
        Ok(())
    }

    pub(super) fn sync(&mut self, dir: &Path) -> io::Result<()> {
        self.check_dir(dir)?;
        // A move between directories takes the other directory's earlier changes with it.
        let mut dirs = vec![dir.to_owned()];
        let mut synced = Vec::new();
        for index in (0..self.unsynced.len()).rev() {
            if self.unsynced[index].dirs().any(|dir| dirs.iter().any(|other| other == dir)) {
                let change = self.unsynced.remove(index);
                dirs.extend(change.dirs().map(Path::to_owned));
                synced.push(change);
            }
        }
        synced.iter().rev().for_each(|change| change.apply(&mut self.durable));
        Ok(())
    }
}

/// Resolves `.` and `..`, and takes a relative path to start at the root.
pub(super) fn absolute(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::from("/");
    for component in path.components() {
        match component {
            Component::Normal(name) => resolved.push(name),
            Component::ParentDir => _ = resolved.pop(),
            _ => {}
        }
    }
    resolved
}
