//! Paths that start from an open directory, and so keep their meaning when that is renamed or
//! another takes its place.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use super::streams;

/// An open directory, and the path by which it was opened.
#[derive(Debug)]
pub(super) struct Anchor {
    dir: Arc<OwnedFd>,
    pub(super) path: PathBuf,
}

/// A path, with the directory that it starts from.
#[derive(Clone, Copy)]
pub(super) struct At<'a> {
    pub(super) dir: BorrowedFd<'a>,
    pub(super) path: &'a Path,
}

impl<'a> At<'a> {
    /// From the anchor if `path` lies in it, and else as the process would resolve it.
    pub(super) fn new(anchor: Option<&'a Anchor>, path: &'a Path) -> Self {
        let inside = anchor.and_then(|anchor| {
            let rest = path.strip_prefix(&anchor.path).ok()?;
            Some(Self { dir: anchor.dir.as_fd(), path: or_current(rest) })
        });
        inside.unwrap_or(Self { dir: CWD, path })
    }

    /// Opens it. If that creates a file, it gets `mode` less the umask.
    pub(super) fn open(self, flags: OFlags, mode: Mode) -> io::Result<OwnedFd> {
        streams::avoid(|| fs::openat(self.dir, self.path, flags | OFlags::CLOEXEC, mode))
    }

    pub(super) fn open_dir(self) -> io::Result<OwnedFd> {
        self.open(OFlags::DIRECTORY, Mode::empty())
    }

    /// Opens a directory only to start paths from, which needs no permission to read it.
    fn hold_dir(self) -> io::Result<Arc<OwnedFd>> {
        self.open(OFlags::DIRECTORY | OFlags::PATH, Mode::empty()).map(Arc::new)
    }

    pub(super) fn unlink(self, flags: AtFlags) -> io::Result<()> {
        Ok(retry_on_intr(|| fs::unlinkat(self.dir, self.path, flags))?)
    }

    /// Fails unless this names `file`.
    fn check_names(self, file: BorrowedFd<'_>) -> io::Result<()> {
        let own = Inode::of(At { dir: file, path: Path::new("") })?;
        let is_named = match Inode::of(self) {
            Ok(named) => named.id == own.id,
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::STALE) => false,
            // The host may have given up the right to look into the directory.
            Err(_) => own.links > 0,
        };
        if is_named {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::NotFound, "it has been removed or replaced while in use"))
    }
}

struct Inode {
    /// The device and the number on it.
    id: (u64, u64),
    links: u64,
}

impl Inode {
    /// Asks for no times if it can: once they have been read, the next write must store new ones.
    fn of(At { dir, path }: At<'_>) -> rustix::io::Result<Self> {
        let (flags, wanted) = (AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::NLINK);
        match retry_on_intr(|| fs::statx(dir, path, flags, wanted)) {
            Ok(it) => Ok(Self {
                id: (fs::makedev(it.stx_dev_major, it.stx_dev_minor), it.stx_ino),
                links: it.stx_nlink.into(),
            }),
            Err(Errno::NOSYS | Errno::PERM) => retry_on_intr(|| fs::statat(dir, path, flags))
                .map(|it| Self { id: (it.st_dev, it.st_ino), links: it.st_nlink as _ }),
            Err(error) => Err(error),
        }
    }
}

impl Anchor {
    pub(super) fn open(from: Option<&Self>, path: &Path) -> io::Result<Self> {
        Ok(Self { dir: At::new(from, path).hold_dir()?, path: path.to_owned() })
    }

    /// Fails unless the directory still has its path.
    pub(super) fn check_in_place(&self) -> io::Result<()> {
        At::new(None, &self.path).check_names(self.dir.as_fd())
    }
}

/// A name in an open directory.
#[derive(Debug)]
pub(super) struct Entry {
    dir: Arc<OwnedFd>,
    name: PathBuf,
}

impl Entry {
    pub(super) fn new(anchor: Option<&Anchor>, path: &Path) -> io::Result<Self> {
        let (parent, name) = match path.parent().zip(path.file_name()) {
            Some((parent, name)) => (or_current(parent), name.into()),
            None => (path, ".".into()),
        };
        let dir = match anchor.filter(|anchor| anchor.path == parent) {
            Some(anchor) => Arc::clone(&anchor.dir),
            None => At::new(anchor, parent).hold_dir()?,
        };
        Ok(Self { dir, name })
    }

    pub(super) fn at(&self) -> At<'_> {
        At { dir: self.dir.as_fd(), path: &self.name }
    }

    /// Fails unless this still names `file`.
    pub(super) fn check_names(&self, file: impl AsFd) -> io::Result<()> {
        self.at().check_names(file.as_fd())
    }
}

/// An empty path, such as the last ancestor of a relative one, stands for where it starts.
pub(super) fn or_current(dir: &Path) -> &Path {
    if dir.as_os_str().is_empty() { Path::new(".") } else { dir }
}
