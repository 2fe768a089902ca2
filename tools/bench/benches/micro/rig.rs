//! A buffer manager on real files, which are removed when it is dropped.

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tercet_bufmgr::{
    BufferManager, Config, Counter, PAGE_SIZE, PageId, PmemSpec, Store, Techniques,
};
use tercet_device::{IoMode, OsFileSystem, PmemMode};

pub const MIB: usize = 1 << 20;

pub fn dir_on_disk() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// For emulated PMem, which the kernel must not write back meanwhile.
pub fn dir_in_memory() -> TempDir {
    TempDir::with_prefix_in("tercet-", "/dev/shm").unwrap()
}

pub struct Rig {
    pub manager: Arc<BufferManager>,
    /// Pages that are as the current checkpoint has them, in random order.
    pub pages: Vec<PageId>,
    _dir: TempDir,
}

impl Rig {
    /// With `pmem` bytes of PMem, all files are in memory; with none, they are on disk.
    pub fn new(dram: usize, pmem: usize, techniques: Techniques, pages: usize) -> Self {
        let dir = if pmem > 0 { dir_in_memory() } else { dir_on_disk() };
        let spec = PmemSpec { path: "pmem".into(), size: pmem as u64, mode: PmemMode::Emulated };
        let spec = (pmem > 0).then_some(&spec);
        let store = Store::create(Arc::new(OsFileSystem), dir.path(), IoMode::Auto, spec).unwrap();
        let config = Config { dram, techniques, pmem_latency: Duration::ZERO };
        let manager = BufferManager::start(store, &config).unwrap();

        let allocate = |_| {
            let step = manager.step().unwrap();
            let mut page = step.allocate().unwrap();
            page.write(0, &[1; PAGE_SIZE]);
            page.id()
        };
        let mut pages: Vec<_> = (0..pages).map(allocate).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut pages);
        manager.checkpoint(Vec::new).unwrap();
        Self { manager, pages, _dir: dir }
    }

    /// Runs `work`, and checks that it did what the benchmark's name says: `counter` rose by `count`.
    pub fn expecting<T>(&self, counter: Counter, count: u64, work: impl FnOnce() -> T) -> T {
        let before = self.manager.counters();
        let outcome = work();
        assert_eq!(self.manager.counters().since(&before).get(counter), count, "{counter:?}");
        outcome
    }
}
