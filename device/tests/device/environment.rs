//! Real files where the kernel refuses things. A seccomp filter on one thread of the test stands in
//! for a container, an old kernel or a failing disk.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::{fs, thread};

use tempfile::{TempDir, tempdir};
use tercet_device::{
    File, FileSystem, IoMode, IoPath, LockKind, MapKind, Memory, Open, OsFileSystem, Result,
};

use crate::seccomp::refuse;
use crate::{BLOCK, blocks, contents, random_bytes, seeded, to_vec};

/// Runs `work` on a thread for which a call is [refused](refuse).
fn refusing<T: Send>(
    call: i64,
    flag: Option<i32>,
    errno: i32,
    work: impl Send + FnOnce() -> T,
) -> T {
    let confined = move || {
        refuse(call, flag, errno);
        work()
    };
    thread::scope(|scope| scope.spawn(confined).join().unwrap())
}

fn open(dir: &TempDir, mode: IoMode) -> Result<Box<dyn File>> {
    OsFileSystem.open_direct(&dir.path().join("pages"), Open::OrCreate, mode)
}

/// Whether this machine has io_uring, found without the code under test.
fn has_uring() -> bool {
    io_uring::IoUring::new(1).inspect_err(|error| println!("no io_uring here: {error}")).is_ok()
}

fn round_trip(file: &dyn File) {
    let model = random_bytes(&mut seeded(7), 4 * BLOCK);
    let memory = Memory::new(model.len()).unwrap();
    memory.region().write(0, &model);
    file.write_batch(&blocks(&memory)).unwrap();
    memory.region().fill(0);
    file.read_batch(&blocks(&memory)).unwrap();
    assert!(to_vec(memory.region()) == model);
}

#[test]
fn the_path_that_was_asked_for_is_taken_and_reported() {
    let dir = tempdir().unwrap();
    assert_eq!(open(&dir, IoMode::Auto).unwrap().io_path().uring, has_uring());
    assert_eq!(open(&dir, IoMode::Uring).is_ok(), has_uring());
    let sync = open(&dir, IoMode::Sync).unwrap().io_path();
    assert!(!sync.uring && sync.direct == sync.fallback.is_none());
    let plain = OsFileSystem.open(&dir.path().join("pages"), Open::Existing).unwrap();
    assert_eq!(plain.io_path(), IoPath { uring: false, direct: false, fallback: None });
}

#[test]
fn without_io_uring_auto_falls_back_and_a_forced_mode_tells_why() {
    let cause = "io_uring is not available (Operation not permitted)";
    let calls = [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter];
    for &call in &calls[..1 + usize::from(has_uring())] {
        let dir = tempdir().unwrap();
        refusing(call, None, libc::EPERM, || {
            assert!(open(&dir, IoMode::Uring).unwrap_err().to_string().ends_with(cause));
            if call == libc::SYS_io_uring_setup {
                assert!(OsFileSystem.list(dir.path()).unwrap().is_empty());
            }
            let file = open(&dir, IoMode::Auto).unwrap();
            assert!(!file.io_path().uring && file.io_path().fallback.unwrap().ends_with(cause));
            round_trip(&*file);
        });
    }
}

#[test]
fn without_direct_io_the_page_cache_is_used_and_reported() {
    let dir = tempdir().unwrap();
    refusing(libc::SYS_fcntl, Some(libc::O_DIRECT), libc::EINVAL, || {
        let file = open(&dir, IoMode::Auto).unwrap();
        let IoPath { uring, direct, fallback } = file.io_path();
        assert_eq!((uring, direct), (has_uring(), false));
        assert!(fallback.unwrap().starts_with("O_DIRECT is not available (Invalid argument)"));
        round_trip(&*file);
    });
}

#[test]
fn threads_share_one_ring_when_no_other_can_be_made() {
    let dir = tempdir().unwrap();
    let file = open(&dir, IoMode::Auto).unwrap();
    refusing(libc::SYS_io_uring_setup, None, libc::ENOMEM, || {
        let work = || (0..20).for_each(|_| round_trip(&*file));
        thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(work)));
    });
}

#[test]
fn a_batch_that_the_kernel_refused_is_not_submitted_later() {
    if !has_uring() {
        return;
    }
    let dir = tempdir().unwrap();
    let file = open(&dir, IoMode::Uring).unwrap();
    let memory = Memory::new(64 * BLOCK).unwrap();
    refusing(libc::SYS_io_uring_enter, None, libc::EPERM, || {
        let error = file.write_batch(&blocks(&memory)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied);
    });
    round_trip(&*file);
    assert_eq!(file.size().unwrap(), 4 * BLOCK as u64);
}

#[test]
fn a_batch_that_the_ring_has_no_means_for_is_done_by_plain_calls() {
    for errno in [libc::ECANCELED, libc::ENOMEM] {
        let dir = tempdir().unwrap();
        let file = open(&dir, IoMode::Auto).unwrap();
        refusing(libc::SYS_io_uring_enter, None, errno, || round_trip(&*file));
        // That ring has been given up, and another needs a descriptor.
        refusing(libc::SYS_io_uring_setup, None, libc::EMFILE, || round_trip(&*file));
    }
}

#[test]
fn a_lost_name_is_noticed_with_and_without_statx() {
    let check = || {
        let dir = tempdir().unwrap();
        let file = open(&dir, IoMode::Sync).unwrap();
        file.sync().and_then(|()| file.check_named()).unwrap();
        fs::rename(file.path(), dir.path().join("away")).unwrap();
        fs::write(file.path(), "another").unwrap();
        for result in [file.check_named(), file.remove_name(), file.sync()] {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::NotFound);
        }
        assert_eq!(fs::read(file.path()).unwrap(), b"another");
    };
    check();
    refusing(libc::SYS_statx, None, libc::ENOSYS, check);
}

#[test]
fn blocks_are_reserved_with_and_without_fallocate() {
    const SIZE: usize = (3 << 20) + BLOCK;
    let grow = |direct: bool| {
        let dir = tempdir().unwrap();
        let path = dir.path().join("pages");
        fs::write(&path, b"head").unwrap();
        let file = if direct {
            open(&dir, IoMode::Auto)
        } else {
            OsFileSystem.open(&path, Open::Existing)
        };
        file.unwrap().allocate(SIZE as u64).unwrap();
        assert!(fs::metadata(&path).unwrap().blocks() * 512 >= SIZE as u64);
        assert!(contents(&OsFileSystem, &path) == [&b"head"[..], &vec![0; SIZE - 4]].concat());
    };
    for direct in [false, true] {
        grow(direct);
        refusing(libc::SYS_fallocate, None, libc::EOPNOTSUPP, || grow(direct));
    }
}

#[test]
fn a_full_disk_is_an_error_that_passes() {
    let dir = tempdir().unwrap();
    let file = open(&dir, IoMode::Auto).unwrap();
    let error = refusing(libc::SYS_fallocate, None, libc::ENOSPC, || file.allocate(1 << 20));
    assert_eq!(error.unwrap_err().kind(), ErrorKind::StorageFull);
    file.allocate(1 << 20).unwrap();
    round_trip(&*file);
}

#[test]
fn a_failed_sync_stops_the_file() {
    let dir = tempdir().unwrap();
    let file = OsFileSystem.open(&dir.path().join("log"), Open::CreateNew).unwrap();
    file.write_at(0, b"data").unwrap();
    let error = refusing(libc::SYS_fdatasync, None, libc::EIO, || file.sync()).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    for result in [file.sync(), file.write_at(0, b"x"), file.allocate(9)] {
        let message = result.unwrap_err().to_string();
        assert!(message.ends_with("an earlier sync failed (Input/output error)"), "{message}");
    }
    file.read_at(0, &mut [0; 4]).unwrap();
}

#[test]
fn prefaulting_past_the_end_is_an_error_where_the_kernel_can_tell() {
    let dir = tempdir().unwrap();
    let file = OsFileSystem.open(&dir.path().join("log"), Open::CreateNew).unwrap();
    let mapping = file.map(BLOCK, MapKind::PageCache).unwrap();
    refusing(libc::SYS_madvise, None, libc::EINVAL, || mapping.prefault(0, BLOCK)).unwrap();
    let anonymous = memmap2::MmapMut::map_anon(BLOCK).unwrap();
    let kernel_can = anonymous.advise(memmap2::Advice::PopulateWrite).is_ok();
    assert_eq!(mapping.prefault(0, BLOCK).is_err(), kernel_can);
}

#[test]
fn a_fifo_is_refused_without_blocking() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("pages");
    let name = CString::new(path.as_os_str().as_bytes()).unwrap();
    // SAFETY: the name is terminated.
    assert_eq!(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }, 0);
    for how in [Open::ReadOnly, Open::Existing, Open::OrCreate] {
        let message = OsFileSystem.open(&path, how).unwrap_err().to_string();
        assert!(message.ends_with("it is not a regular file"), "{message}");
    }
    let error = OsFileSystem.lock_dir(&path, LockKind::Shared).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotADirectory);
}

#[test]
fn a_lock_holds_through_a_symbolic_link() {
    let dir = tempdir().unwrap();
    let link = dir.path().join("link");
    std::os::unix::fs::symlink(dir.path(), &link).unwrap();
    let _held = OsFileSystem.lock_dir(dir.path(), LockKind::Exclusive).unwrap().unwrap();
    assert!(OsFileSystem.lock_dir(&link, LockKind::Shared).unwrap().is_none());
}
