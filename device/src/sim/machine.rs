//! All the state of one simulated file system, and the events that change it. Each event is
//! counted, and meets the planned crash or fault, before it has any effect.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::Barrier;
use super::contents::{Contents, SECTOR_SIZE};
use super::luck::Luck;
use super::names::{FileId, Names};
use crate::error::errno;
use crate::{BLOCK_SIZE, LockKind, Open, Transfer};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Lockable {
    Dir(PathBuf),
    File(FileId),
}

pub(super) struct HeldLock {
    pub(super) holder: u64,
    pub(super) target: Lockable,
    pub(super) kind: LockKind,
}

/// How a machine's run ends: [`Machine::crash`] or [`Machine::kill`].
pub(super) type Ending = fn(&mut Machine) -> Machine;

/// The places in the code that have asked for a barrier, on a machine and on all its successors.
#[derive(Default)]
pub(super) struct Barriers {
    pub(super) seen: BTreeSet<Barrier>,
    pub(super) omitted: Option<Barrier>,
}

#[derive(Default)]
struct Inode {
    contents: Contents,
    /// Opens that a file or one of its mappings still uses.
    opens: usize,
}

pub(super) struct Machine {
    pub(super) names: Names,
    files: BTreeMap<FileId, Inode>,
    pub(super) locks: Vec<HeldLock>,
    pub(super) lock_holders: u64,
    pub(super) rng: Rng,
    /// Apart from `rng`, so that looking at a crash does not change the run.
    crash_rng: Rng,
    pub(super) capacity: Option<u64>,
    pub(super) dax: bool,
    pub(super) events: u64,
    pub(super) fail_at: Option<u64>,
    /// How many more reads succeed before one fails.
    pub(super) reads_before_failure: Option<u64>,
    /// Whether that one gives a wrong byte instead of an error.
    pub(super) garbles: bool,
    /// The same for checks of a mapping.
    pub(super) accesses_before_failure: Option<u64>,
    pub(super) short_transfers: bool,
    pub(super) has_failed_sync: bool,
    pub(super) barriers: Arc<Mutex<Barriers>>,
    pub(super) crash_at: Option<(u64, Ending)>,
    pub(super) crashed: bool,
    pub(super) captured: Option<Box<Machine>>,
}

impl Machine {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            names: Names::new(),
            files: BTreeMap::new(),
            locks: Vec::new(),
            lock_holders: 0,
            crash_rng: rng.fork(),
            rng,
            capacity: None,
            dax: false,
            events: 0,
            fail_at: None,
            reads_before_failure: None,
            garbles: false,
            accesses_before_failure: None,
            short_transfers: false,
            has_failed_sync: false,
            barriers: Arc::default(),
            crash_at: None,
            crashed: false,
            captured: None,
        }
    }

    pub(super) fn crash(&mut self) -> Self {
        let mut rng = self.crash_rng.fork();
        let names = self.names.crash(Luck::draw(&mut rng));
        self.successor(names, |contents| contents.crash(Luck::draw(&mut rng)))
    }

    pub(super) fn kill(&mut self) -> Self {
        self.successor(self.names.clone(), Contents::kill)
    }

    fn successor(&mut self, names: Names, mut survive: impl FnMut(&Contents) -> Contents) -> Self {
        let named = self.files.iter().filter(|(id, _)| names.may_name(**id));
        let files = named
            .map(|(id, inode)| (*id, Inode { contents: survive(&inode.contents), opens: 0 }))
            .collect();
        let fresh = Self::new(self.crash_rng.u64(..));
        let (capacity, dax, barriers) = (self.capacity, self.dax, Arc::clone(&self.barriers));
        Self { names, files, capacity, dax, barriers, ..fresh }
    }

    fn event(&mut self) {
        if let Some((_, ending)) = self.crash_at.take_if(|(event, _)| *event <= self.events) {
            self.captured = Some(Box::new(ending(self)));
            self.crashed = true;
        }
        self.events += 1;
    }

    fn fallible_event(&mut self) -> io::Result<()> {
        let fails = self.fail_at.take_if(|event| *event <= self.events).is_some();
        self.event();
        if fails { Err(errno(libc::EIO)) } else { Ok(()) }
    }

    pub(super) fn change_names(
        &mut self,
        change: impl FnOnce(&mut Names) -> io::Result<()>,
    ) -> io::Result<()> {
        self.fallible_event()?;
        change(&mut self.names)?;
        self.forget_unreachable();
        Ok(())
    }

    /// Finds or creates a file, which then lives at least until it is closed.
    pub(super) fn open(&mut self, path: &Path, how: Open) -> io::Result<FileId> {
        let creates = matches!(how, Open::CreateNew | Open::OrCreate);
        let id = match self.names.node(path) {
            Ok(_) if how == Open::CreateNew => return Err(errno(libc::EEXIST)),
            Err(_) if creates => {
                let id = FileId(self.rng.u64(..));
                self.change_names(|names| names.create(path, id))?;
                id
            }
            _ => self.names.file(path)?,
        };
        self.inode(id).opens += 1;
        Ok(id)
    }

    pub(super) fn close(&mut self, id: FileId) {
        self.inode(id).opens -= 1;
        self.forget_unreachable();
    }

    fn forget_unreachable(&mut self) {
        self.files.retain(|id, inode| inode.opens > 0 || self.names.may_name(*id));
    }

    fn inode(&mut self, id: FileId) -> &mut Inode {
        self.files.entry(id).or_default()
    }

    pub(super) fn contents(&mut self, id: FileId) -> &mut Contents {
        &mut self.inode(id).contents
    }

    pub(super) fn resize(&mut self, id: FileId, len: usize) -> io::Result<()> {
        self.fallible_event()?;
        self.grow(id, len)?;
        self.contents(id).set_len(len);
        Ok(())
    }

    /// The order in which the device completes a batch.
    pub(super) fn reorder<'a>(&mut self, transfers: &[Transfer<'a>]) -> Vec<Transfer<'a>> {
        let mut transfers = transfers.to_vec();
        self.rng.shuffle(&mut transfers);
        transfers
    }

    /// How many of `len` bytes one attempt at a transfer moves.
    pub(super) fn shorten(&mut self, len: usize) -> io::Result<usize> {
        match self.short_transfers.then(|| self.rng.u8(..8)) {
            Some(0) => Err(errno(libc::EINTR)),
            Some(1..3) => Ok(self.rng.usize(len.min(BLOCK_SIZE)..=len)),
            _ => Ok(len),
        }
    }

    pub(super) fn read(&mut self, id: FileId, transfer: Transfer<'_>) -> io::Result<usize> {
        let fails = is_due(&mut self.reads_before_failure);
        if fails && !self.garbles {
            return Err(errno(libc::EIO));
        }
        let offset = transfer.offset as usize;
        let len = self
            .shorten(transfer.memory.len())?
            .min(self.contents(id).len().saturating_sub(offset));
        if len > 0 {
            self.contents(id).read(offset, transfer.memory.slice(0, len));
            if fails {
                transfer.memory.store(0, &!transfer.memory.load::<u8>(0));
            }
        }
        Ok(len)
    }

    pub(super) fn write(&mut self, id: FileId, offset: usize, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let result = self.fallible_event();
        self.grow(id, offset + bytes.len())?;
        let done = match result {
            Ok(()) => bytes.len(),
            Err(_) => {
                let stop = offset + self.rng.usize(..=bytes.len());
                (stop - stop % SECTOR_SIZE).saturating_sub(offset)
            }
        };
        self.contents(id).write(offset, &bytes[..done]);
        result
    }

    fn grow(&mut self, id: FileId, len: usize) -> io::Result<()> {
        let added = len.saturating_sub(self.contents(id).len()) as u64;
        if added > 0 {
            if added > self.free_space() {
                return Err(errno(libc::ENOSPC));
            }
            self.contents(id).set_len(len);
        }
        Ok(())
    }

    pub(super) fn free_space(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used()))
    }

    pub(super) fn used(&self) -> u64 {
        let live = self.files.iter().filter(|(id, it)| it.opens > 0 || self.names.is_visible(**id));
        live.fold(0, |sum, (_, inode)| sum.saturating_add(inode.contents.len() as u64))
    }

    pub(super) fn sync(&mut self, id: FileId) -> io::Result<()> {
        let result = self.fallible_event();
        match result {
            Ok(()) => self.contents(id).sync(),
            Err(_) => self.drop_unsynced(id),
        }
        result
    }

    pub(super) fn drop_unsynced(&mut self, id: FileId) {
        self.contents(id).fail_sync();
        self.has_failed_sync = true;
    }

    /// Like the instruction, it covers this thread's flushes in every file.
    pub(super) fn fence(&mut self) {
        self.event();
        self.files.values_mut().for_each(|inode| inode.contents.fence());
    }
}

/// Counts down to a planned failure, and tells whether it is now.
pub(super) fn is_due(successes_left: &mut Option<u64>) -> bool {
    let is_due = *successes_left == Some(0);
    *successes_left = successes_left.and_then(|left| left.checked_sub(1));
    is_due
}
