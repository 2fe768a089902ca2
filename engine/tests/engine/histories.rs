//! Threads mix transactions, single-key calls and snapshots, and record what they saw. Some serial
//! order that respects real time must explain it all.
//!
//! Each value is its key's version number, and an absent key is at version zero. So the record tells
//! which operations must precede which, and a serial order exists if those demands have no cycle.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use tempfile::TempDir;
use tercet::{Database, Error, Index, Iter, PmemMode, Table};

use crate::rig;

const THREADS: usize = 5;
const OPERATIONS: usize = 3000;

/// All threads work on a window of this many keys in each table. It moves on, so new keys keep
/// appearing in ranges that others scan.
const WINDOW: u64 = 6;

/// A table's number and a key's.
type Key = (usize, u64);

#[derive(Default)]
struct Operation {
    /// The ticks of a global clock between which it ran.
    ticks: (usize, usize),
    reads: Vec<(Key, u64)>,
    writes: Vec<(Key, u64)>,
}

fn is_serializable(history: &[Operation]) -> bool {
    // The nodes are the operations, and then the ticks.
    let ticks = history.iter().map(|operation| operation.ticks.1 + 1).max().unwrap_or(0);
    let tick = |number| history.len() + number;
    let mut edges: Vec<_> = (1..ticks).map(|number| (tick(number - 1), tick(number))).collect();
    let mut writers = HashMap::new();
    for (node, operation) in history.iter().enumerate() {
        edges.extend([(tick(operation.ticks.0), node), (node, tick(operation.ticks.1))]);
        if operation.writes.iter().any(|&version| writers.insert(version, node).is_some()) {
            return false;
        }
    }
    for (node, operation) in history.iter().enumerate() {
        let overwritten = operation.writes.iter().map(|&(key, version)| (key, version - 1));
        for (key, version) in operation.reads.iter().copied().chain(overwritten) {
            match writers.get(&(key, version)) {
                Some(&writer) => edges.push((writer, node)),
                None if version > 0 => return false,
                None => {}
            }
            edges.extend(
                writers
                    .get(&(key, version + 1))
                    .filter(|&&next| next != node)
                    .map(|&next| (node, next)),
            );
        }
    }

    let (mut successors, mut waits_for) = (vec![Vec::new(); tick(ticks)], vec![0; tick(ticks)]);
    for (from, to) in edges {
        successors[from].push(to);
        waits_for[to] += 1;
    }
    let mut ready: Vec<_> = (0..waits_for.len()).filter(|&node| waits_for[node] == 0).collect();
    while let Some(node) = ready.pop() {
        for &next in &successors[node] {
            waits_for[next] -= 1;
            ready.extend((waits_for[next] == 0).then_some(next));
        }
    }
    waits_for.iter().all(|&count| count == 0)
}

/// Versions alternate between short and long values.
fn encode(version: u64) -> Vec<u8> {
    version.to_le_bytes().repeat(1 + version as usize % 2 * 100)
}

fn decode(value: Option<Vec<u8>>) -> u64 {
    value.map_or(0, |value| u64::from_le_bytes(value[..8].try_into().unwrap()))
}

struct Client<'a> {
    db: &'a Database,
    tables: &'a [Table],
    rng: Rng,
    /// The window's first key.
    window: u64,
    /// The key that only this thread writes, blindly, and its version.
    own: (Key, u64),
}

impl Client<'_> {
    /// A key of the window, or one of the threads' own keys, which come first.
    fn any_key(&mut self) -> Key {
        let number = if self.rng.u8(..4) == 0 {
            self.rng.u64(..THREADS as u64)
        } else {
            self.window + self.rng.u64(..WINDOW)
        };
        (self.rng.usize(..self.tables.len()), number)
    }

    /// Notes the versions that a scan shows of the window's keys, the absent ones too.
    fn scan<'r>(
        &self,
        table: usize,
        all: impl FnOnce(&Table) -> Iter<'r>,
        from: impl FnOnce(&Table, [u8; 8]) -> Iter<'r>,
    ) -> Vec<(Key, u64)> {
        let handle = &self.tables[table];
        let mut rows = rig::rows(if handle.index().is_ordered() {
            from(handle, self.window.to_be_bytes())
        } else {
            all(handle)
        });
        (self.window..self.window + WINDOW)
            .map(|key| ((table, key), decode(rows.remove(&key.to_be_bytes()[..]))))
            .collect()
    }

    fn operate(&mut self) -> Operation {
        let mut operation = Operation::default();
        let mut keys: Vec<_> = (0..self.rng.usize(1..5)).map(|_| self.any_key()).collect();
        keys.sort_unstable();
        keys.dedup();
        self.rng.shuffle(&mut keys);
        let (first, tables) = (keys[0], self.tables);
        let (table, key) = (&tables[first.0], first.1.to_be_bytes());
        match self.rng.u8(..20) {
            0..5 => operation.reads.push((first, decode(table.get(key).unwrap()))),
            5..8 => {
                self.own.1 += 1;
                tables[self.own.0.0].put(self.own.0.1.to_be_bytes(), encode(self.own.1)).unwrap();
                operation.writes.push(self.own);
            }
            8..11 if first.1 >= self.window => {
                let old = table.get(key).unwrap();
                let version = decode(old.clone()) + 1;
                match table.compare_and_swap(key, old.as_deref(), Some(&encode(version))).unwrap() {
                    Ok(()) => operation.writes.push((first, version)),
                    Err(found) => operation.reads.push((first, decode(found.current))),
                }
            }
            11 => {
                operation.reads = self.scan(first.0, Table::iter, |table, from| table.range(from..))
            }
            12..14 => {
                let snapshot = self.db.snapshot();
                for key in keys {
                    std::thread::yield_now();
                    operation.reads.push((
                        key,
                        decode(snapshot.get(&tables[key.0], key.1.to_be_bytes()).unwrap()),
                    ));
                }
                operation.reads.extend(self.scan(
                    first.0,
                    |table| snapshot.iter(table),
                    |table, from| snapshot.range(table, from..),
                ));
            }
            _ => self.transact(&keys, &mut operation),
        }
        operation
    }

    fn transact(&mut self, keys: &[Key], operation: &mut Operation) {
        let tx = self.db.begin();
        if self.rng.u8(..4) == 0 {
            let table = self.rng.usize(..self.tables.len());
            operation.reads =
                self.scan(table, |table| tx.iter(table), |table, from| tx.range(table, from..));
        }
        for &key in keys {
            let version = decode(tx.get(&self.tables[key.0], key.1.to_be_bytes()).unwrap());
            operation.reads.push((key, version));
            if key.1 >= self.window && self.rng.bool() {
                tx.put(&self.tables[key.0], key.1.to_be_bytes(), encode(version + 1)).unwrap();
                operation.writes.push((key, version + 1));
            }
            if self.rng.u8(..8) == 0 {
                std::thread::yield_now();
            }
        }
        // What a losing transaction has read must be consistent all the same.
        match tx.commit() {
            Err(Error::Conflict) => operation.writes.clear(),
            outcome => outcome.unwrap(),
        }
    }
}

#[test]
fn a_serial_order_explains_every_concurrent_history() {
    let mut rng = rig::rng();
    let dir = TempDir::new().unwrap();
    for (round, options) in
        [rig::tiny(Some(PmemMode::Emulated)), Database::builder()].into_iter().enumerate()
    {
        let db = &options.open(dir.path().join(round.to_string())).unwrap();
        let tables = &Index::ALL
            .iter()
            .map(|&index| db.table(index.name(), index).unwrap())
            .collect::<Vec<_>>();
        let clock = &AtomicUsize::new(0);
        let run = |thread: usize, rng| {
            let mut client = Client {
                db,
                tables,
                rng,
                window: 0,
                own: ((thread % tables.len(), thread as u64), 0),
            };
            let timed = |_| {
                let start = clock.fetch_add(1, SeqCst);
                client.window = THREADS as u64 + start as u64 / 200;
                let operation = client.operate();
                Operation { ticks: (start, clock.fetch_add(1, SeqCst)), ..operation }
            };
            // Commits that wait for the SSD are slow, and are long in flight.
            (0..OPERATIONS / (1 + 4 * round)).map(timed).collect::<Vec<_>>()
        };
        let history: Vec<_> = std::thread::scope(|scope| {
            let spawn = |thread| (thread, rng.fork());
            let threads: Vec<_> = (0..THREADS)
                .map(spawn)
                .map(|(thread, rng)| scope.spawn(move || run(thread, rng)))
                .collect();
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        assert!(history.iter().any(|operation| operation.writes.len() > 1));
        assert!(is_serializable(&history));
    }
}

#[test]
fn the_checker_rejects_write_skew_lost_updates_and_stale_reads() {
    let (x, y) = ((0, 0), (0, 1));
    let operation = |ticks, reads: &[_], writes: &[_]| Operation {
        ticks,
        reads: reads.to_vec(),
        writes: writes.to_vec(),
    };
    let first = || operation((0, 2), &[(x, 0)], &[(y, 1)]);
    assert!(is_serializable(&[first(), operation((1, 3), &[(y, 1)], &[(x, 1)])]));
    assert!(!is_serializable(&[first(), operation((1, 3), &[(y, 0)], &[(x, 1)])]));
    assert!(!is_serializable(&[first(), operation((1, 3), &[], &[(y, 1)])]));
    assert!(!is_serializable(&[first(), operation((3, 4), &[(y, 0)], &[])]));
    assert!(!is_serializable(&[first(), operation((1, 3), &[(y, 2)], &[])]));
}
