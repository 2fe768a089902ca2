//! A child process writes from several threads and is killed. No acknowledged write may be lost.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use fastrand::Rng;
use tempfile::TempDir;
use tercet::{Database, Durability, Index};

use crate::rig::{self, Model};

const THREADS: u64 = 4;
const KEYS_PER_THREAD: u64 = 1500;
const ORDERS: &str = "TERCET_KILL_ORDERS";

/// Write `number` of a thread in a round: a key of that thread's, and its value or none.
fn write(index: Index, seed: u64, thread: u64, number: u64) -> (Vec<u8>, Option<Vec<u8>>) {
    let mut rng =
        Rng::with_seed(seed ^ (number * THREADS + thread).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    (
        rig::key(index, rng.u64(..KEYS_PER_THREAD) * THREADS + thread),
        (rng.u8(..8) > 0).then(|| rig::value(&mut rng)),
    )
}

fn write_until_killed(orders: &str) {
    let [dir, index, tier, seed] = orders.split('\n').collect::<Vec<_>>()[..] else {
        panic!("{orders}")
    };
    let (index, seed) = (index.parse().unwrap(), seed.parse().unwrap());
    println!("\nopening");
    let db = rig::tiny(rig::TIERS[tier.parse::<usize>().unwrap()]).open(dir).unwrap();
    let table = db.table("table", index).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..THREADS {
            let table = table.with_durability(if thread == 0 {
                Durability::Sync
            } else {
                Durability::Buffered
            });
            scope.spawn(move || {
                for number in 0.. {
                    match write(index, seed, thread, number) {
                        (key, Some(value)) => table.put(key, value).unwrap(),
                        (key, None) => table.delete(key).unwrap(),
                    }
                    println!("done {thread}");
                }
            });
        }
    });
}

/// Kills a child after it has printed `lines` lines, and gives how many writes each thread acknowledged.
fn run_and_kill(orders: &str, lines: usize) -> [u64; THREADS as usize] {
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "kill::a_killed_process_loses_no_acknowledged_write", "--nocapture"])
        .env(ORDERS, orders)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let output = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut done = [0; THREADS as usize];
    for (count, line) in output.skip_while(|line| line != "opening").enumerate() {
        line.strip_prefix("done ").inspect(|thread| done[thread.parse::<usize>().unwrap()] += 1);
        if count == lines {
            child.kill().unwrap();
        }
    }
    assert_eq!(child.wait().unwrap().code(), None, "the child ended by itself");
    done
}

#[test]
fn a_killed_process_loses_no_acknowledged_write() {
    if let Ok(orders) = std::env::var(ORDERS) {
        return write_until_killed(&orders);
    }
    rig::for_each_index(|index, rng| {
        (0..rig::TIERS.len()).for_each(|tier| survive_kills(index, tier, rng))
    });
}

fn survive_kills(index: Index, tier: usize, rng: &mut Rng) {
    let (dir, mut model) = (TempDir::new().unwrap(), Model::new());
    // The first kill falls into the database's creation.
    for lines in [0, rng.usize(..6000), rng.usize(..6000), rng.usize(..300)] {
        let seed = rng.u64(..);
        let done =
            run_and_kill(&format!("{}\n{index}\n{tier}\n{seed}", dir.path().display()), lines);
        let db = Database::builder().dram(4 * rig::MIB).open(&dir).unwrap();
        let stored = rig::rows(db.table("table", index).unwrap().iter());
        for (thread, done) in (0..).zip(done) {
            // The write after the last acknowledged one may be there or not.
            let (key, value) = write(index, seed, thread, done);
            for number in 0..done + u64::from(stored.get(&key) == value.as_ref()) {
                match write(index, seed, thread, number) {
                    (key, Some(value)) => model.insert(key, value),
                    (key, None) => model.remove(&key),
                };
            }
        }
        assert!(stored == model, "{index} on tier {tier}, after {done:?} writes");
    }
}
