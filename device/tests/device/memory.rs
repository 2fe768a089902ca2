//! Regions against slices, anonymous memory, and how errors and modes display.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tercet_device::{Error, Memory, Region, ZeroedArray};

use crate::{random_bytes, seeded, to_vec};

#[test]
fn a_region_behaves_like_a_slice() {
    let mut rng = seeded(1);
    let memory = Memory::new(256).unwrap();
    let (region, mut model) = (memory.region(), vec![0; 256]);
    for _ in 0..5000 {
        let (at, from, len) = (rng.usize(..=128), rng.usize(..=128), rng.usize(..=128));
        let bytes = random_bytes(&mut rng, 128);
        match rng.u8(..6) {
            0 => {
                region.write(at, &bytes[..len]);
                model[at..][..len].copy_from_slice(&bytes[..len]);
            }
            1 => {
                region.slice(at, len).fill(bytes[0]);
                model[at..][..len].fill(bytes[0]);
            }
            2 => {
                region.slice(at, len).copy_from(region.slice(from, len));
                model.copy_within(from..from + len, at);
            }
            3 => {
                region.store(at, bytes.first_chunk::<8>().unwrap());
                model[at..][..8].copy_from_slice(&bytes[..8]);
            }
            4 => {
                region.store(at, bytes.first_chunk::<4>().unwrap());
                model[at..][..4].copy_from_slice(&bytes[..4]);
            }
            _ => {
                region.store(at, bytes.first_chunk::<3>().unwrap());
                model[at..][..3].copy_from_slice(&bytes[..3]);
            }
        }
        assert_eq!(to_vec(region), model);
        assert_eq!(region.load::<u64>(from).to_ne_bytes(), model[from..][..8]);
        let mut twice = vec![0; len];
        region.read(from, &mut twice);
        region.slice(from, len).append_to(&mut twice);
        assert_eq!(twice, model[from..][..len].repeat(2));
    }
}

#[test]
fn regions_compare_like_slices_wherever_they_differ() {
    let mut rng = seeded(2);
    let base = random_bytes(&mut rng, 26);
    for (ours, theirs) in (0..=26).flat_map(|ours| (0..=26).map(move |theirs| (ours, theirs))) {
        for same in 0..=ours {
            let mut bytes = [&base[..same], &random_bytes(&mut rng, ours - same)].concat();
            let expected = bytes[..].cmp(&base[..theirs]);
            assert_eq!(Region::from(&mut bytes[..]).compare(&base[..theirs]), expected);
        }
    }
}

#[test]
fn a_region_refuses_what_is_out_of_bounds() {
    let mut bytes = [0; 16];
    let region = Region::from(&mut bytes[..]);
    assert!(region.get(16, 0).unwrap().is_empty() && Region::EMPTY.is_empty());
    for (offset, len) in [(17, 0), (16, 1), (0, 17), (usize::MAX, 2), (2, usize::MAX)] {
        assert!(region.get(offset, len).is_none());
        region.prefetch(offset);
    }
    let misuses: [&dyn Fn(); 6] = [
        &|| _ = region.slice(9, 8),
        &|| _ = region.load::<u64>(9),
        &|| region.store(16, &0_u64),
        &|| region.read(9, &mut [0; 8]),
        &|| region.write(9, &[0; 8]),
        &|| region.copy_from(region.slice(0, 8)),
    ];
    for misuse in misuses {
        assert!(catch_unwind(AssertUnwindSafe(misuse)).is_err());
    }
}

#[test]
fn arrays_are_zeroed_and_aligned_at_every_size() {
    const HUGE: usize = 2 << 20;
    for len in [0, 8, 4104, HUGE - 8, HUGE, HUGE + 8, 5 * HUGE] {
        let array = ZeroedArray::<AtomicU64>::new(len / 8).unwrap();
        assert_eq!(array.len(), len / 8);
        assert_eq!(array.as_ptr().addr() % if len < HUGE { 4096 } else { HUGE }, 0);
        assert!(array.iter().all(|word| word.swap(1, Relaxed) == 0));
        assert_eq!(Memory::new(len).unwrap().region().len(), len);
    }
}

#[test]
fn memory_is_committed_only_when_touched() {
    let array = ZeroedArray::<AtomicU64>::new(1 << 27).unwrap();
    array[0].store(1, Relaxed);
    // The part that asks for huge pages is a mapping of its own, which the kernel describes.
    let start = format!("{:x}-", array.as_ptr().addr() + (2 << 20));
    let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
    if Path::new("/sys/kernel/mm/transparent_hugepage").exists() {
        let entry = || maps.lines().skip_while(|line| !line.starts_with(&start));
        let field = |name| entry().find_map(|line| line.strip_prefix(name)).unwrap().trim();
        assert_eq!(field("Rss:"), "0 kB");
        assert!(field("VmFlags:").contains("hg") && field("VmFlags:").contains("dc"));
    }
}

#[test]
fn impossible_sizes_are_errors() {
    for len in [usize::MAX, usize::MAX / 2, 1 << 60] {
        assert_eq!(Memory::new(len).unwrap_err().kind(), io::ErrorKind::OutOfMemory);
        assert!(ZeroedArray::<AtomicU64>::new(len).is_err());
    }
}

#[test]
fn an_error_is_one_line_whatever_the_path() {
    let full = |path: &[u8]| {
        let cause = io::Error::from_raw_os_error(libc::ENOSPC);
        Error::new("write", Path::new(OsStr::from_bytes(path)), cause).to_string()
    };
    assert_eq!(full(b"/x/pages"), r#"cannot write "/x/pages": No space left on device"#);
    assert_eq!(
        full(b"/caf\xc3\xa9's\n\x1b[2J\xff\xe2\x80\xae\xe2\x80\xa8"),
        r#"cannot write "/café's\n\u{1b}[2J\xFF\u{202e}\u{2028}": No space left on device"#
    );
}
