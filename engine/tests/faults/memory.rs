//! The DRAM budget holds on data twenty times its size. Each phase has a process to itself, whose
//! anonymous memory is sampled.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tercet::{Database, Durability, Index, Table};

use crate::child;
use crate::rig::{self, KIB, MIB};

const BUDGET: u64 = 3 * MIB;

const VALUE_LEN: usize = 1016;
const ROWS: u64 = 20 * BUDGET / KIB;

/// What a phase may take beyond the budget: for threads' stacks and the allocator's slack, and for the
/// buffers that have limits of their own.
fn allowance(index: Index) -> u64 {
    let buffers = match index {
        Index::Plush | Index::PlushRange => MIB,
        Index::Walsh => 3 * MIB,
        _ => 0,
    };
    2 * MIB + buffers
}

fn anonymous_memory() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * KIB
}

/// The most anonymous memory that the process is seen to gain during `work`.
fn peak_during(work: impl FnOnce() + Send) -> u64 {
    let before = anonymous_memory();
    std::thread::scope(|scope| {
        let (worker, mut peak) = (scope.spawn(work), before);
        while !worker.is_finished() {
            peak = anonymous_memory().max(peak);
            std::thread::sleep(Duration::from_millis(2));
        }
        peak - before
    })
}

/// Writes all rows, in runs that are scattered over the keys.
fn load(table: &Table) {
    for number in (0..ROWS).map(|step| (step / 256 * 77 * 256 + step % 256) % ROWS) {
        table.put(rig::key(number), [number as u8; VALUE_LEN]).unwrap();
    }
}

fn scan(table: &Table) {
    let is_right = |row: &(Vec<u8>, Vec<u8>)| row.1 == [row.0[7]; VALUE_LEN];
    assert_eq!(table.iter().map(Result::unwrap).filter(is_right).count() as u64, ROWS);
}

fn perform(phase: &str, dir: &str, index: Index) -> Option<Database> {
    let options = Database::builder().durability(Durability::Buffered);
    let replayed = Arc::new(AtomicU64::new(0));
    let progress = Arc::clone(&replayed);
    let small =
        options.clone().dram(BUDGET).on_recovery(move |done, _| progress.store(done, Relaxed));
    let peak = match phase {
        "load" => peak_during(|| {
            let db = small.pmem_size(2 * BUDGET).open(dir).unwrap();
            load(&rig::table(&db, index));
            scan(&rig::table(&db, index));
            rig::assert_sound(&db);
        }),
        // Pages that take more DRAM than the log has bytes keep a checkpoint from falling due.
        "die" => {
            let db = options.open(dir).unwrap();
            let ballast = db.table("ballast", Index::BTree).unwrap();
            ballast.with_durability(Durability::Unlogged).put("", vec![1; 24 << 20]).unwrap();
            db.checkpoint().unwrap();
            assert!(peak_during(|| load(&rig::table(&db, index))) > BUDGET + allowance(index));
            return Some(db);
        }
        _ => peak_during(|| {
            let db = small.open(dir).unwrap();
            assert!(replayed.load(Relaxed) >= ROWS);
            scan(&rig::table(&db, index));
        }),
    };
    println!("{phase} with {index}: at most {} KiB", peak / KIB);
    assert!(peak <= BUDGET + allowance(index));
    None
}

fn run_phases(phases: &[&str]) {
    child::serve(|orders| perform(orders[0], orders[1], orders[2].parse().unwrap()));
    let dirs: Vec<_> =
        Index::ALL.iter().map(|index| (index, tempfile::tempdir().unwrap())).collect();
    for phase in phases {
        child::run_all(
            dirs.iter().map(|(index, dir)| [phase, dir.path().to_str().unwrap(), index.name()]),
        );
    }
}

#[test]
fn the_budget_holds_while_loading_scanning_and_checking() {
    run_phases(&["load"]);
}

#[test]
fn the_budget_holds_while_a_log_twenty_times_its_size_is_replayed() {
    run_phases(&["die", "recover"]);
}
