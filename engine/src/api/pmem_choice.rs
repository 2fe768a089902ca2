//! Choosing the PMem file, from the options and from what the database remembers.

use std::path::{Path, PathBuf};

use tercet_bufmgr::{PmemSpec, Store};
use tercet_device::FileSystem;

use crate::{Builder, Error, PmemMode, Result};

/// The name of a PMem file that is given no path.
const DEFAULT_PMEM_NAME: &str = "pmem";

impl Builder {
    /// The PMem file to run with: these options, over those that the database in `dir` remembers.
    pub(crate) fn wanted_pmem(
        &self,
        dir: &Path,
        remembered: Option<&PmemSpec>,
    ) -> Result<Option<PmemSpec>> {
        use tercet_device::PmemMode as Mode;
        let invalid = |problem: &str| Err(Error::Invalid(problem.to_owned()));
        let size = self.pmem_size.or(remembered.map(|spec| spec.size));
        if size.is_none()
            && (self.pmem_path.is_some()
                || self.pmem_mode.is_some_and(|mode| mode != PmemMode::Auto))
        {
            return invalid("a PMem path or mode was given without a PMem size");
        }
        let path = match &self.pmem_path {
            Some(path) => within(&*self.fs, dir, path)?,
            None => remembered.map_or_else(|| DEFAULT_PMEM_NAME.into(), |spec| spec.path.clone()),
        };
        // What `Auto` found out about a file still holds, and an emulation is not carried elsewhere.
        let known = remembered.filter(|spec| spec.path == path).map(|spec| spec.mode);
        let mode = match self.pmem_mode {
            None => known.unwrap_or(Mode::Auto),
            Some(PmemMode::Auto) => {
                known.filter(|&mode| mode == Mode::Dax || self.read_only).unwrap_or(Mode::Auto)
            }
            Some(PmemMode::Dax) => Mode::Dax,
            Some(PmemMode::Volatile) => Mode::Volatile,
            Some(PmemMode::Emulated) => Mode::Emulated,
        };
        let spec = size.filter(|&size| size > 0).map(|size| PmemSpec { path, size, mode });
        if !self.pmem_latency.is_zero() && spec.is_some() && mode != Mode::Emulated {
            return invalid("a PMem latency can be added only in the emulated PMem mode");
        }
        self.config(spec.as_ref()).check(spec.as_ref())?;
        Ok(spec)
    }
}

/// `path` as the database stores it: only its name if it is directly in `dir`, and else absolute.
fn within(fs: &dyn FileSystem, dir: &Path, path: &Path) -> Result<PathBuf> {
    let invalid = |problem| Error::Invalid(format!("the PMem path {path:?} {problem}"));
    let absolute = std::path::absolute(path).map_err(|_| invalid("is empty"))?;
    let (Some(parent), Some(name)) = (absolute.parent(), absolute.file_name()) else {
        return Err(invalid("does not name a file"));
    };
    let resolve = |path: &Path| fs.canonicalize(path).or_else(|_| std::path::absolute(path)).ok();
    if resolve(parent) != resolve(dir) {
        return Ok(absolute);
    }
    if crate::wal::uses_name(name) || Store::uses_name(name) {
        Err(invalid("is one of the database's own files"))
    } else {
        Ok(name.into())
    }
}
