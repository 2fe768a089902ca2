//! Real mappings: which flags each kind takes, and the system calls on them.

use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::file_map::FileMap;
use crate::cpu::Instructions;
use crate::error::{Context, end_of_file, errno, no_dax, not_backed};
use crate::sys;
use crate::{MapKind, Region, Result};

/// Plain `MAP_SHARED` would ignore `MAP_SYNC` where it is not supported.
const DAX_FLAGS: i32 = libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC;

#[derive(Debug)]
pub(crate) struct OsMapping {
    map: FileMap,
    path: PathBuf,
    shared: bool,
    /// The file, if the mapping is of the kind [`MapKind::PageCache`].
    cached: Option<fs::File>,
}

impl OsMapping {
    /// Unless `shared`, stores are copied on write and never reach the file.
    pub(crate) fn new(
        file: &fs::File,
        path: &Path,
        len: usize,
        kind: MapKind,
        shared: bool,
    ) -> io::Result<Self> {
        if kind == MapKind::Dax {
            check_dax(file)?;
        }
        let flags = match kind {
            _ if !shared => libc::MAP_PRIVATE | libc::MAP_NORESERVE,
            MapKind::Dax => DAX_FLAGS,
            _ => libc::MAP_SHARED,
        };
        let mut map = FileMap::new(file, len, flags)?;
        let cached = (kind == MapKind::PageCache).then(|| file.try_clone()).transpose()?;
        if cached.is_some() {
            map.catch_bus_errors()?;
        }
        Ok(Self { map, path: path.to_owned(), shared, cached })
    }

    #[inline]
    pub(super) fn region(&self) -> Region<'_> {
        self.map.region()
    }

    pub(super) fn prefault(&self, offset: usize, len: usize) -> Result<()> {
        if !self.shared {
            // It would copy the whole range.
            return Ok(());
        }
        let result = self.map.populate(offset, len).or_else(|error| match error.raw_os_error() {
            Some(libc::EINVAL | libc::ENOSYS | libc::EPERM) => Ok(()),
            Some(libc::EFAULT) => Err(self.cause_of_fault(offset + len - 1)),
            _ => Err(error),
        });
        result.context("prefault", &self.path)
    }

    pub(super) fn release(&self, offset: usize, len: usize) {
        // A private mapping would lose its stores. A refusal costs only time.
        if self.shared {
            let _ = self.map.release(offset, len);
        }
    }

    #[inline]
    pub(super) fn check(&self) -> Result<()> {
        let fail = |offset| Err(self.cause_of_fault(offset)).context("access", &self.path);
        self.map.failed_at().map_or(Ok(()), fail)
    }

    /// A page fault does not say why it failed, so the file is asked.
    #[cold]
    fn cause_of_fault(&self, offset: usize) -> io::Error {
        /// A file system refuses writes well before its last byte is taken.
        const NEARLY_NOTHING: u64 = 2 << 20;
        let Some(file) = &self.cached else { return not_backed() };
        match file.read_exact_at(&mut [0], offset as u64) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => end_of_file(),
            Err(error) => error,
            Ok(()) if sys::free_space(file).is_ok_and(|free| free < NEARLY_NOTHING) => {
                errno(libc::ENOSPC)
            }
            Ok(()) => not_backed(),
        }
    }

    // A refusal of the advice below costs only time.

    pub(super) fn set_read_ahead(&self, reads_ahead: bool) {
        let _ = self.map.set_random(!reads_ahead);
    }

    pub(super) fn evict(&self) {
        self.release(0, self.region().len());
        if let Some(file) = &self.cached {
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }
}

fn check_dax(file: &fs::File) -> io::Result<()> {
    if !Instructions::DURABLE {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "dax needs an x86-64 processor"));
    }
    FileMap::probe(file, DAX_FLAGS).map_err(|error| match error.raw_os_error() {
        Some(libc::EOPNOTSUPP | libc::EINVAL) => no_dax(),
        _ => error,
    })
}

/// Whether the platform writes the processor's caches back on power loss (eADR).
pub(super) fn caches_persist() -> bool {
    all_regions_cover_caches(Path::new("/sys/bus/nd/devices")).unwrap_or(false)
}

fn all_regions_cover_caches(devices: &Path) -> io::Result<bool> {
    let mut any = false;
    for device in fs::read_dir(devices)? {
        let device = device?;
        if device.file_name().as_bytes().starts_with(b"region") {
            if fs::read_to_string(device.path().join("persistence_domain"))?.trim() != "cpu_cache" {
                return Ok(false);
            }
            any = true;
        }
    }
    Ok(any)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flushes_are_skipped_only_if_there_are_regions_and_all_cover_the_caches() {
        let devices = tempfile::tempdir().unwrap();
        let add = |name: &str, domain: &str| {
            fs::create_dir(devices.path().join(name)).unwrap();
            fs::write(devices.path().join(name).join("persistence_domain"), domain).unwrap();
            all_regions_cover_caches(devices.path()).unwrap()
        };
        assert!(!add("ndbus0", ""));
        assert!(add("region0", "cpu_cache\n"));
        assert!(!add("region1", "memory_controller\n"));
    }
}
