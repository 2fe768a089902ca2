//! Commits against each other, a checkpoint's cut and views, under schedules that `shuttle` chooses.
//! Each schedule takes the next index, with the log on SSD or on PMem in turn.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tercet::{Database, Durability, Index, PmemMode, Table};
use tercet_device::sim::{SimFileSystem, explore};

use crate::rig::{self, MIB};

const A: [u8; 8] = *b"first   ";
const B: [u8; 8] = *b"second  ";
const C: [u8; 8] = *b"third   ";

/// Two keys hold one number, which transactions count up. A third is counted up by single calls.
struct Race {
    fs: SimFileSystem,
    db: Database,
    table: Table,
    /// What a power cut left at some moment, and how many commits had returned before.
    cut: std::sync::Mutex<Option<(SimFileSystem, [u64; 2])>>,
    done: [AtomicU64; 2],
}

/// Values change their length, so that hash indexes move them between records and payloads.
fn value(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat([1, 20, 1, 3000][number as usize % 4])
}

fn number(read: tercet::Result<Option<Vec<u8>>>) -> u64 {
    let Some(bytes) = read.unwrap() else { return 0 };
    let number = u64::from_le_bytes(bytes[..8].try_into().unwrap());
    assert!(bytes == value(number), "a value is torn");
    number
}

impl Race {
    fn on(fs: SimFileSystem) -> Self {
        let options = Database::builder().dram(2 * MIB).log_size(MIB).durability(Durability::Sync);
        let db = options.simulated(&fs, false).open("/db").unwrap();
        Self {
            table: db.open_table("table").unwrap(),
            fs,
            db,
            cut: None.into(),
            done: Default::default(),
        }
    }

    fn new() -> Self {
        static FILES: LazyLock<Vec<SimFileSystem>> = LazyLock::new(|| {
            let create = |(index, pmem)| {
                let (fs, options) = (SimFileSystem::new(1), rig::tiny(pmem));
                let options = if pmem.is_some() { options.pmem_size(2 * MIB) } else { options };
                let db = options.simulated(&fs, false).open("/db").unwrap();
                db.table("table", index).and_then(|_| db.close()).unwrap();
                fs
            };
            let tiers = |&index| [(index, None), (index, Some(PmemMode::Emulated))];
            Index::ALL.iter().flat_map(tiers).map(create).collect()
        });
        thread_local!(static TURN: Cell<usize> = const { Cell::new(0) });
        Self::on(FILES[TURN.replace(TURN.get() + 1) % FILES.len()].kill())
    }

    fn done(&self) -> [u64; 2] {
        self.done.each_ref().map(|done| done.load(Relaxed))
    }

    fn transact(&self) {
        let mut tx = self.db.begin();
        loop {
            let next = number(tx.get(&self.table, A)) + 1;
            [A, B].iter().for_each(|key| tx.put(&self.table, key, value(next)).unwrap());
            match tx.commit() {
                Err(tercet::Error::Conflict) => tx = self.db.begin(),
                outcome => {
                    return outcome.map(|()| _ = self.done[0].fetch_add(1, Relaxed)).unwrap();
                }
            }
        }
    }

    fn put(&self) {
        self.table.put(C, value(self.done()[1] + 1)).unwrap();
        self.done[1].fetch_add(1, Relaxed);
    }

    fn read(&self) -> [u64; 2] {
        let (at_least, snapshot) = (self.done(), self.db.snapshot());
        let [a, c, b, again] = [A, C, B, C].map(|key| number(snapshot.get(&self.table, key)));
        assert!(
            a == b && c == again && a >= at_least[0] && c >= at_least[1],
            "{a} {b} {c} {again} {at_least:?}"
        );
        let [a, b] = [A, B].map(|key| number(self.table.get(key)));
        assert!(b >= a);
        [a, c]
    }

    fn checkpoint_and_cut_power(&self) {
        self.db.checkpoint().unwrap();
        self.cut_power();
    }

    fn cut_power(&self) {
        let done = self.done();
        *self.cut.lock().unwrap() = Some((self.fs.crash(), done));
    }

    fn verify(&self) {
        assert_eq!(self.read(), self.done());
        let (fs, done) =
            self.cut.lock().unwrap().take().unwrap_or_else(|| (self.fs.crash(), self.done()));
        let recovered = Self::on(fs).read();
        assert!(recovered[0] >= done[0] && recovered[1] >= done[1], "{recovered:?} after {done:?}");
    }
}

const TRANSACT: fn(&Race) = |race| (0..2).for_each(|_| race.transact());
const PUT: fn(&Race) = |race| (0..3).for_each(|_| race.put());

fn run(threads: &'static [fn(&Race)]) {
    let schedules = std::env::var("SCHEDULES").map_or(200, |count| count.parse().unwrap());
    explore(rig::rng().u64(..), schedules, Race::new, threads, Race::verify);
}

#[test]
fn every_commit_is_in_the_checkpoint_or_in_the_log_after_its_cut() {
    run(&[TRANSACT, PUT, Race::checkpoint_and_cut_power]);
}

/// On SSD, one of the commits that wait syncs for the others.
#[test]
fn a_commit_that_has_returned_is_durable_whoever_synced_it() {
    run(&[
        TRANSACT,
        |race| {
            PUT(race);
            race.cut_power();
        },
        |race| race.db.flush().unwrap(),
    ]);
}

#[test]
fn views_and_gets_see_whole_commits() {
    run(&[TRANSACT, TRANSACT, PUT, |race| _ = race.read()]);
}

/// A put publishes nothing while no view is open, so one that opens meanwhile must wait it out.
#[test]
fn a_new_view_shows_an_unpublished_write_for_good_or_never() {
    run(&[PUT, |race| (0..3).for_each(|_| _ = race.read())]);
}
