//! Typed tables: keys sort as Rust sorts them, and bytes of another type are an error.

use std::collections::BTreeMap;
use std::fmt::Debug;

use fastrand::Rng;
use tercet::typed::{Encode, Key, Serde};
use tercet::{Error, Index, Result};

use crate::rig::*;

/// Short strings from few letters, so that many are prefixes of others, and have zeros in them.
fn text(rng: &mut Rng) -> String {
    (0..rng.usize(..4)).map(|_| ['\0', '\u{1}', 'a', 'ÿ'][rng.usize(..4)]).collect()
}

fn assert_sorts<K>(mut draw: impl FnMut(&mut Rng) -> K)
where
    K: Key<Item = K> + Encode<K> + Ord + Clone + Debug,
{
    let ((db, _dir), mut rng) = (database(), rng());
    let table = db.table("table", Index::BTree).unwrap().typed::<K, K>();
    let model: BTreeMap<_, _> = (0..500).map(|_| (draw(&mut rng), draw(&mut rng))).collect();
    model.iter().for_each(|(key, value)| table.put(key, value).unwrap());
    assert!(table.iter().map(Result::unwrap).eq(model.clone()));
    for _ in 0..50 {
        let mut ends = [draw(&mut rng), draw(&mut rng)];
        ends.sort();
        let [low, high] = ends;
        assert_eq!(table.get(&low).unwrap().as_ref(), model.get(&low));
        let expected = model.range(low.clone()..=high.clone()).map(|(key, _)| key.clone());
        assert!(table.range(low..=high).rev().map(|row| row.unwrap().0).eq(expected.rev()));
    }
}

#[test]
fn keys_sort_as_their_types_do() {
    assert_sorts(|rng| rng.u64(..) >> rng.u32(..64));
    assert_sorts(|rng| rng.i8(..));
    assert_sorts(|rng| rng.i128(..) >> rng.u32(..128));
    assert_sorts(text);
    assert_sorts(|rng| (text(rng), rng.i16(-2..2), text(rng)));
    assert_sorts(|rng| {
        ((rng.bool(), text(rng).into_bytes()), [rng.u8(..2); 3], (), text(rng), rng.u8(..))
    });
}

#[test]
fn the_encodings_are_those_of_the_format() {
    let (db, _dir) = database();
    let table = db.table("table", Index::BTree).unwrap();
    let typed = table.clone().typed::<(String, i16, bool, String), Serde<(u32, String)>>();
    typed.put(&("a\0", -2, true, "z\0"), &(300, "hi".into())).unwrap();
    let row = (b"a\0\x01\0\0\x7f\xfe\x01z\0".to_vec(), b"\xac\x02\x02hi".to_vec());
    assert_eq!(typed.encode_row(&("a\0", -2, true, "z\0"), &(300, "hi".into())).unwrap(), row);
    assert_eq!(rows(table.iter()), Model::from([row]));
}

#[test]
fn a_prefix_is_whole_fields_and_transactions_see_their_own_writes() {
    let (db, _dir) = database();
    let table = db.table("table", Index::BTree).unwrap().typed::<(String, u8, u8), ()>();
    for key in [("a", 1, 1), ("a", 255, 2), ("a\0", 1, 3), ("ab", 1, 4)] {
        table.put(&key, &()).unwrap();
    }
    let lasts = |rows: tercet::typed::TypedIter<'_, (String, u8, u8), ()>| {
        rows.map(|row| row.unwrap().0.2).collect::<Vec<_>>()
    };
    let (snapshot, tx) = (db.snapshot(), db.begin());
    table
        .put_in(&tx, &("a", 255, 5), &())
        .and_then(|()| table.delete_in(&tx, &("a", 1, 1)))
        .unwrap();
    assert_eq!(lasts(table.prefix_in(&tx, &("a",))), [2, 5]);
    assert_eq!(table.get_in(&tx, &("a", 1, 1)).unwrap(), None);
    tx.commit().and_then(|()| table.delete(&("ab", 1, 4))).unwrap();
    assert_eq!(lasts(table.prefix(&("a", 255))), [2, 5]);
    assert_eq!(lasts(table.iter()), [2, 5, 3]);
    assert_eq!(lasts(table.iter_in(&snapshot)), [1, 2, 3, 4]);
    assert_eq!(lasts(table.range_in(&snapshot, ("a", 2, 0)..)), [2, 3, 4]);
}

#[test]
fn bytes_of_another_type_are_an_error_that_names_table_and_type() {
    let (db, _dir) = database();
    let table = db.table("mixed", Index::BTree).unwrap();
    table.put_many([(&b"abc"[..], &b"\xff"[..]), (b"abcd", b"text"), (b"abcde", b"")]).unwrap();
    let rows: Vec<_> = table.clone().typed::<u32, String>().iter().collect();
    assert!(matches!(rows[..], [Err(Error::Encoding { .. }), Ok(_), Err(Error::Encoding { .. })]));
    let message = problem(table.clone().typed::<String, u64>().get("abcd"));
    assert_eq!(message, "table \"mixed\" has a key or value that is no u64: it ends too early");
    assert!(table.clone().typed::<String, String>().get("abc").is_err());
    assert!(table.typed::<String, Serde<Vec<u64>>>().get("abcd").is_err());
}
