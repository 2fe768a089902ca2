//! Values through serde come back as they were written, or are refused by the write.

use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};
use std::fmt::Debug;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tercet::typed::{Cbor, Encode, Encoding, Position, Serde};
use tercet::{Error, Index};

use crate::rig::*;

/// What is read after `item` has been put; or the message of a refusal, which must have stored nothing.
fn round_trip<E: Encode<T> + Encoding<Item = T>, T>(item: &T) -> Result<T, String> {
    let (db, _dir) = database();
    let table = db.table("table", Index::BTree).unwrap().typed::<u8, E>();
    let Err(error) = table.put(&0, item) else { return Ok(table.get(&0).unwrap().unwrap()) };
    assert!(matches!(error, Error::Encoding { .. }), "{error}");
    assert!(db.transact(|tx| table.put_in(tx, &0, item)).is_err());
    assert!(table.encode_row(&0, item).is_err() && table.iter().next().is_none());
    Err(error.to_string())
}

#[track_caller]
fn assert_kept<E: Encode<T> + Encoding<Item = T>, T: PartialEq + Debug>(item: T) {
    assert_eq!(round_trip::<E, T>(&item), Ok(item));
}

#[track_caller]
fn assert_refused<E: Encode<T> + Encoding<Item = T>, T: Debug>(item: T, cause: &str) {
    let message = round_trip::<E, T>(&item).unwrap_err();
    assert!(message.contains(cause), "{message}");
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    New,
    #[serde(skip)]
    Busy,
    Done,
    Failed,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    Empty,
    Circle { radius: f64, state: State },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", content = "body")]
enum Adjacent {
    Pair(u8, String),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Count(u32),
    Age(u32),
    Wide(u64),
    Name(String),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Sparse {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    first: Option<u8>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    rest: Vec<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    id: u32,
    #[serde(flatten)]
    others: HashMap<String, String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Cached {
    id: u32,
    #[serde(skip)]
    cache: u32,
}

/// A value with much of what serde can describe.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Plain {
    numbers: (u128, i128, i8, f32, f64),
    by_pair: HashMap<(u8, bool), char>,
    sets: Vec<HashSet<String>>,
    nested: Option<Result<Box<Plain>, ()>>,
}

fn plain(depth: usize) -> Plain {
    Plain {
        numbers: (u128::MAX, i128::MIN, -1, 0.1, f64::NEG_INFINITY),
        by_pair: (0..40).map(|number| ((number, number % 3 == 0), 'ÿ')).collect(),
        sets: vec![HashSet::new(), (0..40).map(|number| "x".repeat(200 * number)).collect()],
        nested: depth.checked_sub(1).map(|depth| Ok(Box::new(plain(depth)))),
    }
}

fn flat(name: &str) -> Flat {
    Flat { id: 1, others: [(name.into(), "value".into()), ("more".into(), "".into())].into() }
}

#[test]
fn serde_keeps_plain_values_in_whatever_order_their_collections_come_back() {
    assert_kept::<Serde<_>, _>(plain(2));
    assert_kept::<Serde<_>, _>(State::New);
    assert_kept::<Serde<_>, _>([None, Some(None), Some(Some(()))]);
    assert_kept::<Serde<_>, _>(Sparse { first: Some(1), rest: vec![2] });
    assert_kept::<(Serde<_>, String), _>((vec![1, 2], String::from("after")));
    assert!(round_trip::<Serde<_>, _>(&f64::NAN).unwrap().is_nan());
    let heap = round_trip::<Serde<_>, _>(&BinaryHeap::from_iter(0..50)).unwrap();
    assert!(heap.into_sorted_vec().into_iter().eq(0..50));
    let cached = round_trip::<Serde<_>, _>(&Cached { id: 1, cache: 2 });
    assert_eq!(cached, Ok(Cached { id: 1, cache: 0 }));
}

#[test]
fn serde_keeps_a_value_that_is_written_differently_each_time() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(from = "(u64, u64)", into = "(u64, u64)")]
    struct Masked(u64);

    impl From<Masked> for (u64, u64) {
        fn from(Masked(number): Masked) -> Self {
            let mask = fastrand::u64(..);
            (mask, number ^ mask)
        }
    }

    impl From<(u64, u64)> for Masked {
        fn from((mask, masked): (u64, u64)) -> Self {
            Self(mask ^ masked)
        }
    }

    assert_kept::<Serde<_>, _>(Masked(7));
}

#[test]
fn serde_refuses_what_would_come_back_as_another_value() {
    assert_refused::<Serde<_>, _>(State::Done, "another value");
    assert_refused::<Serde<_>, _>(BTreeMap::from([(1, vec![Some(State::Done)])]), "another value");
    // The bytes 1, 5, 2, 1, 0, 0 are also those of `first: Some(5), rest: vec![1, 0]` and an empty list.
    let shifted = (Sparse { first: None, rest: vec![5] }, vec![Some(0_u8), None]);
    assert_refused::<Serde<_>, _>(shifted, "another value");
}

#[test]
fn serde_refuses_what_could_not_be_read() {
    assert_refused::<Serde<_>, _>(State::Busy, "State::Busy cannot be serialized");
    assert_refused::<Serde<_>, _>(State::Failed, "Cbor");
    assert_refused::<Serde<_>, _>(serde_json::json!({"a": [1, null]}), "Cbor");
    assert_refused::<Serde<_>, _>(Tagged::Empty, "Cbor");
    assert_refused::<Serde<_>, _>(Untagged::Count(1), "Cbor");
    assert_refused::<Serde<_>, _>(Sparse { first: None, rest: vec![] }, "Cbor");
    assert_refused::<Serde<_>, _>(flat("name"), "Cbor");
}

#[test]
fn serde_reads_what_was_stored_without_a_check() {
    let (db, _dir) = database();
    let table = db.table("table", Index::BTree).unwrap();
    table.put("key", b"\x02\x00\x01\x01\x09\x01\x03").unwrap();
    let stored = table.typed::<String, Serde<(Vec<State>, Sparse)>>().get("key").unwrap();
    let sparse = Sparse { first: Some(9), rest: vec![3] };
    assert_eq!(stored, Some((vec![State::New, State::Done], sparse)));
}

/// Arrays nested `depth` deep.
fn nest(depth: usize) -> Value {
    (0..depth).fold(Value::Null, |inner, _| Value::Array(vec![inner]))
}

fn draw_json(rng: &mut Rng, depth: usize) -> Value {
    let len = if depth == 0 { 0 } else { rng.usize(..4) };
    match rng.u8(..8) {
        0 => Value::Null,
        1 => rng.bool().into(),
        2 => (rng.u64(..) >> rng.u32(..64)).into(),
        3 => (rng.i64(..) >> rng.u32(..64)).into(),
        4 => [f64::from_bits(rng.u64(..)), 1.0, -0.0][rng.usize(..3)].into(),
        5 => "é".repeat(rng.usize(..5000)).into(),
        6 => (0..len).map(|_| draw_json(rng, depth - 1)).collect(),
        _ => (0..len).map(|_| ("k".repeat(rng.usize(..5000)), draw_json(rng, depth - 1))).collect(),
    }
}

#[test]
fn cbor_keeps_what_serde_refuses() {
    assert_kept::<Cbor<_>, _>([State::New, State::Done, State::Failed]);
    assert_kept::<Cbor<_>, _>([Tagged::Empty, Tagged::Circle { radius: 0.5, state: State::Done }]);
    assert_kept::<Cbor<_>, _>(Adjacent::Pair(1, "one".into()));
    assert_kept::<Cbor<_>, _>([
        Untagged::Count(1),
        Untagged::Wide(1 << 40),
        Untagged::Name("".into()),
    ]);
    assert_kept::<Cbor<_>, _>([
        Sparse { first: None, rest: vec![5] },
        Sparse { first: None, rest: vec![] },
    ]);
    assert_kept::<Cbor<_>, _>(flat("name"));
    assert_kept::<Cbor<_>, _>(nest(256));
    let mut rng = rng();
    assert_kept::<Cbor<_>, _>(Vec::from_iter((0..300).map(|_| draw_json(&mut rng, 4))));
}

#[test]
fn cbor_keeps_wide_integers_keys_of_any_type_and_nan() {
    assert_kept::<Cbor<_>, _>(plain(2));
    assert_kept::<Cbor<_>, _>(Cached { id: 1, cache: 0 });
    assert_kept::<(Cbor<_>, String), _>((Some(vec![1, 2]), String::from("after")));
    let odd = [f64::NAN, -f64::NAN, f64::from_bits(f64::NAN.to_bits() | 1), -0.0];
    assert_eq!(round_trip::<Cbor<_>, _>(&odd).unwrap().map(f64::to_bits), odd.map(f64::to_bits));
}

#[test]
fn cbor_refuses_what_would_not_come_back() {
    assert_refused::<Cbor<_>, _>(Some(None::<u8>), "another value");
    assert_refused::<Cbor<_>, _>(Some(()), "another value");
    assert_refused::<Cbor<_>, _>(Some(Value::Null), "another value");
    assert_refused::<Cbor<_>, _>((f64::NAN, Some(None::<u8>)), "another value");
    assert_refused::<Cbor<_>, _>((f64::NAN, Untagged::Wide(1)), "another value");
    assert_refused::<Cbor<_>, _>(Untagged::Age(1), "another value");
    assert_refused::<Cbor<_>, _>(Cached { id: 1, cache: 2 }, "another value");
    assert_refused::<Cbor<_>, _>(State::Busy, "State::Busy cannot be serialized");
    assert_refused::<Cbor<_>, _>(flat("id"), "could not be read back");
    assert_refused::<Cbor<_>, _>(nest(257), "nested too deeply");
    assert_refused::<Cbor<_>, _>(nest(2000), "nested too deeply");

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Buffered {
        Wide { number: u128 },
    }
    assert_refused::<Cbor<_>, _>(Buffered::Wide { number: u128::MAX }, "could not be read back");
}

#[test]
fn cbor_stores_standard_bytes_and_reads_them_into_a_struct_that_has_grown() {
    let (db, _dir) = database();
    let table = db.table("table", Index::BTree).unwrap();
    let old = BTreeMap::from([(String::from("first"), 9_u8)]);
    table.clone().typed::<String, Cbor<_>>().put("key", &old).unwrap();
    assert_eq!(table.get("key").unwrap().unwrap(), b"\xd9\xd9\xf7\xa1\x65first\x09");
    let grown = table.typed::<String, Cbor<Sparse>>().get("key").unwrap();
    assert_eq!(grown, Some(Sparse { first: Some(9), rest: vec![] }));
}

#[test]
fn cbor_gives_an_error_for_bytes_that_it_has_not_written() {
    let decode = |mut bytes: &[u8]| Cbor::<Value>::decode(&mut bytes, Position::Last);
    let problem = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
    let marked = |bytes: &[u8]| [b"\xd9\xd9\xf7", bytes].concat();
    assert_eq!(problem(b"\x20"), "it was not written as Cbor");
    assert_eq!(problem(&marked(&[0x81; 100_000])), "it is nested too deeply");
    for kind in [0x7b, 0x9b, 0xbb] {
        let endless = marked(&[kind, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff]);
        assert_eq!(problem(&endless), "it ends too early");
    }
    let mut rng = rng();
    let mut noise = || marked(&Vec::from_iter((0..rng.usize(..12)).map(|_| rng.u8(..))));
    let errors = (0..20_000).filter(|_| decode(&noise()).is_err()).count();
    assert!((1..20_000).contains(&errors));
}
