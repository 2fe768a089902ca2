//! How long opening takes: after a clean close, against the size of the data; and after a crash,
//! against the speed at which the log was written.
//!
//! `cargo bench -p tercet-bench --bench restart [-- open|replay]`

use std::error::Error;
use std::process::Command;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tercet::{Builder, Database, Durability, Index, PmemMode};

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const MIB: u64 = 1 << 20;

/// A shorter log says nothing of the rate of replay.
const LEAST_COMMITS: u64 = 5000;

/// A stream of single puts, which a child process makes before it dies.
struct Writes {
    name: &'static str,
    index: Index,
    threads: u64,
    puts: u64,
    value_len: usize,
    dram: u64,
}

const WRITES: [Writes; 3] = [
    Writes {
        name: "B+-tree in DRAM",
        index: Index::BTree,
        threads: 2,
        puts: 3_000_000,
        value_len: 8,
        dram: 1024 * MIB,
    },
    Writes {
        name: "Plush in DRAM",
        index: Index::Plush,
        threads: 2,
        puts: 3_000_000,
        value_len: 8,
        dram: 1024 * MIB,
    },
    Writes {
        name: "B+-tree on SSD",
        index: Index::BTree,
        threads: 16,
        puts: 200_000,
        value_len: 1000,
        dram: 32 * MIB,
    },
];

fn main() -> Result {
    if let [_, flag, case, dir] = &std::env::args().collect::<Vec<_>>()[..]
        && flag == "write"
    {
        return write_and_die(&WRITES[case.parse::<usize>()?], dir);
    }
    let is_wanted =
        |part| !std::env::args().any(|arg| ["open", "replay"].contains(&&*arg) && arg != part);
    if is_wanted("open") {
        clean_opens("no PMem", &Database::builder())?;
        clean_opens(
            "256 MiB of emulated PMem",
            &Database::builder().pmem_size(256 * MIB).pmem_mode(PmemMode::Emulated),
        )?;
    }
    (0..WRITES.len()).filter(|_| is_wanted("replay")).try_for_each(replay)
}

fn scratch() -> Result<TempDir> {
    Ok(TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?)
}

fn clean_opens(name: &str, options: &Builder) -> Result {
    let load = |records: u64| -> Result<TempDir> {
        let dir = scratch()?;
        let table = options
            .clone()
            .durability(Durability::Unlogged)
            .open(&dir)?
            .table("table", Index::BTree)?;
        (0..records).try_for_each(|record| table.put(record.to_be_bytes(), [1; 1000]))?;
        Ok(dir)
    };
    let (dirs, mut times) = ([load(400_000)?, load(4_000_000)?], [Vec::new(), Vec::new()]);
    for _ in 0..21 {
        for (dir, times) in dirs.iter().zip(&mut times) {
            let start = Instant::now();
            let db = options.open(dir)?;
            assert!(db.open_table("table")?.get(12_345_u64.to_be_bytes())?.is_some());
            times.push(start.elapsed());
        }
    }
    let [small, large] = times.map(|mut times| *times.select_nth_unstable(10).1);
    println!(
        "Clean open and one get, {name}: {small:.1?} with 0.4 GB, {large:.1?} with 4 GB ({:.2} times)",
        large.div_duration_f64(small)
    );
    Ok(())
}

impl Writes {
    fn options(&self) -> Builder {
        Database::builder().dram(self.dram).durability(Durability::Buffered)
    }
}

/// Prints the time at each thousandth put, so that the rate of the log's last part can be told.
fn write_and_die(writes: &Writes, dir: &str) -> Result {
    let table = &writes.options().open(dir)?.table("table", writes.index)?;
    let (start, value) = (Instant::now(), &vec![1; writes.value_len]);
    let write = |thread: u64| {
        (thread..writes.puts).step_by(writes.threads as usize).try_for_each(|put| {
            if put % (1000 * writes.threads) == thread {
                println!("{}", start.elapsed().as_secs_f64());
            }
            table.put(put.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes(), value)
        })
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..writes.threads).map(|thread| scope.spawn(move || write(thread))).collect();
        threads.into_iter().try_for_each(|thread| {
            thread.join().map_err(|_| "a thread panicked")?.map_err(Into::into)
        }) as Result
    })?;
    println!("{}", start.elapsed().as_secs_f64());
    // Without dropping the database, so that nothing is closed.
    std::process::exit(0)
}

fn replay(case: usize) -> Result {
    for _ in 0..10 {
        if try_replay(case)? {
            return Ok(());
        }
    }
    Err(format!("{}: no run left {LEAST_COMMITS} commits in the log", WRITES[case].name).into())
}

/// Reports nothing, and gives `false`, if a checkpoint came shortly before the writer died.
fn try_replay(case: usize) -> Result<bool> {
    let (writes, dir) = (&WRITES[case], scratch()?);
    let child = Command::new(std::env::current_exe()?)
        .args(["write", &case.to_string()])
        .arg(dir.path())
        .output()?;
    let marks = String::from_utf8(child.stdout)?
        .lines()
        .map(str::parse)
        .collect::<std::result::Result<Vec<f64>, _>>()?;

    let (start, replayed) = (Instant::now(), Arc::new(OnceLock::<(u64, Duration)>::new()));
    let listener = Arc::clone(&replayed);
    let options = writes.options().on_recovery(move |done, total| {
        _ = (done == total).then(|| listener.set((total, start.elapsed())))
    });
    let db = options.open(&dir)?;
    let opening = start.elapsed();
    assert_eq!(db.open_table("table")?.iter().count() as u64, writes.puts);
    let Some(&(commits @ LEAST_COMMITS.., replaying)) = replayed.get() else { return Ok(false) };

    let last = marks.len() - 1;
    let writing =
        Duration::from_secs_f64(marks[last] - marks[last.saturating_sub(commits as usize / 1000)]);
    println!(
        "{}: the last {commits} commits took {writing:.2?} on {} threads, and {replaying:.2?} to replay; open after {opening:.2?}",
        writes.name, writes.threads
    );
    Ok(true)
}
