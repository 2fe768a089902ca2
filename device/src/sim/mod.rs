//! The simulated twin: a file system in memory that knows what is durable, and can lose the rest.
//!
//! One lock guards everything but stores to mappings, which go straight to memory and are found by
//! comparison when they matter. With one thread, a run follows from its seed.
//!
//! ```
//! use std::path::Path;
//! use tercet_device::{FileSystem, Open, sim::SimFileSystem};
//!
//! let (fs, path) = (SimFileSystem::new(1), Path::new("/root"));
//! let file = fs.open(path, Open::CreateNew)?;
//! file.write_at(0, b"kept")?;
//! file.sync()?;
//! fs.sync_dir(Path::new("/"))?;
//! assert_eq!(fs.crash().open(path, Open::Existing)?.size()?, 4);
//! # Ok::<(), tercet_device::Error>(())
//! ```

mod contents;
mod explore;
mod file;
mod luck;
mod machine;
mod mapping;
mod names;
pub(crate) mod scheduled;

use std::ffi::OsString;
use std::fmt;
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::error::Context;
use crate::fs::Rules;
use crate::{DirLock, File, FileSystem, IoMode, IoPath, LockKind, Open, Result};
pub use explore::{explore, maybe_switch};
use file::{Lock, SimFile};
use machine::{Ending, Lockable, Machine};
use names::absolute;

/// The file and line of a call that flushes, fences or syncs.
pub type Barrier = (&'static str, u32);

/// A file system in memory. Clones share it. At first it holds only `/`, which is also the current
/// directory; it has no links.
///
/// An *event* is anything that changes a file or a name, or makes one durable: each write (also
/// within a batch), resize, sync, fence, creation, rename and removal. Events are numbered from 0.
#[derive(Clone)]
pub struct SimFileSystem(Arc<Mutex<Machine>>);

impl SimFileSystem {
    /// An empty file system, all of whose choices follow from `seed`.
    pub fn new(seed: u64) -> Self {
        Self::running(Machine::new(seed))
    }

    /// What a power cut at this instant leaves, as an independent file system with no locks held
    /// and no faults planned. This one keeps working. Each call chooses anew:
    ///
    /// - each 8-byte word of a `Dax` or `Emulated` mapping is old or new, unless one thread both
    ///   flushed and fenced it;
    /// - each other 512-byte sector that was not synced is old or new, or, if the file was mapped
    ///   as `Volatile`, garbage;
    /// - a file has any of the lengths that it had since its last sync, even if it is mapped;
    /// - each creation, rename and removal that was not synced happened or did not.
    pub fn crash(&self) -> SimFileSystem {
        Self::running(self.machine().crash())
    }

    /// What the death of the process leaves, as an independent file system with no locks held and
    /// no faults planned: all that was written is visible, but no more durable than it was. Stores
    /// that other threads make to mappings during the call may be missed, in any order.
    pub fn kill(&self) -> SimFileSystem {
        Self::running(self.machine().kill())
    }

    /// The number of events so far, which is also the number of the next one.
    pub fn events(&self) -> u64 {
        self.machine().events
    }

    /// Plans to capture a [`crash`](Self::crash) just before that event, or before the next if it
    /// has passed. Forgets any earlier plan and capture.
    pub fn crash_at(&self, event: u64) {
        self.end_at(event, Machine::crash);
    }

    /// Like [`crash_at`](Self::crash_at), for a [`kill`](Self::kill).
    pub fn kill_at(&self, event: u64) {
        self.end_at(event, Machine::kill);
    }

    /// Takes the crash that [`crash_at`](Self::crash_at) captured, if it has.
    pub fn take_crash(&self) -> Option<SimFileSystem> {
        self.machine().captured.take().map(|machine| Self::running(*machine))
    }

    /// Whether the planned crash has happened, be it taken or not.
    pub fn crashed(&self) -> bool {
        self.machine().crashed
    }

    /// Limits the sum of the files' lengths. Growing past it fails with `ENOSPC`.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.machine().capacity = bytes;
    }

    /// The sum of the files' lengths.
    pub fn used(&self) -> u64 {
        self.machine().used()
    }

    /// Makes that event, or the next that can fail, fail once with `EIO`. A failed write may have
    /// changed some of its sectors, and a failed sync drops the data that it was to make durable.
    pub fn fail_at(&self, event: u64) {
        self.machine().fail_at = Some(event);
    }

    /// Sets whether [`MapKind::Dax`](crate::MapKind::Dax) is accepted. At first it is not.
    pub fn set_dax(&self, accepted: bool) {
        self.machine().dax = accepted;
    }

    /// Whether a sync has failed, and so may have dropped data.
    pub fn has_failed_sync(&self) -> bool {
        self.machine().has_failed_sync
    }

    /// Makes one read fail with `EIO`, after that many more have succeeded.
    pub fn fail_read_after(&self, reads: u64) {
        let mut machine = self.machine();
        (machine.reads_before_failure, machine.garbles) = (Some(reads), false);
    }

    /// Like [`fail_read_after`](Self::fail_read_after), but the read succeeds with a wrong byte.
    pub fn garble_read_after(&self, reads: u64) {
        let mut machine = self.machine();
        (machine.reads_before_failure, machine.garbles) = (Some(reads), true);
    }

    /// Cuts one `PageCache` mapping off from its file, after that many more
    /// [checks](crate::Mapping::check) have passed. That drops data as a failed sync does.
    pub fn fail_mapping_after(&self, checks: u64) {
        self.machine().accesses_before_failure = Some(checks);
    }

    /// Sets whether the transfers of a batch are often short or interrupted. At first they are not.
    pub fn set_short_transfers(&self, short: bool) {
        self.machine().short_transfers = short;
    }

    /// The barriers that were asked for, on this file system and on all that stem from the same one.
    pub fn barriers(&self) -> Vec<Barrier> {
        self.machine().barriers.lock().seen.iter().copied().collect()
    }

    /// Makes that barrier do nothing, here and after any crash: a test can then see that it is needed.
    pub fn omit(&self, barrier: Barrier) {
        self.machine().barriers.lock().omitted = Some(barrier);
    }

    /// Notes the caller's barrier, and tells whether it is to work.
    #[track_caller]
    fn keeps_barrier(&self) -> bool {
        let (machine, barrier) =
            (self.machine(), (Location::caller().file(), Location::caller().line()));
        let mut barriers = machine.barriers.lock();
        barriers.seen.insert(barrier);
        barriers.omitted != Some(barrier)
    }

    fn end_at(&self, event: u64, ending: Ending) {
        let mut machine = self.machine();
        (machine.crash_at, machine.crashed, machine.captured) =
            (Some((event, ending)), false, None);
    }

    fn running(machine: Machine) -> Self {
        Self(Arc::new(Mutex::new(machine)))
    }

    fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock()
    }

    fn open_as(&self, path: &Path, how: Open, io_path: IoPath) -> Result<Box<dyn File>> {
        let id = self.machine().open(&absolute(path), how).context("open", path)?;
        let rules = Rules::new(how, io_path.direct);
        Ok(Box::new(SimFile::new(self.clone(), id, path, rules, io_path)))
    }
}

impl fmt::Debug for SimFileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimFileSystem").finish_non_exhaustive()
    }
}

impl FileSystem for SimFileSystem {
    /// Directories cannot be renamed here.
    fn anchor(&self, dir: &Path) -> Result<Arc<dyn FileSystem>> {
        self.machine().names.check_dir(&absolute(dir)).context("open", dir)?;
        Ok(Arc::new(self.clone()))
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        self.machine()
            .change_names(|names| names.create_dir(&absolute(path)))
            .context("create", path)
    }

    fn list(&self, dir: &Path) -> Result<Vec<OsString>> {
        self.machine().names.list(&absolute(dir)).context("list", dir)
    }

    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>> {
        self.open_as(path, how, IoPath::default())
    }

    fn open_direct(&self, path: &Path, how: Open, io: IoMode) -> Result<Box<dyn File>> {
        self.open_as(path, how, IoPath { uring: io != IoMode::Sync, direct: true, fallback: None })
    }

    fn temporary_file(&self) -> Result<Box<dyn File>> {
        let path = PathBuf::from(format!("/temporary-{:016x}", self.random()));
        let file = self.open(&path, Open::CreateNew)?;
        self.remove(&path).map(|()| file)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let mut machine = self.machine();
        machine
            .change_names(|names| names.rename(&absolute(from), &absolute(to)))
            .context("rename", from)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        self.machine().change_names(|names| names.remove(&absolute(path))).context("remove", path)
    }

    fn remove_dir(&self, path: &Path) -> Result<()> {
        self.machine()
            .change_names(|names| names.remove_dir(&absolute(path)))
            .context("remove", path)
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        if !self.keeps_barrier() {
            return Ok(());
        }
        self.machine().change_names(|names| names.sync(&absolute(dir))).context("sync", dir)
    }

    fn canonicalize(&self, path: &Path) -> Result<PathBuf> {
        let resolved = absolute(path);
        self.machine().names.node(&resolved).context("resolve", path)?;
        Ok(resolved)
    }

    fn lock_dir(&self, dir: &Path, kind: LockKind) -> Result<Option<DirLock>> {
        let resolved = absolute(dir);
        self.machine().names.check_dir(&resolved).context("lock", dir)?;
        let lock = Lock::new(self.clone(), Lockable::Dir(resolved));
        Ok(lock.try_lock(kind).then(|| DirLock::new(lock)))
    }

    fn free_space(&self, _dir: &Path) -> Result<u64> {
        Ok(self.machine().free_space())
    }

    fn random(&self) -> u64 {
        self.machine().rng.u64(..)
    }
}
