//! Power cuts aimed at calls that random ones seldom fall into.
//!
//! A rehearsal finds the puts that do the work in question, and how many events each has. The same
//! run is then repeated, with a cut at a random event of each of them.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use tercet::{Counter, Database, Durability, Index, PmemMode, Table};
use tercet_device::sim::SimFileSystem;

const MIB: u64 = 1 << 20;

/// The cuts in one run.
const CUTS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Aim {
    Migration,
    EvictionFromPmem,
}

impl Aim {
    fn counter(self) -> Counter {
        match self {
            Self::Migration => Counter::Migrations,
            Self::EvictionFromPmem => Counter::PmemEvictions,
        }
    }
}

struct Run {
    aim: Aim,
    pmem: Option<PmemMode>,
    fs: SimFileSystem,
}

/// Cuts the power inside such calls, in each PMem mode that has them, and tells how often.
pub fn survive(aim: Aim, rounds: usize, rng: &mut Rng) -> usize {
    let modes = [None, Some(PmemMode::Volatile), Some(PmemMode::Dax)];
    let mut cuts = 0;
    for &pmem in &modes[usize::from(matches!(aim, Aim::EvictionFromPmem))..] {
        let targets = Run::new(aim, pmem).put_all(&BTreeMap::new());
        for _ in 0..rounds {
            let events = targets.iter().map(|(&put, events)| (put, rng.u64(events.clone())));
            assert_eq!(Run::new(aim, pmem).put_all(&events.collect()), targets);
            cuts += targets.len();
        }
    }
    cuts
}

impl Run {
    fn new(aim: Aim, pmem: Option<PmemMode>) -> Self {
        let fs = SimFileSystem::new(0);
        fs.set_dax(true);
        Self { aim, pmem, fs }
    }

    fn open(&self, fs: &SimFileSystem) -> (Database, Table) {
        let options = Database::builder().dram(2 * MIB).durability(Durability::Buffered);
        let options =
            self.pmem.map_or(options.clone(), |mode| options.pmem_size(2 * MIB).pmem_mode(mode));
        let db = options.simulated(fs, false).open("/db").unwrap();
        let index = if let Aim::Migration = self.aim { Index::PlushRange } else { Index::BTree };
        let table = db.table("table", index).unwrap();
        (db, table)
    }

    /// Keys are scattered over one shard. Values are long enough to keep DRAM full of dirty pages.
    fn row(&self, put: u64) -> ([u8; 8], Vec<u8>) {
        let words = if let Aim::Migration = self.aim { 12 } else { 200 };
        (
            (put.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 8).to_be_bytes(),
            put.to_le_bytes().repeat(words),
        )
    }

    /// Makes puts until enough have been of the kind wanted, and gives those with their events. The
    /// power is cut at the event that `cuts` names for a put, and what is left is verified.
    fn put_all(&self, cuts: &BTreeMap<u64, u64>) -> BTreeMap<u64, Range<u64>> {
        let (db, table) = self.open(&self.fs);
        let counters = || db.stats().unwrap().counters;
        let mut wanted = BTreeMap::new();
        for put in 0..100_000 {
            let ((key, value), before, first) = (self.row(put), counters(), self.fs.events());
            cuts.get(&put).inspect(|&&event| self.fs.crash_at(event));
            table.put(key, value).unwrap();
            let (counted, events) = (counters().since(&before), first..self.fs.events());
            if cuts.contains_key(&put) {
                self.verify(&self.fs.take_crash().unwrap(), put, &wanted);
            }

            let is_wanted = counted.get(self.aim.counter()) > 0;
            if is_wanted && events.end > events.start + 1 {
                wanted.insert(put, events);
                db.flush().unwrap();
                if wanted.len() == CUTS {
                    return wanted;
                }
            }
        }
        panic!("too few puts of the kind {:?} with PMem {:?}", self.aim, self.pmem);
    }

    /// The table must hold the first so many puts: all that were flushed, and on `Dax` all before `put`.
    fn verify(&self, survivor: &SimFileSystem, put: u64, flushed: &BTreeMap<u64, Range<u64>>) {
        let (db, table) = self.open(survivor);
        let rows: Vec<_> = table.iter().map(Result::unwrap).collect();
        let safe = match self.pmem {
            Some(PmemMode::Dax) => put,
            _ => flushed.last_key_value().map_or(0, |(last, _)| last + 1),
        };
        assert!((safe..=put + 1).contains(&(rows.len() as u64)), "{} of {put}", rows.len());
        let expected: BTreeMap<_, _> = (0..rows.len() as u64).map(|put| self.row(put)).collect();
        assert!(expected.into_iter().map(|(key, value)| (key.to_vec(), value)).eq(rows));
        assert!(db.check().unwrap().is_ok());
    }
}
