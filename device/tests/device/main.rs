//! The crate's tests through its public interface, in one binary so that they link once.

#![allow(clippy::unwrap_used, reason = "helpers of tests fail by panicking too")]

mod bus_error;
mod cell;
mod conformance;
mod environment;
mod log;
mod memory;
mod overlay;
mod seccomp;
mod twin;

use std::path::Path;

use tercet_device::sim::SimFileSystem;
use tercet_device::{File, FileSystem, MapKind, Mapping, Memory, Open, Region, Transfer};

const BLOCK: usize = 4096;

fn persist(mapping: &Mapping, offset: usize, len: usize) {
    mapping.flush(offset, len);
    mapping.fence();
}

fn seeded(seed: u64) -> fastrand::Rng {
    println!("seed {seed}");
    fastrand::Rng::with_seed(seed)
}

fn random_bytes(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

fn to_vec(region: Region<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    region.append_to(&mut bytes);
    bytes
}

fn contents(fs: &dyn FileSystem, path: impl AsRef<Path>) -> Vec<u8> {
    let file = fs.open(path.as_ref(), Open::ReadOnly).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(0, &mut bytes).unwrap();
    bytes
}

/// One transfer for each block of `memory`, to the same offset in the file.
fn blocks(memory: &Memory) -> Vec<Transfer<'_>> {
    let block = |at| Transfer { offset: at as u64, memory: memory.region().slice(at, BLOCK) };
    (0..memory.region().len()).step_by(BLOCK).map(block).collect()
}

/// A simulated file system with one durable file of zeros, `/f`.
fn simulated(seed: u64, len: usize) -> (SimFileSystem, Box<dyn File>) {
    let fs = SimFileSystem::new(seed);
    fs.set_dax(true);
    let file = fs.open(Path::new("/f"), Open::CreateNew).unwrap();
    file.allocate(len as u64).unwrap();
    file.sync().unwrap();
    fs.sync_dir(Path::new("/")).unwrap();
    (fs, file)
}

/// Maps all of `/f`.
fn map(fs: &SimFileSystem, kind: MapKind) -> Mapping {
    let file = fs.open(Path::new("/f"), Open::Existing).unwrap();
    file.map(file.size().unwrap() as usize, kind).unwrap()
}
