//! `tercet import` and `export`.

use std::fs;
use std::io::Write;

use rustix::process::{Pid, Signal, kill_process};
use tercet::Index;

use crate::rig::{Model, Place, numbered};

/// The rows of an ldb dump, without its last line.
fn ldb_rows(rows: &Model) -> String {
    let hex = const_hex::encode;
    rows.iter().map(|(key, value)| format!("0x{} ==> 0x{}\n", hex(key), hex(value))).collect()
}

#[test]
fn every_index_is_exported_and_imported_unchanged() {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut bytes = |len| std::iter::repeat_with(|| rng.u8(..)).take(len).collect::<Vec<_>>();
    for (&index, format) in Index::ALL.iter().zip(["mdb", "ldb"].iter().cycle()) {
        let (place, lens) = (Place::new(), index.key_lens());
        let mut rows: Model = (0..5000).map(|row| (bytes(8), bytes(row % 100))).collect();
        rows.extend([(bytes(*lens.start()), vec![]), (bytes(*lens.end()), bytes(300_000))]);
        place.fill(index, &rows);
        let dump = place.succeed(&format!("export t --format {format} --db db"), b"");
        let said = place.succeed(&format!("import t --index {index} --db copy"), dump.as_bytes());
        assert_eq!(said, "imported 5002 rows into table \"t\"\n");
        assert!(place.rows("copy") == rows, "{index}");
        assert_eq!(place.open("copy").open_table("t").unwrap().index(), index);
    }
}

#[test]
fn an_export_is_what_the_other_tools_read() {
    let place = Place::new();
    place.fill(Index::default(), &Model::from([(vec![], vec![0xAB]), (b"k".into(), vec![])]));
    let ldb = place.succeed("export t --format ldb --db db", b"");
    assert_eq!(ldb, "0x ==> 0xAB\n0x6B ==> 0x\nKeys in range: 2\n");
    let mdb = place.run("export t --db db", b"");
    assert_eq!(
        String::from_utf8_lossy(&mdb.stdout),
        "VERSION=3\nformat=bytevalue\ntype=btree\nmapsize=68157440\nHEADER=END\n \n ab\n 6b\n \nDATA=END\n"
    );
    assert!(String::from_utf8_lossy(&mdb.stderr).contains("1 row with an empty key"));
}

#[test]
fn an_import_adds_to_a_table_and_an_empty_dump_creates_one() {
    let place = Place::new();
    place.succeed("import t --db db", b"Keys in range: 0\n");
    assert_eq!(place.rows("db"), Model::new());
    place.fill(Index::default(), &numbered(5, 1));
    fs::write(place.0.path().join("dump"), ldb_rows(&numbered(3, 2)) + "Keys in range: 3").unwrap();
    place.succeed("import t dump --db db", b"");
    assert_eq!(place.rows("db"), numbered(5, 1).into_iter().chain(numbered(3, 2)).collect());
}

#[test]
fn a_failed_import_keeps_exactly_the_rows_that_it_says() {
    let rows = numbered(5000, 10);
    let long_key = format!("0x{} ==> 0x\n0x ==> 0x\n", "00".repeat(2049));
    for (rest, cause) in [
        ("", "truncated"),
        ("0xFF ==> 0x01", "truncated"),
        ("0xFG ==> 0x\n", "no hexadecimal digit"),
        (&long_key, "2048 bytes in a key"),
    ] {
        let place = Place::new();
        let message = place.refusal_of("import t --db db", (ldb_rows(&rows) + rest).as_bytes());
        for part in ["standard input: line 5001: ", cause, "imported 5000 rows"] {
            assert!(message.contains(part), "{message}");
        }
        assert!(place.rows("db") == rows);
    }
}

#[test]
fn what_is_no_dump_creates_nothing() {
    let place = Place::new();
    for (file, input, cause) in [
        ("", "", "empty"),
        ("", "name,born\nada,1815\n", "line 1: expected"),
        ("", "VERSION=3\ndupsort=1\nHEADER=END\n 00\n 00\nDATA=END\n", "--keep-last"),
        ("/dev/zero", "", "line 1: expected"),
        ("absent", "", "No such file"),
        (".", "", "directory"),
    ] {
        let message = place.refusal_of(&format!("import t {file} --db db"), input.as_bytes());
        assert!(message.contains(cause) && place.is_empty(), "{message}");
    }
}

/// What `mdb_dump` writes for a named database of two rows.
const DATABASE_RECORD: &str = "0000000000000100000000000000000001000000000000000000000000000000\
                               02000000000000000300000000000000";

fn mdb_dump(header: &str, rows: &[(&str, &str)]) -> String {
    let line = |(key, value): &(&str, &str)| format!(" {}\n {value}\n", const_hex::encode(key));
    let rows: String = rows.iter().map(line).collect();
    format!("VERSION=3\nformat=bytevalue\n{header}type=btree\nHEADER=END\n{rows}DATA=END\n")
}

#[test]
fn a_dump_of_only_the_catalogue_of_named_databases_creates_nothing() {
    let place = Place::new();
    let empty_on_32_bits = "00".repeat(24) + "ffffffff";
    let dump = mdb_dump("", &[("orders", &empty_on_32_bits), ("users", DATABASE_RECORD)]);
    for (arguments, names) in
        [("import t --db db", r#""orders", "users""#), ("import t --subdb users --db db", "users")]
    {
        let message = place.refusal_of(arguments, dump.as_bytes());
        for part in [names, "mdb_dump -a", "mdb_dump -s"] {
            assert!(message.contains(part) && place.is_empty(), "{message}");
        }
    }
    place.succeed("import t --keep-catalogue --db db", dump.as_bytes());
    assert_eq!(place.rows("db").len(), 2);
}

#[test]
fn a_catalogue_among_rows_is_imported_with_a_warning() {
    let rows = [("a", DATABASE_RECORD), ("plain", "00"), ("users", DATABASE_RECORD)];
    let place = Place::new();
    let output = place.run("import t --db db", mdb_dump("", &rows).as_bytes());
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && place.rows("db").len() == 3, "{said}");
    assert!(said.contains(r#""a", "users""#) && said.contains("mdb_dump -a"), "{said}");
}

#[test]
fn rows_that_only_resemble_a_catalogue_are_imported_in_silence() {
    let zeros = "00".repeat(48);
    for dump in [
        mdb_dump("database=named\n", &[("users", DATABASE_RECORD)]),
        mdb_dump("", &[("a\0b", DATABASE_RECORD)]),
        mdb_dump("", &[("zeros", &zeros)]),
        mdb_dump("", &[("ones", &zeros.replace('0', "f"))]),
    ] {
        let place = Place::new();
        let output = place.run("import t --db db", dump.as_bytes());
        assert!(output.stderr.is_empty() && place.rows("db").len() == 1, "{dump}");
    }
}

#[test]
fn scan_and_export_give_the_rows_before_a_damaged_page() {
    let (place, rows) = (Place::new(), numbered(250, 1000));
    place.fill(Index::BTree, &rows);
    let path = place.0.path().join("db/pages");
    let mut pages = fs::read(&path).unwrap();
    let at = pages.windows(1000).position(|bytes| bytes == [200; 1000]).unwrap();
    pages[at] ^= 1;
    fs::write(path, pages).unwrap();
    let table = place.open("db").open_table("t").unwrap();
    let is_healthy = |key: &&Vec<u8>| table.get(key).is_ok();
    let before = rows.keys().take_while(is_healthy).count();
    let after = rows.keys().rev().take_while(is_healthy).count();
    drop(table);

    let printed = |arguments: &str| {
        let output = place.run(&format!("{arguments} --db db"), b"");
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && said.contains("is damaged"), "{said}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert_eq!(printed("scan t --hex").lines().count(), before);
    assert_eq!(printed("scan t --hex --reverse").lines().count(), after);
    for format in ["mdb", "ldb"] {
        let dump = printed(&format!("export t --format {format}"));
        let message = place.refusal_of(&format!("import t --db {format}"), dump.as_bytes());
        assert!(message.contains("truncated"), "{message}");
        assert!(place.rows(format).iter().eq(rows.iter().take(before)), "{format}");
    }
}

#[test]
fn ctrl_c_ends_an_import_that_waits_and_says_what_is_kept() {
    let (place, rows) = (Place::new(), numbered(4000, 500));
    let mut child = place.command("import t --db db").spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    // Far more than the pipe and the waiting batches hold, so some rows are stored by now.
    input.write_all(ldb_rows(&rows).as_bytes()).unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let output = child.wait_with_output().unwrap();
    let (message, kept) = (String::from_utf8(output.stderr).unwrap(), place.rows("db"));
    assert_eq!(output.status.code(), Some(130));
    assert!(message.contains(&format!("interrupted; imported {} rows", kept.len())), "{message}");
    assert!(kept == numbered(kept.len() as u64, 500));
}
