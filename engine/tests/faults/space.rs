//! Files level off while the data does, whatever is overwritten, deleted or held by a reader.

use tercet::{Database, Table};
use tercet_device::sim::SimFileSystem;

use crate::rig::{self, MIB, Model, assert_holds, assert_sound, disk_usage};

/// Does twelve rounds of `work` on each setup. The last six must add little to the files, which must
/// stay under `most` bytes besides the PMem file.
fn assert_levels_off(most: u64, mut work: impl FnMut(&Database, &mut Table, &mut Model, u64)) {
    for (index, tier) in rig::setups() {
        let (fs, mut model) = (SimFileSystem::new(0), Model::new());
        let db = rig::open(&rig::smallest(tier), &fs).unwrap();
        let (mut table, empty) = (rig::table(&db, index), disk_usage(&fs));
        let round = |round| {
            work(&db, &mut table, &mut model, round);
            disk_usage(&fs) - empty
        };
        let sizes: Vec<_> = (0..12).map(round).collect();
        println!("{sizes:?}");
        let [early, late] = [&sizes[..6], &sizes[6..]].map(|sizes| *sizes.iter().max().unwrap());
        assert!(late <= (early + MIB).min(most));
        assert_holds(&table, &model);
        assert_sound(&db);
    }
}

#[test]
fn overwrites_of_a_few_keys_level_off() {
    let mut rng = rig::rng();
    assert_levels_off(4 * MIB, |_, table, model, _| {
        for _ in 0..40 {
            *model = rig::draw(&mut rng, 0..25);
            rig::store(table, model);
        }
    });
}

#[test]
fn a_queue_levels_off() {
    let mut rng = rig::rng();
    assert_levels_off(6 * MIB, |_, table, model, round| {
        model.keys().for_each(|key| table.delete(key).unwrap());
        *model = rig::draw(&mut rng, round * 1000..(round + 1) * 1000);
        rig::store(table, model);
    });
}

#[test]
fn spills_of_batches_that_overwrite_level_off() {
    assert_levels_off(4 * MIB, |_, table, model, round| {
        *model = (0..100).map(|number| (rig::key(number), vec![round as u8; 3000])).collect();
        table.put_many(&*model).unwrap();
    });
}

#[test]
fn large_values_level_off() {
    let mut rng = rig::rng();
    assert_levels_off(8 * MIB, |_, table, model, _| {
        *model = Model::from([(rig::key(0), rig::bytes(&mut rng, MIB as usize))]);
        rig::store(table, model);
    });
}

#[test]
fn the_pages_of_dropped_tables_are_used_again() {
    let mut rng = rig::rng();
    assert_levels_off(6 * MIB, |db, table, model, _| {
        db.drop_table(table.name()).unwrap();
        (*table, *model) = (rig::table(db, table.index()), rig::draw(&mut rng, 0..1000));
        rig::store(table, model);
    });
}

#[test]
fn stats_show_what_a_reader_holds_and_it_holds_nothing_on_disk() {
    let mut rng = rig::rng();
    for index in rig::indexes() {
        let (fs, model) = (SimFileSystem::new(0), rig::draw(&mut rng, 0..300));
        let db = rig::open(&rig::smallest(None), &fs).unwrap();
        let table = rig::table(&db, index);
        let held = || db.stats().map(|stats| (stats.open_views, stats.history.used)).unwrap();
        (0..10).for_each(|_| rig::store(&table, &model));
        let size = disk_usage(&fs);
        assert_eq!(held(), (0, 0));

        let (snapshot, transaction, rows) = (db.snapshot(), db.begin(), table.iter());
        transaction.get(&table, rig::key(0)).unwrap();
        (0..10).for_each(|_| rig::store(&table, &rig::draw(&mut rng, 0..300)));
        let (views, bytes) = held();
        assert_eq!(views, 3);
        assert!(bytes >= model.values().map(|value| value.len() as u64).sum());
        assert!(disk_usage(&fs) <= size + MIB);
        assert!(rows.map(Result::unwrap).collect::<Model>() == model);

        drop((snapshot, transaction));
        assert_eq!(held(), (0, 0));
    }
}

#[test]
fn descending_keys_behind_ascending_ones_do_not_each_take_a_page() {
    for index in rig::indexes().filter(|index| index.is_ordered()) {
        for (ascending, len) in
            (14..=17).map(|count| (count, 1000)).chain((48..=56).map(|count| (count, 300)))
        {
            let db = rig::open(&rig::smallest(None), &SimFileSystem::new(0)).unwrap();
            let table = rig::table(&db, index);
            for number in (0..ascending).chain((ascending..256).rev()) {
                table.put(rig::key(number), vec![0; len]).unwrap();
            }
            let size = table.inspect().unwrap().page_bytes;
            assert!(
                size <= 3 * 256 * len as u64 + 64 * 1024,
                "{size} bytes after {ascending} ascending keys"
            );
        }
    }
}
