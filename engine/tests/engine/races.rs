//! Commits against a checkpoint's cut and against views, under schedules that `shuttle` chooses.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tercet::{Database, Durability, Index, PmemMode, Table};
use tercet_device::sim::{SimFileSystem, explore};

use crate::rig::{self, MIB};

/// Two keys hold one number, which transactions count up. A third is counted up by single calls.
struct Race {
    fs: SimFileSystem,
    db: Database,
    table: Table,
    /// What a power cut left at some moment, and how many commits had returned before.
    cut: std::sync::Mutex<Option<(SimFileSystem, [u64; 2])>>,
    done: [AtomicU64; 2],
}

fn number(value: tercet::Result<Option<Vec<u8>>>) -> u64 {
    value.unwrap().map_or(0, |value| u64::from_le_bytes(value.try_into().unwrap()))
}

impl Race {
    fn on(fs: SimFileSystem) -> Self {
        // With the log on PMem no commit sleeps, which the explored threads could not.
        let options =
            rig::tiny(Some(PmemMode::Emulated)).pmem_size(2 * MIB).durability(Durability::Sync);
        let db = options.simulated(&fs, false).open("/db").unwrap();
        Self {
            table: db.table("table", Index::BTree).unwrap(),
            fs,
            db,
            cut: None.into(),
            done: Default::default(),
        }
    }

    fn new() -> Self {
        static FILES: LazyLock<SimFileSystem> = LazyLock::new(|| {
            let fs = SimFileSystem::new(1);
            Race::on(fs.clone()).db.close().unwrap();
            fs
        });
        Self::on(FILES.kill())
    }

    fn done(&self) -> [u64; 2] {
        self.done.each_ref().map(|done| done.load(Relaxed))
    }

    fn transact(&self) {
        let mut tx = self.db.begin();
        loop {
            let next = number(tx.get(&self.table, "a")) + 1;
            ["a", "b"].iter().for_each(|key| tx.put(&self.table, key, next.to_le_bytes()).unwrap());
            match tx.commit() {
                Err(tercet::Error::Conflict) => tx = self.db.begin(),
                outcome => {
                    return outcome.map(|()| _ = self.done[0].fetch_add(1, Relaxed)).unwrap();
                }
            }
        }
    }

    fn put(&self) {
        self.table.put("c", (self.done()[1] + 1).to_le_bytes()).unwrap();
        self.done[1].fetch_add(1, Relaxed);
    }

    fn read(&self) -> [u64; 2] {
        let (at_least, snapshot) = (self.done(), self.db.snapshot());
        let [a, c, b, again] =
            ["a", "c", "b", "c"].map(|key| number(snapshot.get(&self.table, key)));
        assert!(
            a == b && c == again && a >= at_least[0] && c >= at_least[1],
            "{a} {b} {c} {again} {at_least:?}"
        );
        let [a, b] = ["a", "b"].map(|key| number(self.table.get(key)));
        assert!(b >= a);
        [a, c]
    }

    fn checkpoint_and_cut_power(&self) {
        self.db.checkpoint().unwrap();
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

#[test]
fn views_and_gets_see_whole_commits() {
    run(&[TRANSACT, TRANSACT, PUT, |race| _ = race.read()]);
}

/// A put publishes nothing while no view is open, so one that opens meanwhile must wait it out.
#[test]
fn a_new_view_shows_an_unpublished_write_for_good_or_never() {
    run(&[PUT, |race| (0..3).for_each(|_| _ = race.read())]);
}
