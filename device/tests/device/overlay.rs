//! The overlay, against a model of its file.

use std::io::ErrorKind;
use std::sync::Arc;

use tercet_device::{FileSystem, IoMode, LockKind, Memory, Open, OsFileSystem, Overlay};

use crate::{BLOCK, blocks, contents, random_bytes, seeded, to_vec};

#[test]
fn writes_are_read_back_and_never_reach_the_file() {
    let (mut rng, dir) = (seeded(fastrand::u64(..)), tempfile::tempdir().unwrap());
    let (path, original) = (dir.path().join("file"), random_bytes(&mut rng, 200 * BLOCK));
    std::fs::write(&path, &original).unwrap();
    let overlay = Overlay::new(Arc::new(OsFileSystem));
    let file = overlay.open_direct(&path, Open::Existing, IoMode::Auto).unwrap();

    let mut model = original.clone();
    model.resize(300 * BLOCK, 0);
    file.allocate(model.len() as u64).unwrap();
    let memory = Memory::new(model.len()).unwrap();
    for _ in 0..20 {
        for _ in 0..5 {
            let (offset, bytes) = (rng.usize(..297) * BLOCK, random_bytes(&mut rng, 3 * BLOCK));
            file.write_at(offset as u64, &bytes).unwrap();
            model[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        let whole = tercet_device::Transfer { offset: 0, memory: memory.region() };
        for transfers in [blocks(&memory), vec![whole]] {
            memory.region().fill(1);
            file.read_batch(&transfers).unwrap();
            assert!(to_vec(memory.region()) == model);
        }
    }
    let past_the_end = file.read_at(model.len() as u64, &mut [0]);
    assert_eq!(past_the_end.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert!(contents(&OsFileSystem, &path) == original && contents(&overlay, &path) == original);
}

#[test]
fn names_cannot_be_changed_and_locks_are_shared() {
    let dir = tempfile::tempdir().unwrap();
    let (path, other) = (dir.path().join("file"), dir.path().join("other"));
    std::fs::write(&path, "mine").unwrap();
    let overlay = Overlay::new(Arc::new(OsFileSystem));
    for outcome in [
        overlay.remove(&path),
        overlay.rename(&path, &other),
        overlay.create_dir(&other),
        overlay.open(&other, Open::OrCreate).map(drop),
        overlay.open(&path, Open::Existing).unwrap().truncate(0),
    ] {
        assert!(outcome.is_err());
    }
    assert_eq!(overlay.list(dir.path()).unwrap(), ["file"]);
    assert_eq!(contents(&OsFileSystem, &path), b"mine");

    let locks = [(); 2].map(|()| overlay.lock_dir(dir.path(), LockKind::Exclusive).unwrap());
    assert!(locks.iter().all(Option::is_some));
    assert!(OsFileSystem.lock_dir(dir.path(), LockKind::Exclusive).unwrap().is_none());
}
