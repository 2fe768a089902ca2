//! The files of a run, and their place in the kernel's page cache.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise, statfs, syncfs};
use tempfile::TempDir;

use crate::engines::Engine;

const TMPFS_MAGIC: u64 = 0x0102_1994;

/// A directory that is removed when dropped.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn within(parent: &Path) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("tercet-compare-").tempdir_in(parent);
        let dir = dir.with_context(|| format!("cannot make a directory in {parent:?}"))?;
        ensure!(dir.path().to_str().is_some(), "{parent:?} is not UTF-8; give another --dir");
        if statfs(dir.path())?.f_type as u64 == TMPFS_MAGIC {
            eprintln!("warning: {parent:?} is in memory, so no figure will include a disk");
        }
        Ok(Self(dir))
    }

    /// Where an engine's data set lies as it was loaded.
    pub fn original(&self, engine: Engine) -> PathBuf {
        self.0.path().join(engine.loader().to_string())
    }

    /// A copy of that, which is removed when dropped.
    pub fn copy(&self, engine: Engine) -> Result<TempDir> {
        let copy = tempfile::tempdir_in(&self.0)?;
        // A copy that shared blocks with the original would pay for them at its first writes.
        let mut command = Command::new("cp");
        command.args(["-RT", "--reflink=never"]).arg(self.original(engine)).arg(copy.path());
        ensure!(command.status().context("cannot run cp")?.success(), "cannot copy the data");
        Ok(copy)
    }
}

/// Writes all dirty pages of the file system that holds `dir`.
pub fn sync(dir: &Path) -> Result<()> {
    syncfs(File::open(dir)?).with_context(|| format!("cannot sync {dir:?}"))
}

/// Drops the clean pages of all files under `dir` from the page cache.
pub fn uncache(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            uncache(&path)?;
        } else {
            fadvise(File::open(&path)?, 0, None, Advice::DontNeed)?;
        }
    }
    Ok(())
}
