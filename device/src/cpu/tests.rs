//! Every variant of the instructions that this processor has, against a plain copy.

use super::portable;
use crate::{LINE_SIZE, Memory, Region, prefetch};

/// Streams and flushes ranges of many shapes; they must change the target and nothing else.
fn copies_exactly(name: &str, persist: impl Fn(Region<'_>, Region<'_>)) {
    let mut rng = fastrand::Rng::with_seed(1);
    let memory = Memory::new(4096).unwrap();
    let mut model = vec![0; 4096];
    for lines in 0..=64 {
        let (len, skew) = (lines * LINE_SIZE, rng.usize(..LINE_SIZE));
        let offset = rng.usize(..=64 - lines) * LINE_SIZE;
        let mut source = vec![0; skew + len];
        rng.fill(&mut source);
        model[offset..][..len].copy_from_slice(&source[skew..]);
        persist(memory.region().slice(offset, len), Region::from(&mut source[skew..]));
        assert!(memory.region().compare(&model).is_eq(), "{name}, {lines} lines, seed 1");
    }
}

#[test]
fn the_portable_path_copies_exactly_and_promises_no_durability() {
    const { assert!(!portable::Instructions::DURABLE) };
    let cpu = portable::Instructions::detect(false);
    copies_exactly("portable", |target, source| {
        prefetch::prefetch(source.as_ptr());
        prefetch::prefetch_to_write(source.as_ptr());
        cpu.stream(target, source);
        cpu.flush(target);
        cpu.fence();
    });
}

#[cfg(target_arch = "x86_64")]
#[test]
fn every_variant_of_this_processor_copies_exactly() {
    for cpu in super::Instructions::available(true) {
        println!("{cpu:?}");
        copies_exactly(&format!("{cpu:?}"), |target, source| {
            cpu.stream(target, source);
            cpu.flush(target);
            cpu.flush(source);
            cpu.fence();
        });
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_flush_covers_exactly_the_lines_touched() {
    let memory = Memory::new(512).unwrap();
    let base = memory.region().as_ptr().addr();
    for (offset, len) in (0..200).flat_map(|offset| (0..200).map(move |len| (offset, len))) {
        let mut expected: Vec<_> = (offset..offset + len).map(|at| at - at % LINE_SIZE).collect();
        expected.dedup();
        let lines = super::x86::lines(memory.region().slice(offset, len));
        assert_eq!(lines.map(|line| line.addr() - base).collect::<Vec<_>>(), expected);
    }
}
