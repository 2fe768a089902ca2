//! The one-barrier log under crashes, damage and reuse.

use tercet_device::log::{self, HEADER_SIZE, Header};
use tercet_device::{MapKind, Memory, Region};

use crate::{map, persist, random_bytes, seeded, simulated};

const SIZE: usize = 32 << 10;

fn seed_at(lap: u64, offset: usize) -> u64 {
    lap * SIZE as u64 + offset as u64
}

fn recover(space: Region<'_>, lap: u64) -> Vec<Vec<u8>> {
    let (mut records, mut payload, mut at) = (Vec::new(), Vec::new(), 0);
    while let Some(header) = log::read(space.slice(at, SIZE - at), seed_at(lap, at), &mut payload) {
        assert_eq!(header, Header { stamp: records.len() as u64, len: payload.len() });
        records.push(payload.clone());
        at += (HEADER_SIZE + header.len).next_multiple_of(8);
    }
    records
}

/// Writes lap after lap over the same bytes, with a crash in each record. Returns how many records
/// were lost after they were acknowledged, and how many were torn behind a whole header.
fn crash_while_appending(kind: MapKind, barriers: bool) -> (usize, usize) {
    let mut rng = seeded(12);
    let (fs, file) = simulated(12, SIZE);
    let mapping = map(&fs, kind);
    let (mut lost, mut torn) = (0, 0);
    for lap in 0..40 {
        let (mut model, mut at) = (Vec::new(), 0);
        for stamp in 0..20 {
            let len = rng.usize(..1500);
            model.push(random_bytes(&mut rng, len));
            let space = mapping.region().slice(at, SIZE - at);
            log::stage(space, seed_at(lap, at), &model[stamp]).seal(stamp as u64);

            let crashed = map(&fs.crash(), kind);
            let found = recover(crashed.region(), lap);
            assert!(model.starts_with(&found), "{kind:?}, lap {lap}: not a prefix");
            let header = log::peek(crashed.region().slice(at, SIZE - at), seed_at(lap, at));
            lost += usize::from(found.len() < stamp);
            torn += usize::from(
                found.len() == stamp && header == Some(Header { stamp: stamp as u64, len }),
            );

            match kind {
                _ if !barriers => {}
                MapKind::PageCache => file.sync().unwrap(),
                _ => persist(&mapping, at, HEADER_SIZE + len),
            }
            at += (HEADER_SIZE + len).next_multiple_of(8);
        }
    }
    (lost, torn)
}

#[test]
fn a_crash_leaves_every_persisted_record_and_no_torn_one() {
    for kind in [MapKind::Dax, MapKind::PageCache] {
        let (lost, torn) = crash_while_appending(kind, true);
        assert!(lost == 0 && torn > 20, "{kind:?}: {lost} lost, {torn} torn");
    }
}

#[test]
fn without_the_barrier_records_are_lost() {
    for kind in [MapKind::Dax, MapKind::PageCache] {
        assert!(crash_while_appending(kind, false).0 > 100, "{kind:?}");
    }
}

#[test]
fn records_of_any_length_come_back_only_when_sealed_whole_and_with_their_seed() {
    let mut rng = seeded(13);
    for len in (0..300).chain([1024, 65_536, 65_537, 1_000_003]) {
        let (payload, seed, stamp) = (random_bytes(&mut rng, len), rng.u64(..), rng.u64(..));
        let memory = Memory::new(HEADER_SIZE + len).unwrap();
        let (space, mut found) = (memory.region(), b"stale".to_vec());
        let staged = log::stage(space, seed, &payload);
        assert_eq!(log::read(space, seed, &mut Vec::new()), None);
        staged.seal(stamp);
        assert_eq!(log::peek(space, seed), Some(Header { stamp, len }));
        assert_eq!(log::read(space, seed, &mut found), Some(Header { stamp, len }));
        assert!(found == payload);
        assert_eq!(log::peek(space.slice(0, space.len() - 1), seed), None);
        assert_eq!(log::read(space, seed ^ 1, &mut found), None);
        assert!(found.is_empty());
    }
}

#[test]
fn every_flipped_bit_is_caught() {
    let memory = Memory::new(SIZE).unwrap();
    let space = memory.region();
    log::stage(space, 1, &random_bytes(&mut seeded(14), 300)).seal(2);
    for bit in 0..(HEADER_SIZE + 300) * 8 {
        let flip = || space.store(bit / 8, &(space.load::<u8>(bit / 8) ^ (1 << (bit % 8))));
        flip();
        assert_eq!(log::read(space, 1, &mut Vec::new()), None, "bit {bit}");
        flip();
    }
    assert!(log::read(space, 1, &mut Vec::new()).is_some());
}

#[test]
fn a_long_invalid_record_allocates_nothing() {
    let memory = Memory::new(2 << 20).unwrap();
    log::stage(memory.region(), 1, &vec![1; 1 << 20]).seal(2);
    memory.region().store(1 << 19, &0_u8);
    let mut payload = Vec::new();
    assert_eq!((log::read(memory.region(), 1, &mut payload), payload.capacity()), (None, 0));
}

#[test]
fn zeros_and_stale_records_do_not_look_like_headers() {
    let memory = Memory::new(SIZE).unwrap();
    let space = |at| memory.region().slice(at, SIZE - at);
    let positions = || (0..SIZE).step_by(HEADER_SIZE);
    let plausible =
        |lap| positions().filter_map(|at| log::peek(space(at), seed_at(lap, at))).count();
    assert_eq!(plausible(0), 0);
    positions().for_each(|at| log::stage(space(at), seed_at(0, at), b"").seal(1));
    assert_eq!(plausible(0), SIZE / HEADER_SIZE);
    assert!((1..10).map(plausible).sum::<usize>() < 3);
}
