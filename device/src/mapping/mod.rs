//! A mapped file and its barriers. A real mapping is called directly. A simulated one is behind a trait,
//! in one more arm of each `match`, and is not compiled without its feature, so the real path pays
//! nothing for it.

mod bus_error;
mod file_map;
mod os;

use std::sync::LazyLock;

pub(crate) use self::os::OsMapping;
use crate::cpu::Instructions;
use crate::{LINE_SIZE, Region, Result};

/// How stores to a mapping become durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKind {
    /// By [`File::sync`](crate::File::sync). An access that the file cannot back raises no signal;
    /// see [`Mapping::check`].
    PageCache,
    /// By a flush and a fence, on a mapping that accepts `MAP_SYNC`.
    Dax,
    /// The instructions of `Dax` on any file, which survives a process crash only.
    Emulated,
    /// Never: barriers do nothing.
    Volatile,
}

/// A file in memory. Methods that take a range panic if it is out of bounds.
#[derive(Debug)]
pub struct Mapping {
    kind: MapKind,
    backing: Backing,
}

#[derive(Debug)]
enum Backing {
    Os(OsMapping, Instructions),
    #[cfg(feature = "sim")]
    Sim(Box<dyn Simulated>),
}

/// What the simulator does in place of the processor and the kernel.
#[cfg(feature = "sim")]
pub(crate) trait Simulated: std::fmt::Debug + Send + Sync {
    fn region(&self) -> Region<'_>;
    #[track_caller]
    fn flush(&self, offset: usize, len: usize);
    /// What a non-temporal store does besides storing.
    fn write_back(&self, offset: usize, len: usize);
    #[track_caller]
    fn fence(&self);
    fn prefault(&self, offset: usize, len: usize) -> Result<()>;
    fn check(&self) -> Result<()>;
}

impl Mapping {
    pub(crate) fn real(kind: MapKind, mapping: OsMapping) -> Self {
        static BEST: LazyLock<Instructions> =
            LazyLock::new(|| Instructions::detect(os::caches_persist()));
        Self { kind, backing: Backing::Os(mapping, *BEST) }
    }

    #[cfg(feature = "sim")]
    pub(crate) fn simulated(kind: MapKind, mapping: impl Simulated + 'static) -> Self {
        Self { kind, backing: Backing::Sim(Box::new(mapping)) }
    }

    /// How stores become durable.
    #[inline]
    pub fn kind(&self) -> MapKind {
        self.kind
    }

    /// All of the mapping.
    #[inline]
    pub fn region(&self) -> Region<'_> {
        match &self.backing {
            Backing::Os(mapping, _) => mapping.region(),
            #[cfg(feature = "sim")]
            Backing::Sim(mapping) => mapping.region(),
        }
    }

    /// Starts writing back the lines that the range touches. Nothing for `PageCache` and `Volatile`.
    #[inline]
    #[track_caller]
    pub fn flush(&self, offset: usize, len: usize) {
        let bytes = self.region().slice(offset, len);
        match &self.backing {
            _ if !self.has_barriers() => {}
            Backing::Os(_, cpu) => cpu.flush(bytes),
            #[cfg(feature = "sim")]
            Backing::Sim(mapping) => mapping.flush(offset, len),
        }
    }

    /// Copies `source` to `offset` with non-temporal stores, which need no flush. Only after a
    /// [`fence`](Self::fence) are they durable, or sure to be seen by other threads. A plain copy
    /// for `PageCache` and `Volatile`. The source must not overlap the target.
    ///
    /// # Panics
    /// Unless the offset and the length are multiples of [`LINE_SIZE`].
    #[inline]
    #[track_caller]
    pub fn stream(&self, offset: usize, source: Region<'_>) {
        assert!((offset | source.len()).is_multiple_of(LINE_SIZE), "only whole lines are streamed");
        let target = self.region().slice(offset, source.len());
        match &self.backing {
            _ if !self.has_barriers() => target.copy_from(source),
            Backing::Os(_, cpu) => cpu.stream(target, source),
            #[cfg(feature = "sim")]
            Backing::Sim(mapping) => {
                target.copy_from(source);
                mapping.write_back(offset, source.len());
            }
        }
    }

    /// Makes this thread's flushes and streams durable. Nothing for `PageCache` and `Volatile`.
    #[inline]
    #[track_caller]
    pub fn fence(&self) {
        match &self.backing {
            _ if !self.has_barriers() => {}
            Backing::Os(_, cpu) => cpu.fence(),
            #[cfg(feature = "sim")]
            Backing::Sim(mapping) => mapping.fence(),
        }
    }

    /// Takes the page faults of writing to the range now. Nothing on kernels before 5.14.
    ///
    /// # Errors
    /// Where a store would have raised `SIGBUS`: past the end of the file, or on a full device.
    #[track_caller]
    pub fn prefault(&self, offset: usize, len: usize) -> Result<()> {
        if self.region().slice(offset, len).is_empty() {
            return Ok(());
        }
        match &self.backing {
            Backing::Os(mapping, _) => mapping.prefault(offset, len),
            #[cfg(feature = "sim")]
            Backing::Sim(mapping) => mapping.prefault(offset, len),
        }
    }

    /// Takes the range out of this process's page tables, and keeps its contents. Writing it back then
    /// needs no interrupt to the other cores for each page.
    #[track_caller]
    pub fn release(&self, offset: usize, len: usize) {
        match &self.backing {
            _ if self.region().slice(offset, len).is_empty() => {}
            Backing::Os(mapping, _) => mapping.release(offset, len),
            #[cfg(feature = "sim")]
            Backing::Sim(_) => {}
        }
    }

    /// Tells whether all accesses so far have reached the file. After one has not, a `PageCache`
    /// mapping reads as zeros and loses its stores. Any other kind raises `SIGBUS` instead.
    ///
    /// # Errors
    /// If one has not, with the cause as far as it can be found.
    #[inline]
    pub fn check(&self) -> Result<()> {
        match &self.backing {
            Backing::Os(mapping, _) => mapping.check(),
            #[cfg(feature = "sim")]
            Backing::Sim(_) if self.kind != MapKind::PageCache => Ok(()),
            #[cfg(feature = "sim")]
            Backing::Sim(mapping) => mapping.check(),
        }
    }

    /// Sets whether a page fault also brings in the pages that follow, as it does at first. The kernel
    /// then caches them in *folios* of up to megabytes, each of which it writes back whole.
    pub fn set_read_ahead(&self, reads_ahead: bool) {
        match &self.backing {
            Backing::Os(mapping, _) => mapping.set_read_ahead(reads_ahead),
            #[cfg(feature = "sim")]
            Backing::Sim(_) => {}
        }
    }

    /// [Releases](Self::release) all of a `PageCache` mapping, and drops from the kernel's cache what
    /// has been synced.
    pub fn evict(&self) {
        match &self.backing {
            Backing::Os(mapping, _) => mapping.evict(),
            #[cfg(feature = "sim")]
            Backing::Sim(_) => {}
        }
    }

    #[inline]
    fn has_barriers(&self) -> bool {
        matches!(self.kind, MapKind::Dax | MapKind::Emulated)
    }
}
