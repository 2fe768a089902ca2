//! Pages forged so that two writers would each wait for a page that the other has latched.

use tercet_access::AccessMethod;
use tercet_access::conformance::{Rig, seeded};
use tercet_bufmgr::{Access, Error, PageId, References, WriteGuard, retry};
use tercet_device::sim::explore;
use tercet_records::{Content, Record};

use super::*;
use crate::place::{Place, Span};
use crate::segment::{self, Home, Note};

const SCHEDULES: usize = 100;

/// A table of two segments, which have no overflow pages.
struct Scene {
    rig: Rig<DashTable>,
    segments: [PageId; 2],
}

impl Scene {
    fn new(subject: Subject<DashTable>) -> Self {
        let rig = Rig::new(subject, Setup { dram: 2 << 20, ..ROOMY }, 0);
        let segment_of = |half: Span| {
            let DashTable { directory, manager, .. } = &rig.index;
            retry(|| Ok(directory.segment(manager, half.first(), Access::Whole)?.id())).unwrap()
        };
        for number in 0.. {
            rig.write(|step| rig.index.put(step, &short_key(number), b""));
            let segments = Span::ALL.halves().map(segment_of);
            if segments[0] != segments[1] {
                return Self { rig, segments };
            }
        }
        unreachable!()
    }

    /// A key that belongs in the segment of `side`, and is not there. Its bucket lies past the bytes that
    /// a directory page uses.
    fn new_key(&self, side: usize) -> Vec<u8> {
        let fits = |key: &Vec<u8>| {
            let hash = self.rig.index.hasher.hash(key);
            Span::ALL.halves()[side].contains(Place::of(hash)) && Home::of(hash).lines()[0] > 10_000
        };
        (1 << 32..).map(short_key).find(fits).unwrap()
    }

    fn forge(&self, id: PageId, forge: impl FnOnce(&mut WriteGuard<'_>)) {
        self.rig.write(|step| step.write(id).map(|mut page| forge(&mut page)));
    }

    /// Leaves page `id` no room for the new key of `side`.
    fn fill(&self, id: PageId, side: usize) {
        let home = Home::of(self.rig.index.hasher.hash(&self.new_key(side)));
        let other = short_key(0);
        let key = self.rig.index.hasher.key(&other);
        let record = Record::new(key.form, key.word, Content::inline(&other, b"").unwrap());
        self.forge(id, |page| while segment::insert(page, home, &record) {});
    }

    /// Each segment is full, and names the other as its overflow page.
    fn with_crossed_chains(self) -> Self {
        for side in 0..2 {
            self.fill(self.segments[side], side);
            let other = self.segments[1 - side].get();
            self.forge(self.segments[side], |page| Note::Next.set(page, other));
        }
        self
    }

    /// Each half of the places has a directory page, which is also the full segment of the other half.
    fn with_crossed_directory_pages(self) -> Self {
        const ENTRIES: References = References::new(8, 1024);
        let mut pages = Vec::new();
        self.rig.index.inspect(&mut |id| pages.push(id)).unwrap();
        for (side, half) in Span::ALL.halves().into_iter().enumerate() {
            let (segment, directory) = (self.segments[side], self.segments[1 - side]);
            let place = Place::of(self.rig.index.hasher.hash(&self.new_key(side)));
            self.forge(directory, |page| {
                page.set(0, &[half.0, 0]);
                page.set_child(ENTRIES, place.bits(1, 10) as usize, Some(segment));
            });
        }
        (0..2).for_each(|side| self.fill(self.segments[side], side));
        self.forge(pages[1], |top| {
            top.set(4, &1_u32);
            (0..1024).for_each(|at| top.set_child(ENTRIES, at, Some(self.segments[1 - at / 512])));
        });
        self
    }

    fn put_fails<const SIDE: usize>(&self) {
        let step = self.rig.manager.step().unwrap();
        let outcome = self.rig.index.put(&step, &self.new_key(SIDE), b"");
        assert!(matches!(outcome, Err(Error::Damaged { .. })), "{outcome:?}");
    }
}

fn assert_both_writers_fail(setup: fn() -> Scene) {
    let writers: &[fn(&Scene)] = &[Scene::put_fails::<0>, Scene::put_fails::<1>];
    explore(seeded().u64(..), SCHEDULES, setup, writers, |scene| {
        assert!(scene.rig.index.inspect(&mut |_| {}).is_err());
    });
}

#[test]
fn segments_that_name_each_other_fail_both_splits() {
    assert_both_writers_fail(|| Scene::new(extendible::<FEW_HOMES>()).with_crossed_chains());
}

#[test]
fn segments_that_name_each_other_fail_both_overflows() {
    assert_both_writers_fail(|| Scene::new(linear::<FEW_HOMES>()).with_crossed_chains());
}

#[test]
fn directory_pages_that_name_each_other_as_segments_fail_both_splits() {
    assert_both_writers_fail(|| {
        Scene::new(extendible::<FEW_HOMES>()).with_crossed_directory_pages()
    });
}
