//! One database's life: open it, verify it, work until something ends the run, and again.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

use fastrand::Rng;
use tercet::{Builder, Counter, Database, Durability, Error, PmemMode};
use tercet_device::sim::SimFileSystem;
use tercet_device::{FileSystem, Open};

use crate::client::{Client, Run, Shape};
use crate::faults::Fault;
use crate::hard_commits::HISTORY_LIMIT;
use crate::model::Loss;

const MIB: u64 = 1 << 20;

/// The runs of work in a long life.
const LONG: u32 = 50;

/// What a call was doing when the crash fell into it, told by the counter that it moved.
const ACTIVITIES: [(Counter, &str); 7] = [
    (Counter::Migrations, "during a migration"),
    (Counter::Checkpoints, "during a checkpoint"),
    (Counter::DramEvictions, "during an eviction"),
    (Counter::PmemEvictions, "during an eviction from PMem"),
    (Counter::MicroLogWriteBacks, "during a µlog write-back"),
    (Counter::CopyOnWriteBacks, "during a copy on write"),
    (Counter::LogSyncs, "during a log sync"),
];

/// How often each thing has happened.
#[derive(Default)]
pub struct Coverage(BTreeMap<String, u64>);

impl Coverage {
    pub fn count(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }

    pub fn crashes(&self) -> u64 {
        self.count("power cut") + self.count("kill")
    }

    pub fn add(&mut self, other: Self) {
        other.0.into_iter().for_each(|(what, count)| *self.0.entry(what).or_default() += count);
    }

    fn note(&mut self, what: impl Into<String>) {
        *self.0.entry(what.into()).or_default() += 1;
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(what, count)| writeln!(f, "{count:>8} {what}"))
    }
}

pub struct Life {
    fs: SimFileSystem,
    rng: Rng,
    clients: Vec<Client>,
    /// The runs of work. A life with few is spent mostly on opening.
    endings: u32,

    /// The mode that stands for emulated PMem.
    emulated: PmemMode,
    /// The middle tier: its mode, its size in MiB, and whether it is outside the directory.
    pmem: Option<(PmemMode, u64, bool)>,
    /// The worst that has happened since the database was last verified.
    loss: Loss,
    /// Whether the disk has no more room than the last run had.
    is_full: bool,
    coverage: Coverage,
}

impl Life {
    pub fn new(seed: u64, fs: SimFileSystem) -> Self {
        let mut rng = Rng::with_seed(seed);
        let count = if rng.u8(..5) == 0 { 3 } else { 1 };
        let endings = [0, 0, 0, 0, 4, 4, LONG][rng.usize(..7)];
        let shape = match rng.u8(..20) {
            _ if endings < LONG => Shape::Mixed(60 / count),
            0 => Shape::Dense(24_000 / count),
            1..8 => Shape::Mixed(150 / count),
            8..12 => Shape::Mixed(2100 / count),
            _ => Shape::Mixed(1200 / count),
        };
        let clients =
            (0..count as usize).map(|number| Client::new(number, shape, rng.fork())).collect();
        fs.set_dax(true);
        fs.create_dir("/mnt".as_ref()).unwrap();
        let mut life = Self {
            fs,
            rng,
            clients,
            endings,
            emulated: PmemMode::Emulated,
            pmem: None,
            loss: Loss::Nothing,
            is_full: false,
            coverage: Coverage::default(),
        };
        life.choose_pmem();
        life
    }

    /// Emulation is the protocol of `Dax`, and one sync at closing on which no promise rests.
    pub fn without_emulation(self) -> Self {
        Self { emulated: PmemMode::Dax, ..self }
    }

    pub fn live(mut self) -> Coverage {
        for run in 0..=self.endings {
            let durability = [
                Durability::Sync,
                Durability::Buffered,
                Durability::Buffered,
                Durability::Unlogged,
            ][self.rng.usize(..4)];
            let mut activity = if run == 0 { "during creation" } else { "during recovery" };
            loop {
                if run > 0 && !self.is_full && self.rng.u8(..16) == 0 {
                    self.choose_pmem();
                    activity = "during a change of PMem";
                }
                if self.rng.u8(..9) >= if self.endings < LONG { 8 } else { 3 } {
                    break;
                }
                self.interrupt_opening(durability, activity);
            }

            if self.rng.u8(..8) == 0 {
                self.verify_as_reader();
            }
            let mut db = self.options(durability).simulated(&self.fs, false).open("/db").unwrap();
            let is_concurrent = self.clients.len() > 1;
            if std::mem::take(&mut self.is_full) {
                self.verify(&db);
                self.clients.iter_mut().for_each(|client| client.delete_some(&db));
                self.fs.set_capacity(None);
                self.coverage.note("opening on a full disk");
            }
            // Verifying uses every page, so the work often starts from before that.
            let unverified = (is_concurrent || self.rng.u8(..4) == 0).then(|| self.fs.kill());
            self.verify(&db);
            if let Some(fs) = unverified {
                abandon(db, &std::mem::replace(&mut self.fs, fs));
                db = self
                    .options(durability)
                    .simulated(&self.fs, is_concurrent)
                    .open("/db")
                    .unwrap();
            }
            if run < self.endings {
                self.work(db, durability);
            }
        }
        self.coverage.note("life");
        self.coverage
    }

    fn choose_pmem(&mut self) {
        let mode = [
            None,
            None,
            Some(PmemMode::Volatile),
            Some(PmemMode::Emulated),
            Some(PmemMode::Dax),
            Some(PmemMode::Dax),
        ];
        self.pmem = mode[self.rng.usize(..mode.len())]
            .map(|mode| (mode, self.rng.u64(2..=3), self.rng.bool()));
    }

    fn options(&mut self, durability: Durability) -> Builder {
        let options = (Database::builder()
            .dram(self.rng.u64(2 * MIB..5 * MIB / 2))
            .log_size(self.rng.u64(MIB / 2..2 * MIB)))
        .durability(durability)
        .flush_interval(std::time::Duration::from_millis(2))
        .cache_lines(self.rng.u8(..8) > 0)
        .mini_pages(self.rng.u8(..8) > 0)
        .swizzling(self.rng.u8(..8) > 0);
        let options = if self.clients.len() == 1 {
            options.history_limit(HISTORY_LIMIT as u64)
        } else {
            options
        };
        self.pmem.map_or(options.clone().pmem_size(0), |(mode, size, outside)| {
            options.pmem(pmem_path(outside), size * MIB).pmem_mode(if mode == PmemMode::Emulated {
                self.emulated
            } else {
                mode
            })
        })
    }

    /// Plans a power cut or a kill, and tells which.
    fn plan_crash(&mut self, within_events: u64, may_kill: bool) -> Loss {
        let event = self.fs.events() + self.rng.u64(..within_events);
        if may_kill && self.rng.u8(..3) == 0 {
            self.fs.kill_at(event);
            return Loss::Process;
        }
        self.fs.crash_at(event);
        Loss::Power
    }

    /// Goes on with what the planned crash left, or else with what one leaves now.
    fn crash(&mut self, loss: Loss) -> SimFileSystem {
        let now = || if loss == Loss::Process { self.fs.kill() } else { self.fs.crash() };
        let survivor = self.fs.take_crash().unwrap_or_else(now);
        if self.is_full {
            self.allow_for_volatile_file(&survivor);
        }
        self.coverage.note(if loss == Loss::Process { "kill" } else { "power cut" });
        // A sync that fails drops what a kill would have left.
        self.loss = self.loss.max(if self.fs.has_failed_sync() { Loss::Power } else { loss });
        std::mem::replace(&mut self.fs, survivor)
    }

    /// A volatile PMem file is made anew at each opening, so the room that it had stays its own.
    fn allow_for_volatile_file(&self, fs: &SimFileSystem) {
        let Some((PmemMode::Volatile, size, outside)) = self.pmem else { return };
        let file = fs.open(pmem_path(outside).as_ref(), Open::ReadOnly);
        let missing = size * MIB - file.map_or(0, |file| file.size().unwrap());
        fs.set_capacity(Some(fs.used() + fs.free_space("/".as_ref()).unwrap().max(missing)));
    }

    fn interrupt_opening(&mut self, durability: Durability, activity: &str) {
        let within = [6, 18, 50, 400][self.rng.usize(..4)];
        let is_faulty = self.rng.u8(..6) == 0;
        let loss = self.plan_crash(within, true);
        if is_faulty {
            self.fs.fail_at(self.fs.events() + self.rng.u64(..within));
        }
        let db = self.options(durability).simulated(&self.fs, false).open("/db");
        assert!(is_faulty || db.is_ok(), "{activity}: {:?}", db.err());
        if self.fs.crashed() {
            self.coverage.note(activity);
        }
        let old = self.crash(loss);
        db.into_iter().for_each(|db| abandon(db, &old));
    }

    /// A reader must recover what a writer would: the writer that follows is held to exactly its rows.
    fn verify_as_reader(&mut self) {
        let reader = Database::builder().dram(2 * MIB).read_only(true);
        // Its temporary file is on another disk.
        let fs = self.fs.kill();
        fs.set_capacity(None);
        match reader.simulated(&fs, false).open("/db") {
            Ok(db) => self.verify(&db),
            Err(error) => {
                assert!(error.to_string().ends_with("holds no Tercet database"), "{error}")
            }
        }
        self.coverage.note("read-only open");
    }

    fn verify(&mut self, db: &Database) {
        self.clients.iter_mut().for_each(|client| client.verify(db, self.loss));
        let report = db.check().unwrap();
        assert!(report.is_ok(), "{report:?}");
        self.loss = Loss::Nothing;
    }

    fn work(&mut self, db: Database, default_durability: Durability) {
        let fault = Fault::choose(&mut self.rng);
        self.is_full = fault == Some(Fault::FullDisk);
        // Free slots in the page file would mostly hide that the disk is full.
        if self.is_full && self.rng.bool() {
            db.compact().unwrap();
        }
        let within = [10, 100, 400, 1200][self.rng.usize(..4)];
        // The simulator cannot stop other threads' stores at an instant, as a kill does.
        let mut loss = self.plan_crash(within, self.clients.len() == 1);
        // Half of the bad reads are left for a client to aim at one of its commits.
        if let Some(fault) = fault.filter(|fault| !fault.can_be_aimed() || self.rng.bool()) {
            fault.strike_within(&self.fs, within, &mut self.rng);
        }
        self.fs.set_short_transfers(self.rng.u8(..4) == 0);

        let is_dax = db.stats().unwrap().pmem_mode == Some(PmemMode::Dax);
        let is_alone = self.clients.len() == 1;
        let run = Run { db: &db, fs: &self.fs, default_durability, is_dax, is_alone, fault };
        let (actions, coverage) = (self.rng.u32(..250), Mutex::new(&mut self.coverage));
        let work = |client: &mut Client| {
            for _ in (0..actions).take_while(|_| !run.fs.crashed()) {
                let before = db.stats().unwrap();
                if let Err(error) = client.act(&run) {
                    let goes_on = client.note_failure(&run, &error);
                    let ending = match (goes_on, error) {
                        (true, _) => "writing goes on",
                        (false, Error::Stopped(_)) => "in doubt",
                        (false, _) => "taken back",
                    };
                    coverage
                        .lock()
                        .unwrap()
                        .note(format!("call failed by {:?}, {ending}", fault.unwrap()));
                    if !goes_on {
                        return;
                    }
                }
                if run.fs.crashed() && is_alone {
                    note_activities(&mut coverage.lock().unwrap(), &before, &db.stats().unwrap());
                }
            }
        };
        match &mut self.clients[..] {
            [only] => work(only),
            clients => std::thread::scope(|scope| {
                clients.iter_mut().for_each(|client| drop(scope.spawn(|| work(client))))
            }),
        }
        self.coverage.note(format!("run with {} clients", self.clients.len()));
        self.coverage.note(format!(
            "run with PMem {}",
            self.pmem.map_or("none".into(), |pmem| pmem.0.to_string())
        ));

        if !self.fs.crashed() && self.rng.u8(..4) == 0 {
            let closed = db.clone().close();
            assert!(closed.is_ok() || fault.is_some() && !self.is_full, "{closed:?}");
            if closed.is_ok() && !self.fs.crashed() {
                self.clients.iter_mut().for_each(Client::note_closed);
                loss = Loss::Power;
                self.coverage.note("clean close");
            }
        }
        let old = self.crash(loss);
        abandon(db, &old);
    }
}

fn pmem_path(is_outside: bool) -> &'static str {
    if is_outside { "/mnt/pmem" } else { "/db/pmem" }
}

fn note_activities(coverage: &mut Coverage, before: &tercet::Stats, after: &tercet::Stats) {
    let counted = after.counters.since(&before.counters);
    ACTIVITIES
        .iter()
        .filter(|(counter, _)| counted.get(*counter) > 0)
        .for_each(|(_, what)| coverage.note(*what));
    match (after.page_bytes as i64 - before.page_bytes as i64) >> 14 {
        ..0 => coverage.note("during a call that freed pages (merge, migration, collection, drop)"),
        0 => {}
        1.. => coverage.note("during a call that added pages (split, migration, payload)"),
    }
}

/// Drops a database whose file system is of no more interest, without the cost of closing it.
fn abandon(db: Database, fs: &SimFileSystem) {
    fs.fail_at(0);
    drop(db);
}
