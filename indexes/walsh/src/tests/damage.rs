//! Pages whose checksums are right and whose contents are not.

use std::ops::Bound;

use fastrand::Rng;
use tercet_access::conformance::{Rig, seeded};
use tercet_access::{AccessMethod, Direction, Part, Rows, Scan};
use tercet_bufmgr::{Error, PAGE_SIZE, PageId};

use super::*;
use crate::area::{Area, Generation, LOG_START, OPEN_CHAINS_AT, OPEN_START};

const KEYS: u64 = 12_000;
const SMALL: Setup = Setup { dram: 4 << 20, ..Setup::NO_PMEM };

fn specimen(rng: &mut Rng) -> (Rig<WalshTable>, Area) {
    let rig = Rig::new(plain(), SMALL, rng.u64(..));
    for number in 0..KEYS {
        let len = if number % 3000 == 0 { 20_000 } else { number as usize % 30 };
        rig.write(|step| rig.index.put(step, &key(number), &vec![1; len]));
    }
    rig.checkpoint();
    let area = rig.index.area(rig.index.view(0).unwrap().head.id()).unwrap();
    assert!(area.header.span().depth > 0 && area.blocks.iter().all(|blocks| !blocks.is_empty()));
    (rig, area)
}

/// The table with `bytes` at `offset` of a page.
fn forge(sound: &Rig<WalshTable>, id: PageId, offset: usize, bytes: &[u8]) -> Rig<WalshTable> {
    let rig = sound.crash();
    rig.write(|step| step.write(id).map(|mut page| page.write(offset, bytes)));
    rig
}

/// Calls everything, and gives the errors. All calls must end, and none may panic.
fn exercise(rig: &Rig<WalshTable>, rng: &mut Rng) -> Vec<Error> {
    let (index, step) = (&rig.index, &rig.manager.step().unwrap());
    let mut outcomes = vec![index.inspect(&mut |_| {}).map(drop)];
    let keys: Vec<_> = (0..200).map(|_| key(rng.u64(..KEYS))).chain([key(0)]).collect();
    for for_writing in [false, true] {
        outcomes
            .push(index.prefetch(&keys.iter().map(|it| &it[..]).collect::<Vec<_>>(), for_writing));
    }
    for key in &keys {
        outcomes.push(index.get(key, Part::ALL, &mut Vec::new()).map(drop));
        outcomes.push(index.patch(step, key, 3, b"x").map(drop));
    }
    let (lower, upper, direction) = (Bound::Unbounded, Bound::Unbounded, Direction::Forward);
    let scan = Scan { lower, upper, direction, limit: usize::MAX, bulk: rng.bool() };
    outcomes.push(index.scan(&scan, &mut Rows::default()).map(drop));
    outcomes.push((0..800).try_for_each(|number| index.put(step, &key(number * 15), &[2; 600])));
    outcomes.push((0..200).try_for_each(|number| index.delete(step, &key(number))));
    let end = (0..1000).map(|_| index.deallocate(step)).find(|left| !matches!(left, Ok(true)));
    outcomes.push(end.expect("deallocating does not end").map(drop));
    outcomes.into_iter().filter_map(Result::err).collect()
}

#[test]
fn forged_pages_give_errors_and_never_a_panic_or_a_hang() {
    let rng = &mut seeded();
    let (sound, area) = specimen(rng);
    assert!(exercise(&sound.crash(), rng).is_empty());
    let pages: Vec<_> = area.pages().chain([sound.index.root()]).collect();
    let mut refused = 0;
    for _ in 0..150 {
        let any_page = pages[rng.usize(..pages.len())];
        let id = [area.head, any_page][rng.usize(..2)];
        let reach = [32, 200, PAGE_SIZE - 8][rng.usize(..3)];
        let (offset, bytes) = match rng.u8(..3) {
            0 => (rng.usize(..reach), vec![rng.u8(..)]),
            1 => (rng.usize(..reach), vec![[0, 0xff][rng.usize(..2)]; rng.usize(1..8)]),
            _ => (rng.usize(..reach) & !7, any_page.get().to_le_bytes().to_vec()),
        };
        println!("{bytes:?} at {offset} of {id}");
        let errors = exercise(&forge(&sound, id, offset, &bytes), rng);
        assert!(errors.iter().all(|error| matches!(error, Error::Damaged { .. })), "{errors:?}");
        refused += usize::from(!errors.is_empty());
    }
    assert!(refused > 30, "only {refused} forgeries were noticed");
}

#[test]
fn an_inspection_names_the_damaged_page() {
    let (sound, area) = specimen(&mut seeded());
    let [settled, fresh] =
        [Generation::Settled, Generation::Fresh].map(|it| area.blocks[it as usize][0]);
    for (id, offset) in [
        (area.head, 0),
        (area.head, std::mem::offset_of!(crate::area::Header, values)),
        (area.head, OPEN_CHAINS_AT + 7),
        (area.head, OPEN_START),
        (settled, 7),
        (fresh, PAGE_SIZE - 8),
        (area.logs[0], 0),
        (area.logs[1], LOG_START),
    ] {
        let error = forge(&sound, id, offset, &[0xa5; 2]).index.inspect(&mut |_| {}).unwrap_err();
        assert!(error.to_string().contains(&format!("in {id},")), "{offset} of {id}: {error}");
    }
}

#[test]
fn a_log_whose_end_is_forged_is_not_taken_for_an_empty_one() {
    let (sound, area) = specimen(&mut seeded());
    let rig = forge(&sound, area.logs[0], 0, &[0; 2]);
    let outcome = rig.index.copy_logs(&area, 0..1, &mut crate::sort_buffer::SortBuffer::default());
    assert!(matches!(outcome, Err(Error::Damaged { .. })));
}
