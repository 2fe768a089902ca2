//! The `tercet` command on databases that are damaged, in use, or out of room.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use tempfile::TempDir;
use tercet::{Database, Durability, Index, PmemMode};

const TERCET: &str = env!("CARGO_BIN_EXE_tercet");
const PAGE_SIZE: usize = 16 << 10;

/// The start of a value that no other row has.
fn mark(index: Index, number: u64) -> String {
    format!("<{index} {number}>")
}

/// A closed database with one table for each index, in which no value is stored twice.
fn database(pmem: u64) -> TempDir {
    let dir = TempDir::new().unwrap();
    let options = Database::builder().pmem_size(pmem).pmem_mode(PmemMode::Emulated);
    let db = options.durability(Durability::Unlogged).open(&dir).unwrap();
    for &index in Index::ALL {
        let row = |number: u64| (number.to_be_bytes(), format!("{:1000}", mark(index, number)));
        db.table(index.name(), index).unwrap().put_many((0..200).map(row)).unwrap();
    }
    dir
}

fn check(dir: impl AsRef<Path>) -> (Option<i32>, String) {
    outcome(Command::new(TERCET).args(["check", "--db"]).arg(dir.as_ref()).output().unwrap())
}

/// The exit status, and all that was printed.
fn outcome(output: Output) -> (Option<i32>, String) {
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn flip(path: &Path, place: impl FnOnce(&[u8]) -> usize) -> usize {
    let mut contents = fs::read(path).unwrap();
    let at = place(&contents);
    contents[at] ^= 1;
    fs::write(path, contents).unwrap();
    at
}

#[test]
fn check_goes_on_past_damage_and_names_each_place() {
    for (pmem, file) in [(0, "pages"), (8 << 20, "pmem")] {
        let dir = database(pmem);
        let (status, text) = check(&dir);
        assert!(
            status == Some(0) && text.contains(&format!("ok: tables {}", Index::ALL.len())),
            "{text}"
        );

        let marks = Index::ALL.iter().flat_map(|&index| [20, 180].map(|row| mark(index, row)));
        let harm = |mark: String| {
            flip(&dir.path().join(file), |contents| {
                contents.windows(mark.len()).position(|bytes| bytes == mark.as_bytes()).unwrap()
            })
        };
        let places: Vec<_> = marks.map(harm).collect();
        let (status, text) = check(&dir);
        assert!(
            status == Some(1) && text.contains(&format!("damaged: tables {}", Index::ALL.len())),
            "{text}"
        );
        for at in places {
            let place = format!("{file}\" is damaged: at byte {},", at / PAGE_SIZE * PAGE_SIZE);
            assert!(text.contains(&place), "{place} is not in {text}");
        }
        // A check mends nothing, and so hides nothing from the next.
        assert_eq!(check(&dir).0, Some(1));
    }
}

#[test]
fn check_names_the_file_that_keeps_a_database_from_opening() {
    for file in ["pages", "map", "log.0", "log.1"] {
        let dir = database(0);
        flip(&dir.path().join(file), |_| 100);
        let (status, text) = check(&dir);
        assert!(status == Some(1) && text.contains("cannot be opened"), "{text}");
        assert!(text.contains(&format!("{file}\" is damaged: the header at byte 0")), "{text}");
    }
}

#[test]
fn check_refuses_a_database_that_is_in_use_and_creates_none() {
    let dir = database(0);
    let db = Database::open(&dir).unwrap();
    let (status, text) = check(&dir);
    assert!(status == Some(2) && text.contains("in use"), "{text}");
    db.close().unwrap();
    assert_eq!(check(&dir).0, Some(0));

    let (status, text) = check(dir.path().join("absent"));
    assert!(status == Some(2) && text.contains("holds no Tercet database"), "{text}");
    assert!(!dir.path().join("absent").exists());
}

#[test]
fn an_import_that_runs_out_of_room_keeps_the_rows_that_it_says() {
    let dir = TempDir::new().unwrap();
    let rows = (0..10_000).map(|row| format!("0x{row:016X} ==> 0x{}\n", "AB".repeat(1000)));
    fs::write(dir.path().join("dump"), rows.collect::<String>() + "Keys in range: 10000").unwrap();
    let limited = "ulimit -f 16384; exec \"$0\" import t dump --db db --dram 2M";
    let output = Command::new("sh").args(["-c", limited, TERCET]).current_dir(&dir).output();
    let (status, text) = outcome(output.unwrap());
    assert!(status == Some(2) && text.contains("File too large"), "{text}");
    let kept =
        Database::open(dir.path().join("db")).unwrap().open_table("t").unwrap().iter().count();
    assert!(text.contains(&format!("imported {kept} rows")), "{kept}: {text}");
}

#[test]
fn files_that_cannot_grow_are_named_and_leave_a_sound_database() {
    for index in Index::ALL {
        let dir = TempDir::new().unwrap();
        let puts = (0..10_000).map(|row| format!("put t {row:08} {}\n", "v".repeat(1000)));
        let script = format!("create t {index}\n{}", puts.collect::<String>());
        fs::write(dir.path().join("script"), script).unwrap();
        // 4 MiB, in blocks of 512 bytes.
        let limited =
            "ulimit -f 8192; exec \"$0\" shell --db db --dram 2M --durability buffered < script";
        let output = Command::new("sh").args(["-c", limited, TERCET]).current_dir(&dir).output();
        let (status, text) = outcome(output.unwrap());
        assert!(status.is_some(), "{index}: a signal has ended the shell");
        assert!(text.lines().any(|line| line.contains("db/") && line.contains("File too large")));
        let (status, text) = check(dir.path().join("db"));
        assert!(status == Some(0) && text.contains("ok: tables 1"), "{text}");
    }
}
