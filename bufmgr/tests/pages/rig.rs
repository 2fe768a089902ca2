//! A buffer manager on simulated media, in each arrangement of tiers.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tercet_bufmgr::{
    Access, BufferManager, Config, PAGE_SIZE, PageId, PmemSpec, Store, Techniques, retry,
};
use tercet_device::sim::SimFileSystem;
use tercet_device::{IoMode, PmemMode};

pub const MIB: usize = 1 << 20;

pub fn dir() -> &'static Path {
    Path::new("/db")
}

pub fn pmem(mode: PmemMode, mib: usize) -> PmemSpec {
    PmemSpec { path: "pmem".into(), size: (mib * MIB) as u64, mode }
}

pub fn config(techniques: Techniques) -> Config {
    Config { dram: 2 * MIB, techniques, pmem_latency: Duration::ZERO }
}

pub fn create(
    fs: &SimFileSystem,
    pmem: Option<&PmemSpec>,
    techniques: Techniques,
) -> Arc<BufferManager> {
    let store = Store::create(Arc::new(fs.clone()), dir(), IoMode::Auto, pmem).unwrap();
    BufferManager::start(store, &config(techniques)).unwrap()
}

pub fn open_store(fs: &SimFileSystem) -> tercet_bufmgr::Result<Store> {
    Store::open(Arc::new(fs.clone()), dir(), IoMode::Auto)
}

/// The manager, and the state of its checkpoint.
pub fn open(fs: &SimFileSystem, techniques: Techniques) -> (Arc<BufferManager>, Vec<u8>) {
    let store = open_store(fs).unwrap();
    let state = store.state().to_vec();
    (BufferManager::start(store, &config(techniques)).unwrap(), state)
}

pub fn read(
    manager: &BufferManager,
    id: PageId,
    access: Access,
    offset: usize,
    len: usize,
) -> tercet_bufmgr::Result<Vec<u8>> {
    retry(|| {
        let page = manager.read_by_id(id, access)?;
        let mut bytes = Vec::new();
        page.append_to(offset, len, &mut bytes);
        page.validate().map(|()| bytes)
    })
}

/// Allocates `count` pages, each filled with the low byte of its id.
pub fn fill(manager: &BufferManager, count: usize) -> Vec<PageId> {
    let allocate = |_| {
        let step = manager.step().unwrap();
        let mut page = step.allocate().unwrap();
        page.write(0, &[page.id().get() as u8; PAGE_SIZE]);
        page.id()
    };
    (0..count).map(allocate).collect()
}

pub fn assert_filled(manager: &BufferManager, ids: &[PageId]) {
    for &id in ids {
        assert!(
            read(manager, id, Access::Whole, 0, PAGE_SIZE).unwrap() == [id.get() as u8; PAGE_SIZE],
            "{id}"
        );
    }
}

/// A seed that is printed, and can be set with `SEED`.
pub fn seed() -> u64 {
    let seed = std::env::var("SEED")
        .map_or_else(|_| fastrand::u64(..1 << 32), |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    seed
}
