//! Files whose checksums are right and whose contents are not: the fuzzers' targets, on seeded inputs.

use tercet::{Durability, Error, Index};
use tercet_device::sim::SimFileSystem;

use crate::forgery::format::Image;
use crate::forgery::{self, Outcome};
use crate::rig::{self, DIR, MIB, key};

/// Runs `target` on random inputs, some of which must get past all checksums and be refused.
fn assert_withstands(target: fn(&[u8]) -> Outcome, inputs: usize) {
    // An empty input forges every checksum anew, and changes nothing.
    assert_eq!(target(&[]), Outcome::Accepted);
    let mut rng = rig::rng();
    let try_one = |_| {
        let len = rng.usize(1..60);
        let input = rig::bytes(&mut rng, len);
        println!("{input:?}");
        target(&input)
    };
    let outcomes: Vec<_> = (0..inputs).map(try_one).collect();
    assert!(outcomes.contains(&Outcome::Refused));
}

#[test]
fn forged_pages_never_cause_a_panic() {
    assert_withstands(forgery::pages, 150);
}

#[test]
fn forged_roots_and_map_blocks_never_cause_a_panic() {
    assert_withstands(forgery::root_and_map, 100);
}

#[test]
fn forged_log_records_never_cause_a_panic() {
    assert_withstands(forgery::log_records, 100);
}

#[test]
fn replay_into_dash_segments_that_name_each_other_fails_the_open() {
    const BUCKET: usize = 256;
    const SLOTS: usize = 14;
    const SPAN_AT: usize = 60 * BUCKET + SLOTS;
    const NEXT_AT: usize = SPAN_AT + BUCKET;
    let options = rig::smallest(None).dram(8 * MIB).durability(Durability::Sync);
    for index in [Index::Dash, Index::DashLinear] {
        let fs = SimFileSystem::new(0);
        let db = rig::open(&options, &fs).unwrap();
        let table = rig::table(&db, index);
        let put = |keys: std::ops::Range<u64>| table.put_many(keys.map(|n| (key(n), ""))).unwrap();
        put(0..950);
        db.checkpoint().unwrap();
        put(1000..1300);

        // Both halves of the table become full, and each other's overflow page.
        let mut image = Image::of(&fs);
        let halves = [2_u32, 3].map(|span| {
            let has_span = |&id: &usize| image.page(id)[SPAN_AT..][..4] == span.to_le_bytes();
            image.page_ids().into_iter().find(has_span).unwrap()
        });
        for (id, other) in [(halves[0], halves[1]), (halves[1], halves[0])] {
            let mut page = image.page(id);
            page.chunks_mut(BUCKET).for_each(|bucket| bucket[..SLOTS].fill(1));
            page[NEXT_AT..][..4].copy_from_slice(&(other as u32).to_le_bytes());
            image.set_page(id, &page);
        }
        let forged = image.seal();
        for _ in 0..20 {
            let error = options.clone().simulated(&forged.kill(), true).open(DIR).unwrap_err();
            assert!(matches!(error, Error::Damaged { .. }), "{error}");
            assert!(error.to_string().contains("overflow page is not the next"), "{error}");
        }
    }
}
