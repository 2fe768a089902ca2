//! Appending one record to a log: what a commit pays below the engine's own bookkeeping.

use std::cell::LazyCell;

use criterion::Criterion;
use tercet_device::{FileSystem, MapKind, Open, OsFileSystem, log};

use crate::rig::{self, MIB};

/// More than the CPU's caches. The log goes round, as the engine's does.
const LOG_SIZE: usize = 64 * MIB;

pub fn append(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("log");
    for (name, kind, is_durable) in [
        ("mapped_file", MapKind::PageCache, false),
        ("mapped_file_synced", MapKind::PageCache, true),
        ("emulated_pmem", MapKind::Emulated, true),
    ] {
        let setup = LazyCell::new(|| {
            let dir =
                if kind == MapKind::Emulated { rig::dir_in_memory() } else { rig::dir_on_disk() };
            let file = OsFileSystem.open(&dir.path().join("log"), Open::CreateNew).unwrap();
            file.allocate(LOG_SIZE as u64).unwrap();
            let mapping = file.map(LOG_SIZE, kind).unwrap();
            mapping.prefault(0, LOG_SIZE).unwrap();
            if is_durable {
                mapping.persist(0, LOG_SIZE).unwrap();
            }
            (mapping, dir)
        });
        for len in [24, 128, 1024] {
            let (payload, size) = (vec![7; len], log::HEADER_SIZE + len);
            let (mut offset, mut stamp) = (0, 0);
            group.bench_function(format!("{name}/{len}"), |bencher| {
                let mapping = &setup.0;
                bencher.iter(|| {
                    if offset + size > LOG_SIZE {
                        offset = 0;
                    }
                    stamp += 1;
                    log::stage(mapping.region().slice(offset, size), stamp, &payload).seal(stamp);
                    if is_durable {
                        mapping.persist(offset, size).unwrap();
                    }
                    offset += size;
                });
            });
        }
    }
}
