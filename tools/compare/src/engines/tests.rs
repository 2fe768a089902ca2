//! Every adapter against the drivers' stores in memory.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::thread;

use fastrand::Rng;
use tercet_tpcc::{
    Control, Direction, Reader, Scale, Scan, Table, Until, Verdict, Workers, Writer,
};
use tercet_ycsb::{Client, Get, MemoryStore, Part, Put, Store};

use super::Engine::*;
use super::*;

const SEED: u64 = 7;

/// Runs `task` on each engine that is built, with a database that a load has left empty.
fn on_each<T: Task<Output = ()>>(engines: &[Engine], set: DataSet, task: impl Fn(Engine) -> T) {
    for &engine in engines.iter().filter(|engine| engine.is_built()) {
        println!("{engine}, seed {SEED}");
        let (dir, data) = (tempfile::tempdir().unwrap(), Data { set, scale: 0.001 });
        let setup = |durability| {
            let (dir, memory) = (dir.path().into(), data.memory());
            Setup { engine, dir, data, memory, durability, writes: true }
        };
        open_for(&setup(Durability::Loading), Settle).unwrap();
        open_for(&setup(Durability::Buffered), task(engine)).unwrap();
    }
}

struct Settle;

impl Task for Settle {
    type Output = ();

    fn ycsb(self, _: &impl Store, engine: &impl Upkeep) -> Result<()> {
        engine.settle()
    }

    fn tpcc(self, _: &impl tercet_tpcc::Store, engine: &impl Upkeep) -> Result<()> {
        engine.settle()
    }
}

struct AgainstModel(Engine);

impl Task for AgainstModel {
    type Output = ();

    fn ycsb(self, store: &impl Store, _: &impl Upkeep) -> Result<()> {
        let scans = self.0.index().is_none_or(::tercet::Index::is_ordered);
        assert_eq!(transcript(store, scans), transcript(&MemoryStore::default(), scans));
        modifications_are_atomic(store);
        Ok(())
    }

    fn tpcc(self, store: &impl tercet_tpcc::Store, _: &impl Upkeep) -> Result<()> {
        let control = Control::default();
        tercet_tpcc::load(
            store,
            Scale::new(1)?.reduced(100)?,
            Workers::new(2)?.seeded(SEED),
            &control,
        )?;
        let workers = Workers::new(4)?.seeded(SEED);
        let report = tercet_tpcc::run(store, Until::Transactions(1000), workers, &control)?;
        assert_eq!((report.completed(), report.first_failure()), (1000, None));
        let findings = tercet_tpcc::check(store, &control)?;
        assert!(findings.passed(), "{findings}");
        ranges_and_rollbacks_follow_a_model(store)
    }
}

/// All that random calls return. Two clients take turns, so each must see the other's writes.
fn transcript(store: &impl Store, scans: bool) -> Vec<String> {
    let rng = &mut Rng::with_seed(SEED);
    let seeds: Vec<_> = (0..2000).map(|_| rng.u64(..)).collect();
    // A client belongs to its thread.
    thread::scope(|scope| {
        let clients = [(); 2].map(|()| {
            let ((ask, asked), (answer, answered)) =
                (std::sync::mpsc::channel(), std::sync::mpsc::channel());
            scope.spawn(move || {
                let mut client = store.client().ok().unwrap();
                for seed in asked {
                    answer.send(call(&mut client, &mut Rng::with_seed(seed), scans)).unwrap();
                }
            });
            (ask, answered)
        });
        let turn = |seed: u64| {
            let (ask, answered) = &clients[seed as usize % 2];
            ask.send(seed).unwrap();
            answered.recv().unwrap()
        };
        seeds.into_iter().map(turn).collect()
    })
}

fn call(client: &mut impl Client, rng: &mut Rng, scans: bool) -> String {
    let mut key = || format!("key{:02}", rng.u8(..40)).into_bytes();
    let keys = [key(), key(), key()];
    let (key, value) = (&keys[0], vec![rng.u8(..); rng.usize(8..20)]);
    let part = Part::Range { offset: rng.usize(..10), len: rng.usize(..10) };
    let mut seen = Vec::new();
    let result = match rng.u8(..8) {
        0 => client.put(key, &value).map(|()| true),
        1 => client.delete(key).map(|()| true),
        2 => client.patch(key, rng.usize(..12), &value[..4]),
        3 => client.modify(key, |old| old.push(1)),
        4 => {
            let puts = keys.clone().map(|key| Put { key, value: value.clone() });
            client.put_many(&puts).map(|()| true)
        }
        5 => {
            let gets = keys.clone().map(|key| Get { key, part });
            let read =
                client.read_many(&gets, |at, bytes| seen.push((vec![at as u8], bytes.to_vec())));
            seen.sort();
            read.map(|()| true)
        }
        6 if scans => {
            let keep = |key: &[u8], value: &[u8]| seen.push((key.to_vec(), value.to_vec()));
            client.scan(key, rng.usize(1..8), keep).map(|()| true)
        }
        _ => client.read(key, part, |bytes| seen.push((key.clone(), bytes.to_vec()))),
    };
    format!("{:?} {seen:?}", result.ok())
}

fn modifications_are_atomic(store: &impl Store) {
    assert!(store.client().is_ok_and(|mut client| client.put(b"count", &[0; 8]).is_ok()));
    let increment = |value: &mut Vec<u8>| {
        *value = (u64::from_le_bytes(value[..].try_into().unwrap()) + 1).to_le_bytes().into();
        thread::yield_now();
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut client = store.client().ok().unwrap();
                (0..50)
                    .for_each(|_| assert_eq!(client.modify(b"count", increment).ok(), Some(true)));
            });
        }
    });
    let (mut client, mut count) = (store.client().ok().unwrap(), Vec::new());
    assert!(client.read(b"count", Part::Whole, |bytes| count = bytes.to_vec()).is_ok());
    assert_eq!(count, 200_u64.to_le_bytes());
}

fn ranges_and_rollbacks_follow_a_model(store: &impl tercet_tpcc::Store) -> Result<()> {
    let (rng, table, mut model) = (&mut Rng::with_seed(SEED), Table::OrderLine, BTreeMap::new());
    // Beyond the keys of the one warehouse.
    let key = |n: u8| [0xff, 0xff, 0, 0, 0, 0, 0, n];
    for step in 0..=u8::MAX {
        let (put, deleted, commits) =
            (rng.u8(..16), rng.u8(16..32) - step % 2 * 16, rng.u8(..4) > 0);
        let (low, len, limit, backward) = (rng.u8(..16), rng.u8(..8), rng.usize(1..6), rng.bool());
        let (low, high) = (key(low), key(low + len));
        let mut expected: Vec<(u8, u8)> =
            model.range(low[7]..=high[7]).map(|(k, v)| (*k, *v)).collect();
        if backward {
            expected.reverse();
        }
        expected.truncate(limit);
        let direction = if backward { Direction::Backward } else { Direction::Forward };
        let scan = Scan { low: &low, high: &high, direction, expected: limit };

        assert_eq!(store.view(|snapshot| scanned(snapshot, table, scan))??, expected);
        store.transact(|transaction| {
            assert_eq!(scanned(transaction, table, scan)?, expected);
            assert_eq!(
                transaction.get(table, &key(put), |value| value[0])?,
                model.get(&put).copied()
            );
            transaction.put(table, &key(put), &[step])?;
            if deleted != put {
                transaction.delete(table, &key(deleted))?;
            }
            Ok(if commits { Verdict::Commit } else { Verdict::RollBack })
        })?;
        if commits {
            model.remove(&deleted);
            model.insert(put, step);
        }
    }
    Ok(())
}

/// The last byte of each key and value, of as many rows as the scan expects.
fn scanned<R: Reader>(reader: &R, table: Table, scan: Scan<'_>) -> Result<Vec<(u8, u8)>, R::Error> {
    let mut rows = Vec::new();
    reader.scan(table, scan, |key, value| {
        rows.push((key[7], value[0]));
        if rows.len() < scan.expected { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(rows)
}

#[test]
fn ycsb_adapters_answer_as_the_model_does() {
    on_each(
        &[Btree, Plush, Dash, Sptree, Lmdb, Rocksdb, Redb, Fjall, BfTree],
        DataSet::Small,
        AgainstModel,
    );
}

#[test]
fn tpcc_adapters_stay_consistent_under_conflicts() {
    on_each(&[Btree, Plush, Lmdb, Rocksdb, Redb, Fjall], DataSet::Tpcc, AgainstModel);
}
