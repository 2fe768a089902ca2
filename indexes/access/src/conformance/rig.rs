//! A small simulated machine, and an index on it.

use std::collections::HashSet;
use std::ops::{Bound, Deref};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tercet_bufmgr::{
    BufferManager, Config, Counter, Need, PmemSpec, Result, Step, Store, Techniques,
};
use tercet_device::sim::SimFileSystem;
use tercet_device::{IoMode, PmemMode};
use zerocopy::{FromBytes, IntoBytes};

use super::Subject;
use crate::{AccessMethod, Direction, Rows, Scan, Shape};

const DIRECTORY: &str = "/db";

/// The threads that write at once.
pub(super) const WRITERS: usize = 4;

/// The tiers of a machine, and the techniques that it uses.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The bytes of DRAM.
    pub dram: usize,
    /// The mode and the bytes of PMem.
    pub pmem: Option<(PmemMode, u64)>,
    /// The techniques that are on.
    pub techniques: Techniques,
}

impl Setup {
    /// The least DRAM, over SSD.
    pub const NO_PMEM: Self = Self {
        dram: Config::MIN_DRAM,
        pmem: None,
        techniques: Techniques { cache_lines: true, mini_pages: true, swizzling: true },
    };
    /// The least DRAM, over a little PMem that is only a cache.
    pub const VOLATILE: Self = Self { pmem: Some((PmemMode::Volatile, 2 << 20)), ..Self::NO_PMEM };
    /// The least DRAM, over a little PMem that is trusted.
    pub const EMULATED: Self = Self { pmem: Some((PmemMode::Emulated, 3 << 20)), ..Self::NO_PMEM };

    /// Each kind of middle tier, and then each technique off.
    pub(super) fn all() -> [Self; 6] {
        let on = Techniques::default();
        [
            Self::NO_PMEM,
            Self::VOLATILE,
            Self::EMULATED,
            Self { techniques: Techniques { cache_lines: false, ..on }, ..Self::EMULATED },
            Self { techniques: Techniques { mini_pages: false, ..on }, ..Self::VOLATILE },
            Self { techniques: Techniques { swizzling: false, ..on }, ..Self::EMULATED },
        ]
    }
}

/// A buffer manager on a simulated file system. Its methods panic where a test should fail.
pub struct Machine {
    /// The buffer manager.
    pub manager: Arc<BufferManager>,
    pub(super) fs: SimFileSystem,
    setup: Setup,
    /// How many changes each writer has made. Checkpoints store it, and a restart brings it back.
    pub(super) progress: [AtomicU64; WRITERS],
}

impl Machine {
    /// A machine with an empty database.
    pub fn new(setup: Setup, seed: u64) -> Self {
        println!("on {setup:?}");
        let fs = SimFileSystem::new(seed);
        let pmem = setup.pmem.map(|(mode, size)| PmemSpec { path: "pmem".into(), size, mode });
        let store =
            Store::create(Arc::new(fs.clone()), Path::new(DIRECTORY), IoMode::Auto, pmem.as_ref());
        Self::start(fs, store.unwrap(), setup)
    }

    fn start(fs: SimFileSystem, store: Store, setup: Setup) -> Self {
        let progress = <[u64; WRITERS]>::read_from_bytes(store.state()).unwrap_or_default();
        let Setup { dram, techniques, .. } = setup;
        let config = Config { dram, techniques, pmem_latency: Duration::ZERO };
        let manager = BufferManager::start(store, &config).unwrap();
        Self { manager, fs, setup, progress: progress.map(AtomicU64::new) }
    }

    /// Runs `change` in a step, after a checkpoint if the buffer manager wants one.
    pub fn write<T>(&self, change: impl FnOnce(&Step<'_>) -> Result<T>) -> T {
        if self.manager.checkpoint_need() >= Need::Due {
            self.checkpoint();
        }
        change(&self.manager.step().unwrap()).unwrap()
    }

    /// Takes a checkpoint.
    pub fn checkpoint(&self) {
        let progress = || self.progress.each_ref().map(|count| count.load(Relaxed));
        self.manager.checkpoint(|| progress().as_bytes().to_vec()).unwrap();
    }

    /// The machine that a power cut at this instant would leave, started again. This one goes on.
    #[must_use]
    pub fn crash(&self) -> Self {
        let fs = self.fs.crash();
        let store = Store::open(Arc::new(fs.clone()), Path::new(DIRECTORY), IoMode::Auto);
        Self::start(fs, store.unwrap(), self.setup)
    }

    /// The value of a counter.
    pub fn count(&self, counter: Counter) -> u64 {
        self.manager.counters().get(counter)
    }

    /// Asserts that pages went down and up through every tier, by the techniques that are on.
    pub(super) fn assert_pages_moved(&self) {
        let Setup { pmem, techniques, .. } = self.setup;
        let with_minis = pmem.is_some() && techniques.cache_lines && techniques.mini_pages;
        for (counter, expected) in [
            (Counter::DramEvictions, true),
            (Counter::SsdPagesWritten, true),
            (Counter::SsdPagesRead, true),
            (Counter::PmemAdmissions, pmem.is_some()),
            (Counter::PmemHits, pmem.is_some()),
            (Counter::PmemEvictions, pmem.is_some()),
            (Counter::MiniPagesCreated, with_minis),
        ] {
            assert_eq!(self.count(counter) > 0, expected, "whether there were {}", counter.name());
        }
        assert!(techniques.swizzling || self.count(Counter::SwizzledHits) == 0);
    }
}

/// An index, alone on its machine.
pub struct Rig<I> {
    /// The index.
    pub index: I,
    machine: Machine,
    subject: Subject<I>,
}

impl<I: AccessMethod> Rig<I> {
    /// An empty index on a new machine.
    pub fn new(subject: Subject<I>, setup: Setup, seed: u64) -> Self {
        let machine = Machine::new(setup, seed);
        let index = machine.write(|step| (subject.create)(Arc::clone(&machine.manager), step));
        Self { index, machine, subject }
    }

    /// The index that a power cut at this instant would leave, opened again. This one goes on.
    #[must_use]
    pub fn crash(&self) -> Self {
        let machine = self.machine.crash();
        let index = (self.subject.open)(Arc::clone(&machine.manager), self.index.root()).unwrap();
        Self { index, machine, subject: self.subject }
    }

    /// The index as it is now, with nothing in DRAM.
    #[must_use]
    pub fn reopen(&self) -> Self {
        self.checkpoint();
        self.crash()
    }

    /// Inspects the index, and asserts that it accounts for exactly the pages in use.
    pub fn inspect(&self) -> Shape {
        let mut pages = HashSet::new();
        let mut visit = |id| assert!(pages.insert(id), "{id} was shown twice");
        let shape = self.index.inspect(&mut visit).unwrap();
        assert!(pages.contains(&self.index.root()), "the root was not shown");
        assert_eq!(shape.pages, pages.len() as u64, "pages counted, against pages shown");
        assert_eq!(shape.pages, self.manager.pages_in_use(), "pages shown, against pages in use");
        shape
    }

    /// Shows `visit` all rows of a scan, batch after batch.
    pub fn scan(&self, scan: Scan<'_>, mut visit: impl FnMut(&[u8], &[u8])) {
        let mut rows = Rows::default();
        let mut last_key: Option<Vec<u8>> = None;
        loop {
            let batch = match (last_key.as_deref().map(Bound::Excluded), scan.direction) {
                (None, _) => scan,
                (Some(lower), Direction::Forward) => Scan { lower, ..scan },
                (Some(upper), Direction::Backward) => Scan { upper, ..scan },
            };
            let more = self.index.scan(&batch, &mut rows).unwrap();
            self.assert_in_order(last_key.as_deref(), &rows, scan.direction);
            assert!(rows.len() <= scan.limit, "a batch is past its limit");
            (0..rows.len())
                .filter_map(|row| rows.get(row))
                .for_each(|(key, value)| visit(key, value));
            if !more {
                return;
            }
            assert!(!rows.is_empty(), "more rows are promised after none");
            last_key = rows.get(rows.len() - 1).map(|(key, _)| key.to_vec());
        }
    }

    /// Asserts that rows come by rank and then by key, from the key before them on.
    fn assert_in_order(&self, before: Option<&[u8]>, rows: &Rows, direction: Direction) {
        let keys = (0..rows.len()).filter_map(|row| Some(rows.get(row)?.0));
        let places = before.into_iter().chain(keys).map(|key| (self.index.rank(key), key));
        let is_in_order = match direction {
            Direction::Forward => places.is_sorted_by(|one, next| one < next),
            Direction::Backward => places.is_sorted_by(|one, next| one > next),
        };
        assert!(is_in_order, "rows are not in the order of their ranks and keys");
    }
}

impl<I> Deref for Rig<I> {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.machine
    }
}

/// A forward scan of everything.
pub(super) const EVERYTHING: Scan<'static> = Scan {
    lower: Bound::Unbounded,
    upper: Bound::Unbounded,
    direction: Direction::Forward,
    limit: 1000,
    bulk: true,
};
