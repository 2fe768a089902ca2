//! Damaged files give the right data, or an error that names the file and the place.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use fastrand::Rng;
use tercet::{Builder, Database, Durability, Error, Index, PmemMode, Result};
use tercet_device::sim::SimFileSystem;
use tercet_device::{FileSystem, Open, OsFileSystem};

use crate::forgery::format;
use crate::rig::{self, DIR, Files, Model, key, read_files, write_files};

const PAGE: usize = 16 << 10;
const HEADER: usize = 4096;

/// The file that vouches for the log's last records. A database can do without it.
const WATERMARK: &str = "log.synced";

/// More than a log record has before its one value.
const RECORD_PREFIX: usize = 128;

/// The files of a database that has the same rows in one table for each index.
struct Specimen {
    files: Files,
    model: Model,
    /// The values of the `Sync` commits after the last checkpoint, which are in a table of their own.
    notes: Model,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Closed,
    Killed,
}

impl Specimen {
    fn new(tier: Option<PmemMode>, ending: Ending, rng: &mut Rng) -> Self {
        let (fs, mut model) = (SimFileSystem::new(rng.u64(..)), rig::draw(rng, 0..250));
        let db = rig::open(&rig::smallest(tier).durability(Durability::Sync), &fs).unwrap();
        rig::store_in_all(&db, &model);
        // The older checkpoint differs, so falling back to it shows.
        for keys in [0..20, 248..248 + rig::share(24)] {
            db.checkpoint().unwrap();
            let rows = rig::draw(rng, keys);
            rig::store_in_all(&db, &rows);
            model.extend(rows);
        }
        // Just long enough to spill, so that no checkpoint falls due and removes the file.
        let spilled: Model = (100..100 + rig::share(66))
            .map(|number| (key(number), rig::bytes(rng, 1000)))
            .collect();
        let transaction = db.begin();
        for table in db.tables().unwrap() {
            spilled.iter().for_each(|(key, value)| transaction.put(&table, key, value).unwrap());
        }
        transaction.commit().unwrap();
        model.extend(spilled);
        let notes = (0..200).map(|number| (key(number), rig::bytes(rng, 100))).collect();
        rig::store(&db.table("notes", Index::BTree).unwrap(), &notes);
        db.flush().unwrap();
        if ending == Ending::Closed {
            db.clone().close().unwrap();
        }
        Self { files: read_files(&fs.kill(), DIR), model, notes }
    }

    /// The file that holds `value`, and where.
    fn find(&self, value: &[u8]) -> Option<(&str, usize)> {
        self.files.iter().find_map(|(name, contents)| {
            Some((&name[..], contents.windows(value.len()).position(|bytes| bytes == value)?))
        })
    }

    /// The file that holds the last note, and bytes that cover its record.
    fn last_record(&self) -> (&str, Range<usize>) {
        let value = self.notes.values().next_back().unwrap();
        let (name, at) = self.find(value).unwrap();
        (name, at - RECORD_PREFIX..at + value.len())
    }

    fn with(&self, harms: &[Harm]) -> Files {
        let mut files = self.files.clone();
        harms.iter().for_each(|harm| harm.apply(&mut files));
        files
    }

    /// Reads everything, and gives the errors. What is read without one must be right.
    fn read(&self, db: &Database) -> Vec<Error> {
        let tables = Index::ALL.iter().map(|index| (index.name(), &self.model));
        let mut errors = Vec::new();
        for (name, model) in tables.chain([("notes", &self.notes)]) {
            let table = db.open_table(name).unwrap();
            match table.iter().collect::<Result<Model>>() {
                Ok(rows) => assert!(rows == *model, "a scan of {name} is wrong"),
                Err(error) => errors.push(error),
            }
            for (key, value) in model {
                match table.get(key) {
                    Ok(found) => assert!(found.as_ref() == Some(value), "{key:?} in {name}"),
                    Err(error) => errors.push(error),
                }
            }
        }
        errors
    }

    /// Opens a damaged copy in `dir`, holds it to the right outcome, and tells whether the damage
    /// was noticed.
    fn suffer(&self, harm: &Harm, options: &Builder, fs: &dyn FileSystem, dir: &Path) -> bool {
        println!("{harm:?}");
        let damaged = self.with(std::slice::from_ref(harm));
        write_files(fs, dir, &damaged);
        let error = match options.open(dir) {
            Ok(db) => {
                let (errors, report) = (self.read(&db), db.check().unwrap());
                assert!(errors.is_empty() || !report.is_ok(), "the check misses {}", errors[0]);
                errors.iter().chain(&report.problems).for_each(|error| assert_names(error, harm));
                return !report.is_ok();
            }
            Err(error) => error,
        };
        assert_names(&error, harm);
        let mut left = read_files(fs, dir);
        // Pages, the map and spills are read only once recovery has begun, which writes a root record.
        let is_header = harm.bytes.start < HEADER && !harm.file.starts_with("spill-");
        if is_header || harm.file == "root" || harm.file.starts_with("log.") {
            assert!(left == damaged, "the refused open has changed a file");
        }
        harm.undo(&mut left, &self.files);
        write_files(fs, dir, &left);
        let errors = self.read(&options.open(dir).unwrap());
        assert!(errors.is_empty(), "once the damage is undone: {}", errors[0]);
        true
    }

    fn suffer_simulated(&self, harm: &Harm) -> bool {
        let fs = SimFileSystem::new(0);
        self.suffer(harm, &reopening().simulated(&fs, false), &fs, DIR.as_ref())
    }
}

/// Options that leave the middle tier as the database remembers it.
fn reopening() -> Builder {
    Database::builder().dram(4 * rig::MIB).log_size(512 * rig::KIB)
}

fn open_copy(files: &Files) -> (SimFileSystem, Result<Database>) {
    let fs = SimFileSystem::new(0);
    write_files(&fs, DIR, files);
    for name in files.keys() {
        fs.open(&Path::new(DIR).join(name), Open::Existing).unwrap().sync().unwrap();
    }
    fs.sync_dir(DIR.as_ref()).unwrap();
    (fs.clone(), rig::open(&reopening(), &fs))
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Flip,
    Zero,
    Cut,
}

#[derive(Debug)]
struct Harm {
    kind: Kind,
    file: String,
    bytes: Range<usize>,
}

impl Harm {
    fn flip(file: &str, at: usize) -> Self {
        Self { kind: Kind::Flip, file: file.into(), bytes: at..at + 1 }
    }

    /// Harm that begins at a byte in use, as most of a file may be zeros, or else in the header.
    fn draw(kind: Kind, file: &str, contents: &[u8], in_header: bool, rng: &mut Rng) -> Self {
        let within = if in_header { 0..HEADER.min(contents.len()) } else { 0..contents.len() };
        let mut places = std::iter::repeat_with(|| rng.usize(within.clone()));
        let start = places.find(|&at| contents[at] != 0).unwrap();
        let len = match kind {
            Kind::Flip => 1,
            Kind::Zero => [8, 512, 4096, 3 * PAGE][rng.usize(..4)],
            Kind::Cut => contents.len(),
        };
        Self { kind, file: file.into(), bytes: start..contents.len().min(start + len) }
    }

    fn apply(&self, files: &mut Files) {
        let contents = files.get_mut(&self.file).unwrap();
        match self.kind {
            Kind::Flip => contents[self.bytes.start] ^= 1 << (self.bytes.start % 8),
            Kind::Zero => contents[self.bytes.clone()].fill(0),
            Kind::Cut => contents.truncate(self.bytes.start),
        }
    }

    fn undo(&self, files: &mut Files, original: &Files) {
        let contents = files.get_mut(&self.file).unwrap();
        contents.resize(contents.len().max(self.bytes.end), 0);
        contents[self.bytes.clone()].copy_from_slice(&original[&self.file][self.bytes.clone()]);
    }
}

#[track_caller]
fn assert_names(error: &Error, harm: &Harm) {
    let names_both = match error {
        Error::Stopped(cause) => return assert_names(cause, harm),
        // A spill holds one commit, and so is itself the place.
        Error::Damaged { path, problem, .. } => {
            let has_place = problem.contains("byte ") || harm.file.starts_with("spill-");
            path.ends_with(&harm.file) && has_place
        }
        Error::Foreign { path, .. } => path.ends_with(&harm.file) && harm.bytes.start < PAGE,
        _ => false,
    };
    assert!(names_both, "after {harm:?}: {error}");
}

/// Harms each file in each way, a few times.
fn harm_each_file(ending: Ending) {
    let mut rng = rig::rng();
    for tier in rig::TIERS {
        println!("PMem {tier:?}");
        let specimen = Specimen::new(tier, ending, &mut rng);
        let mut noticed = 0;
        for (file, contents) in &specimen.files {
            let rounds = if contents.len() > 2 * HEADER { 3 } else { 1 };
            for (round, kind) in
                (0..rounds).flat_map(|round| [Kind::Flip, Kind::Zero].map(|kind| (round, kind)))
            {
                let harm = Harm::draw(kind, file, contents, round == 0, &mut rng);
                noticed += usize::from(specimen.suffer_simulated(&harm));
            }
            // A mapping past the end of a file is a hazard only with real ones.
            let (dir, cut) = (
                tempfile::tempdir().unwrap(),
                Harm::draw(Kind::Cut, file, contents, false, &mut rng),
            );
            noticed += usize::from(specimen.suffer(&cut, &reopening(), &OsFileSystem, dir.path()));
        }
        assert!(noticed >= 4, "only {noticed} harms were noticed");
    }
}

#[test]
fn damage_to_a_closed_database_is_harmless_or_named() {
    harm_each_file(Ending::Closed);
}

#[test]
fn damage_to_a_killed_database_is_harmless_or_named() {
    harm_each_file(Ending::Killed);
}

#[test]
fn a_damaged_record_is_refused_and_is_a_torn_write_only_if_nothing_vouches_for_it() {
    let mut rng = rig::rng();
    for tier in [None, Some(PmemMode::Emulated)] {
        let mut specimen = Specimen::new(tier, Ending::Killed, &mut rng);
        for number in [0, rng.u64(1..198), 198, 199] {
            let (file, at) = specimen.find(&specimen.notes[&key(number)]).unwrap();
            // The value, and the header of its record.
            for harm in [Harm::flip(file, at + rng.usize(..100)), Harm::flip(file, at - 20)] {
                assert!(open_copy(&specimen.with(std::slice::from_ref(&harm))).1.is_err());
                specimen.suffer_simulated(&harm);
            }
        }
        specimen.files.remove(WATERMARK);
        let (file, record) = specimen.last_record();
        let db = open_copy(&specimen.with(&[Harm::flip(file, record.end - 1)])).1.unwrap();
        specimen.notes.pop_last();
        assert!(specimen.read(&db).is_empty());
    }
}

#[test]
fn a_zeroed_end_of_the_log_is_refused_with_the_way_to_open_without_it() {
    let mut rng = rig::rng();
    let specimen = Specimen::new(None, Ending::Killed, &mut rng);
    for number in [0, rng.u64(1..199), 199] {
        let (file, at) = specimen.find(&specimen.notes[&key(number)]).unwrap();
        let bytes = at..specimen.files[file].len();
        let harms = [Harm { kind: Kind::Zero, file: file.into(), bytes }];
        assert!(specimen.suffer_simulated(&harms[0]));

        let mut files = specimen.with(&harms);
        let error = open_copy(&files).1.unwrap_err();
        assert!(
            error.to_string().contains(WATERMARK) && byte_in(&error).abs_diff(at) < 512,
            "{error}"
        );
        files.remove(WATERMARK);
        let notes = open_copy(&files).1.unwrap().open_table("notes").unwrap();
        assert_eq!(notes.iter().count() as u64, number);
    }
}

#[test]
fn the_error_for_a_damaged_record_points_near_it() {
    let mut rng = rig::rng();
    for tier in [None, Some(PmemMode::Emulated)] {
        let specimen = Specimen::new(tier, Ending::Killed, &mut rng);
        let (file, at) = specimen.find(&specimen.notes[&key(rng.u64(..199))]).unwrap();
        let error = open_copy(&specimen.with(&[Harm::flip(file, at)])).1.unwrap_err();
        assert!(byte_in(&error).abs_diff(at) < 512, "byte {at}: {error}");
    }
}

#[test]
fn a_log_that_is_cut_at_a_round_length_is_refused() {
    let specimen = Specimen::new(None, Ending::Killed, &mut rig::rng());
    let (file, record) = specimen.last_record();
    for len in (HEADER..record.start).step_by(format::LOG_UNIT) {
        let bytes = len..specimen.files[file].len();
        assert!(specimen.suffer_simulated(&Harm { kind: Kind::Cut, file: file.into(), bytes }));
    }
}

#[test]
fn a_missing_file_is_named_and_not_made_anew() {
    let specimen = Specimen::new(None, Ending::Killed, &mut rig::rng());
    assert!(specimen.files.keys().any(|name| name.starts_with("spill-")));
    for name in specimen.files.keys().filter(|name| *name != WATERMARK) {
        let mut files = specimen.files.clone();
        files.remove(name);
        let (fs, outcome) = open_copy(&files);
        let error = outcome.unwrap_err().to_string();
        assert!(error.contains(name), "{name}: {error}");
        assert!(read_files(&fs, DIR).keys().eq(files.keys()), "{name}");
    }
}

#[test]
fn a_file_of_a_newer_format_is_refused_and_nothing_changes() {
    let mut rng = rig::rng();
    for (tier, names) in [
        (None, &["root", "pages", "map", "log.0", "log.1"][..]),
        (Some(PmemMode::Emulated), &["pmem"]),
    ] {
        let specimen = Specimen::new(tier, Ending::Killed, &mut rng);
        for &name in names {
            let mut files = specimen.files.clone();
            let header = &mut files.get_mut(name).unwrap()[..HEADER];
            header[format::VERSION].copy_from_slice(&77_u32.to_le_bytes());
            format::seal_header(header);
            let (fs, outcome) = open_copy(&files);
            let error = outcome.unwrap_err();
            assert!(
                matches!(&error, Error::NewerFormat { path, found: 77, .. } if path.ends_with(name)),
                "{name}: {error}"
            );
            assert!(read_files(&fs, DIR) == files, "{name}");
        }
    }
}

/// The position that an error's message gives.
fn byte_in(error: &Error) -> usize {
    let message = error.to_string();
    let (_, rest) = message.split_once("byte ").unwrap_or_else(|| panic!("no place: {message}"));
    rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
}

/// A closed database with rows of its own in one table for each index, written in one checkpoint so
/// that no value is stored twice.
fn distinct_tables(tier: Option<PmemMode>, rng: &mut Rng) -> (Specimen, Vec<Model>) {
    let fs = SimFileSystem::new(rng.u64(..));
    let options = rig::smallest(tier).dram(16 * rig::MIB).durability(Durability::Unlogged);
    let db = rig::open(&options, &fs).unwrap();
    let fill = |&index| {
        let model = (0..200).map(|number| (key(number), rig::bytes(rng, 1000))).collect();
        rig::store(&rig::table(&db, index), &model);
        model
    };
    let models = Index::ALL.iter().map(fill).collect();
    db.close().unwrap();
    (Specimen { files: read_files(&fs, DIR), model: Model::new(), notes: Model::new() }, models)
}

/// Harm to the page that holds the row with this key.
fn harm_row(specimen: &Specimen, model: &Model, number: u64) -> Harm {
    let value = &model[&key(number)];
    let (file, at) = specimen.find(&value[..32]).or_else(|| specimen.find(&value[968..])).unwrap();
    Harm::flip(file, at)
}

#[test]
fn a_check_goes_on_past_damage_and_names_each_place() {
    let mut rng = rig::rng();
    for tier in rig::TIERS {
        let (specimen, models) = distinct_tables(tier, &mut rng);
        let rows = models.iter().flat_map(|model| [20, 100, 180].map(|number| (model, number)));
        let harms: Vec<_> =
            rows.map(|(model, number)| harm_row(&specimen, model, number)).collect();
        let report = open_copy(&specimen.with(&harms)).1.unwrap().check().unwrap();
        // An index that lays out its rows by their hashes may have two of these on one page.
        let pages: BTreeSet<_> = harms.iter().map(|it| (&it.file, it.bytes.start / PAGE)).collect();
        assert_eq!((report.problems.len(), report.tables), (pages.len(), Index::ALL.len()));
        for harm in &harms {
            let is_its = |problem: &&Error| {
                matches!(problem, Error::Damaged { path, .. } if path.ends_with(&harm.file))
                    && byte_in(problem) == harm.bytes.start / PAGE * PAGE
            };
            let problem = report.problems.iter().find(is_its);
            assert_names(problem.unwrap_or_else(|| panic!("{harm:?} is not in {report:?}")), harm);
        }
    }
}

#[test]
fn a_write_that_meets_a_damaged_page_fails_and_all_else_reopens_intact() {
    let mut rng = rig::rng();
    for tier in rig::TIERS {
        let (specimen, models) = distinct_tables(tier, &mut rng);
        for (index, model) in rig::indexes().zip(&models) {
            let harm = harm_row(&specimen, model, 100);
            let (fs, db) = open_copy(&specimen.with(std::slice::from_ref(&harm)));
            let db = db.unwrap();
            let (table, notes) = (rig::table(&db, index), db.table("notes", index).unwrap());
            let is_readable = |(key, _): &(&Vec<u8>, _)| table.get(key).is_ok();
            let readable: Vec<_> = model.iter().filter(is_readable).collect();
            assert!((150..200).contains(&readable.len()));
            notes.put(key(1), "before").unwrap();
            let failed = db.transact(|tx| {
                tx.put(&notes, key(2), "half")?;
                tx.put(&table, key(100), "").and_then(|()| tx.put(&table, key(101), ""))
            });
            // A blind write need not meet the page; a patch does.
            let is_committed = failed.is_ok();
            let is_lost = |key: &&Vec<u8>| readable.iter().all(|row| row.0 != *key);
            let mut lost = model.keys().filter(is_lost).filter(|key| !(100..102).contains(&key[7]));
            let patch = |key| table.patch(key, 0, "x").map(drop);
            let error = failed.and_then(|()| lost.try_for_each(patch)).unwrap_err();
            assert_names(&error, &harm);

            let crashed = fs.crash();
            drop((db, table, notes));
            for fs in [fs, crashed].iter().take(if tier.is_none() { 2 } else { 1 }) {
                let db = rig::open(&reopening(), fs).unwrap();
                let (table, notes) = (rig::table(&db, index), db.open_table("notes").unwrap());
                assert_eq!(notes.get(key(1)).unwrap().unwrap(), b"before");
                assert_eq!(notes.get(key(2)).unwrap().is_some(), is_committed);
                for &(key, value) in readable.iter().filter(|row| !(100..102).contains(&row.0[7])) {
                    assert!(table.get(key).unwrap().as_ref() == Some(value));
                }
                for (&other, model) in Index::ALL.iter().zip(&models).filter(|it| *it.0 != index) {
                    rig::assert_holds(&rig::table(&db, other), model);
                }
                notes.put(key(3), "after").unwrap();
                db.close().unwrap();
            }
        }
    }
}

/// The old value's pages are freed last, when the index has the new one already.
#[test]
fn a_write_that_fails_on_the_value_that_it_replaces_is_never_read() {
    let (mut rng, mut failures) = (rig::rng(), 0);
    for index in rig::indexes() {
        let (fs, old) = (SimFileSystem::new(0), rig::bytes(&mut rng, 100_000));
        let db = rig::open(&rig::smallest(None), &fs).unwrap();
        rig::table(&db, index).put(key(1), &old).and_then(|()| db.close()).unwrap();
        let files = read_files(&fs, DIR);
        let pages = (PAGE..files["pages"].len()).step_by(PAGE);
        let used = pages.filter(|&at| files["pages"][at..][..PAGE].iter().any(|&byte| byte != 0));
        for (at, new) in used.flat_map(|at| [None, Some(8), Some(100_000)].map(|new| (at, new))) {
            let (mut damaged, harm) = (files.clone(), Harm::flip("pages", at));
            harm.apply(&mut damaged);
            let (fs, Ok(db)) = open_copy(&damaged) else { continue };
            let (table, new) = (rig::table(&db, index), new.map(|len| vec![7; len]));
            let written =
                new.as_ref().map_or_else(|| table.delete(key(1)), |new| table.put(key(1), new));
            let expected = if written.is_ok() { new } else { Some(old.clone()) };
            failures += usize::from(written.is_err());

            let reopened = rig::open(&reopening(), &fs.kill()).unwrap();
            for table in [table, rig::table(&reopened, index)] {
                let [got, many] =
                    [table.get(key(1)), table.get_many([key(1)]).map(|mut it| it.remove(0))];
                let scanned =
                    table.iter().next().transpose().map(|row| row.map(|(_, value)| value));
                assert!([got, many, scanned].into_iter().flatten().all(|read| read == expected));
            }
        }
    }
    assert!(failures > 3 * Index::ALL.len());
}

#[test]
fn a_table_whose_drop_fails_on_the_catalog_is_still_there() {
    let fs = SimFileSystem::new(0);
    let db = rig::open(&rig::smallest(None), &fs).unwrap();
    // This drives the catalog out of DRAM.
    rig::store(&rig::table(&db, Index::BTree), &rig::draw(&mut rig::rng(), 0..8000));
    db.checkpoint().unwrap();
    fs.garble_read_after(0);
    assert!(matches!(db.drop_table("btree"), Err(Error::Damaged { .. })));
    for db in [db, rig::open(&reopening(), &fs.kill()).unwrap()] {
        assert!(db.open_table("btree").is_ok());
    }
}

#[test]
fn a_damaged_table_can_be_dropped_and_writing_goes_on() {
    let (specimen, models) = distinct_tables(None, &mut rig::rng());
    for (index, model) in rig::indexes().zip(&models) {
        let (fs, db) = open_copy(&specimen.with(&[harm_row(&specimen, model, 100)]));
        let dropped = db.and_then(|db| db.drop_table(index.name()));
        let db = rig::open(&reopening(), &fs).unwrap();
        assert!(db.open_table(index.name()).is_err(), "{dropped:?}");
        db.check().unwrap();
        rig::store(&rig::table(&db, index), model);
        db.close().unwrap();
    }
}
