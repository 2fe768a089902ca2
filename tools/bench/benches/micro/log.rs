//! Appending one record to a log: what a commit pays below the engine's own bookkeeping.

use std::cell::LazyCell;

use criterion::Criterion;
use tercet_device::{FileSystem, MapKind, Open, OsFileSystem, log};

use crate::rig::{self, MIB};

/// More than the CPU's caches. The log goes round, as the engine's does.
const LONG: usize = 64 * MIB;

/// The kernel caches a long file in pieces of up to 2 MiB, and a sync writes a whole piece.
const SHORT: usize = MIB;

pub fn append(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("log");
    for (name, kind, log_size, is_durable) in [
        ("mapped_file", MapKind::PageCache, LONG, false),
        ("mapped_file_synced", MapKind::PageCache, SHORT, true),
        ("emulated_pmem", MapKind::Emulated, LONG, true),
    ] {
        let setup = LazyCell::new(|| {
            let dir =
                if kind == MapKind::Emulated { rig::dir_in_memory() } else { rig::dir_on_disk() };
            let file = OsFileSystem.open(&dir.path().join("log"), Open::CreateNew).unwrap();
            file.allocate(log_size as u64).unwrap();
            let mapping = file.map(log_size, kind).unwrap();
            mapping.prefault(0, log_size).unwrap();
            if is_durable {
                file.sync().unwrap();
            }
            (mapping, file, dir)
        });
        for len in [24, 128, 1024] {
            let (payload, size) = (vec![7; len], log::HEADER_SIZE + len);
            let (mut offset, mut stamp) = (0, 0);
            group.bench_function(format!("{name}/{len}"), |bencher| {
                let (mapping, file, _) = &*setup;
                bencher.iter(|| {
                    if offset + size > log_size {
                        offset = 0;
                    }
                    stamp += 1;
                    log::stage(mapping.region().slice(offset, size), stamp, &payload).seal(stamp);
                    if kind == MapKind::Emulated {
                        mapping.flush(offset, size);
                        mapping.fence();
                    } else if is_durable {
                        file.sync().unwrap();
                    }
                    offset += size;
                });
            });
        }
    }
}
