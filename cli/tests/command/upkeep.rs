//! `tercet stats`, `compact` and `backup`, and what commands leave alone.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::PathBuf;

use serde_json::json;
use tercet::Index;

use crate::rig::{Place, numbered};

const READERS: [&str; 6] = [
    "get t --hex 0000000000000001",
    "scan t --limit 1",
    "export t",
    "stats",
    "check",
    "backup copy",
];

fn files(place: &Place) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = place.0.path().join("db").read_dir().unwrap().map(|file| file.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn only_commands_that_add_rows_create_anything() {
    let place = Place::new();
    for command in READERS.iter().chain(&["delete t k", "compact", "tpcc check"]) {
        assert!(place.refusal(command).contains("--db"));
        assert!(place.refusal(&format!("{command} --db db")).contains("holds no Tercet database"));
        assert!(place.is_empty(), "{command}");
    }
    drop(place.open("db"));
    for command in ["get t k", "scan t", "export t", "delete t k"] {
        assert!(place.refusal(&format!("{command} --db db")).contains("no table \"t\""));
    }
    assert!(place.open("db").tables().unwrap().is_empty());
}

#[test]
fn readers_run_side_by_side_and_change_no_file() {
    let place = Place::new();
    place.fill(Index::default(), &numbered(1000, 500));
    let before = files(&place);
    // Its output is more than a pipe holds, so it keeps the database open.
    let mut export = place.command("export t --db db").spawn().unwrap();
    export.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    for command in READERS {
        place.succeed(&format!("{command} --db db"), b"");
    }
    assert!(place.refusal("put t k v --db db").contains("in use"));
    assert!(export.wait_with_output().unwrap().stdout.ends_with(b"DATA=END\n"));
    assert!(files(&place) == before);
}

#[test]
fn stats_counts_the_rows_of_every_index_and_says_what_a_commit_survives() {
    for &index in Index::ALL {
        let place = Place::new();
        place.fill(index, &numbered(300, 5));
        place.fill(index, &numbered(300, 2));
        let stats = place.reports("stats --db db").remove(0);
        let facts = ["index", "rows", "data_bytes"].map(|fact| stats["tables"][0][fact].clone());
        assert_eq!(facts, [json!(index.name()), json!(300), json!(3000)]);
        assert_eq!(stats["engine"]["survives"], "power-loss");
        assert!(stats["tiers"]["ssd"]["pages_served"].as_u64() > Some(0));
        assert!(stats["space"]["disk_bytes"].as_u64() >= stats["space"]["page_bytes"].as_u64());
    }
    let place = Place::new();
    place.succeed("put t k v --db db --pmem 4M --pmem-mode emulated", b"");
    let text = place.succeed("stats --db db", b"");
    assert!(text.contains("emulated") && text.contains("not power loss"), "{text}");
    assert_eq!(
        place.reports("stats --quick --db db")[0]["tables"],
        json!([{"name": "t", "index": "btree"}])
    );
}

#[test]
fn compact_returns_the_room_of_deleted_rows() {
    let place = Place::new();
    place
        .open("db")
        .table("early", Index::default())
        .unwrap()
        .put_many(numbered(4000, 1000))
        .unwrap();
    place.fill(Index::default(), &numbered(100, 1000));
    place.succeed("shell --db db", b"drop early");
    let size = || files(&place)[&place.0.path().join("db/pages")].len();
    let before = size();
    assert!(place.succeed("compact --db db", b"").starts_with("compacted \"db\" from "));
    assert!(size() < before / 2, "{} of {before}", size());
    assert!(place.rows("db") == numbered(100, 1000));
}

#[test]
fn a_backup_stands_alone_and_overwrites_nothing() {
    let place = Place::new();
    place.succeed("shell --db db --pmem 4M --pmem-mode emulated --pmem-path tier", b"");
    place.fill(Index::default(), &numbered(100, 1000));
    place.succeed("backup copy --db db", b"");
    place.succeed("put t later v --db db", b"");
    for taken in ["copy", "db", "tier"] {
        assert!(place.refusal(&format!("backup {taken} --db db")).contains(taken));
    }
    fs::remove_file(place.0.path().join("tier")).unwrap();
    place.succeed("check --db copy", b"");
    assert!(place.rows("copy") == numbered(100, 1000));
}
