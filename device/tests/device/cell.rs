//! The failure-atomic cell under crashes.

use std::collections::BTreeSet;

use tercet_device::{AtomicCell, MapKind};

use crate::{BLOCK, map, random_bytes, seeded, simulated, to_vec};

const AT: usize = 128;

#[test]
fn a_cell_starts_as_zeros_and_takes_one_barrier_per_update() {
    let mut rng = seeded(8);
    let (fs, _) = simulated(8, BLOCK);
    let mapping = map(&fs, MapKind::Dax);
    let cell = AtomicCell::at(&mapping, AT);
    assert_eq!(cell.load(), [0; 16]);
    let bits = (0..128).map(|bit| 1 << bit).chain([u128::MAX, 0, rng.u128(..)]);
    for value in bits.map(u128::to_le_bytes) {
        let before = fs.events();
        cell.store(value);
        assert_eq!((cell.load(), fs.events()), (value, before + 1));
        assert_eq!(AtomicCell::at(&map(&fs.crash(), MapKind::Dax), AT).load(), value);
    }
    let bytes = to_vec(mapping.region());
    assert!(bytes[..AT].iter().chain(&bytes[AT + AtomicCell::SIZE..]).all(|&byte| byte == 0));
}

#[test]
fn a_cell_is_old_or_new_after_any_chain_of_crashes() {
    let mut rng = seeded(9);
    let (mut fs, _) = simulated(9, BLOCK);
    let (mut kept, mut lost, mut repairs) = (0, 0, 0);
    for _ in 0..5000 {
        let mapping = map(&fs, MapKind::Dax);
        let cell = AtomicCell::at(&mapping, AT);
        let (bytes, old, new) = (to_vec(mapping.region()), cell.load(), rng.u128(..).to_le_bytes());
        assert!(to_vec(mapping.region()) == bytes, "a load wrote");
        fs.crash_at(rng.u64(..2));
        cell.store(new);
        repairs += fs.events() - 1;
        let finished = !fs.crashed();
        fs = fs.take_crash().unwrap_or_else(|| fs.crash());
        let found = AtomicCell::at(&map(&fs, MapKind::Dax), AT).load();
        assert!(found == new || (found == old && !finished));
        *(if found == new { &mut kept } else { &mut lost }) += u32::from(!finished);
    }
    assert!(kept > 100 && lost > 100 && repairs > 100, "{kept} {lost} {repairs}");
}

#[test]
fn an_update_that_a_killed_process_left_unfenced_is_settled_before_the_next() {
    let values = [[0; 16], [1; 16], [2; 16]];
    // What a process shows just before its barrier is the crash at that moment that loses no word.
    let at_barrier = |seed| {
        let (fs, _) = simulated(seed, BLOCK);
        fs.crash_at(fs.events());
        AtomicCell::at(&map(&fs, MapKind::Dax), AT).store(values[1]);
        map(&fs.take_crash().unwrap(), MapKind::Dax).region().load::<[u64; 8]>(AT)
    };
    let words_kept = |line: &[u64; 8]| line.iter().filter(|&&word| word != 0).count();
    let unfenced = (0..100).map(at_barrier).max_by_key(words_kept).unwrap();
    for seed in 0..300 {
        let (killed, _) = simulated(seed, BLOCK);
        map(&killed, MapKind::Dax).region().store(AT, &unfenced);
        let fs = killed.kill();
        let mapping = map(&fs, MapKind::Dax);
        assert_eq!(AtomicCell::at(&mapping, AT).load(), values[1]);
        fs.crash_at(seed % 2);
        AtomicCell::at(&mapping, AT).store(values[2]);
        let found = AtomicCell::at(&map(&fs.take_crash().unwrap(), MapKind::Dax), AT).load();
        assert!(values.contains(&found), "seed {seed}: {found:?}");
    }
}

#[test]
fn sixteen_plain_bytes_do_tear() {
    let (fs, _) = simulated(10, BLOCK);
    let mapping = map(&fs, MapKind::Dax);
    mapping.region().store(AT, &[1_u64; 2]);
    let after_crash = || map(&fs.crash(), MapKind::Dax).region().load::<[u64; 2]>(AT);
    let outcomes: BTreeSet<_> = (0..200).map(|_| after_crash()).collect();
    assert_eq!(outcomes, [[0, 0], [0, 1], [1, 0], [1, 1]].into());
}

#[test]
fn a_damaged_cell_can_be_read_and_rewritten() {
    let mut rng = seeded(11);
    let (fs, _) = simulated(11, BLOCK);
    let mapping = map(&fs, MapKind::Dax);
    let cell = AtomicCell::at(&mapping, AT);
    for _ in 0..1000 {
        mapping.region().write(AT, &random_bytes(&mut rng, AtomicCell::SIZE));
        let value = cell.load().map(|byte| !byte);
        cell.store(value);
        assert_eq!(cell.load(), value);
    }
}
