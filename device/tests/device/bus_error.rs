//! An access that a file cannot back: an error in a `PageCache` mapping, and still a signal elsewhere.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use tercet_device::{File, FileSystem, MapKind, Mapping, Open, OsFileSystem};

use crate::BLOCK;

/// A file of one block, and a longer mapping.
fn overhanging(kind: MapKind) -> (Box<dyn File>, Mapping) {
    let dir = tempfile::tempdir().unwrap();
    let file = OsFileSystem.open(&dir.path().join("f"), Open::CreateNew).unwrap();
    file.write_at(0, &[7; BLOCK]).unwrap();
    let mapping = file.map(64 * BLOCK, kind).unwrap();
    (file, mapping)
}

#[test]
fn a_failed_access_cuts_only_its_own_mapping_off_from_its_file() {
    let [(_, healthy), (file, stored), (_, read)] = [MapKind::PageCache; 3].map(overhanging);
    stored.region().store(32 * BLOCK, &1_u8);
    assert_eq!(read.region().load::<u8>(32 * BLOCK), 0);
    for failed in [&stored, &read] {
        assert_eq!(failed.check().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
    stored.region().store(0, &1_u8);
    let mut first = [0];
    file.read_at(0, &mut first).unwrap();
    assert!(first == [7] && healthy.region().load::<u8>(0) == 7 && healthy.check().is_ok());

    drop((stored, read));
    assert!(overhanging(MapKind::PageCache).1.check().is_ok());
}

#[test]
fn a_bus_error_elsewhere_in_the_process_is_left_to_its_own_handler() {
    const IN_CHILD: &str = "TERCET_TEST_FAULTS";
    if std::env::var_os(IN_CHILD).is_some() {
        let mappings = [MapKind::PageCache, MapKind::Volatile].map(overhanging);
        return mappings[1].1.region().store(32 * BLOCK, &1_u8);
    }
    let (name, dir) =
        (std::thread::current().name().unwrap().to_owned(), tempfile::tempdir().unwrap());
    let mut child = Command::new(std::env::current_exe().unwrap());
    // It may leave a core dump.
    let output = child.args(["--exact", &name]).env(IN_CHILD, "").current_dir(&dir).output();
    assert_eq!(output.unwrap().status.signal(), Some(libc::SIGBUS));
}
