//! `tercet put`, `get`, `delete` and `scan`.

use tercet::Index;

use crate::rig::{Model, Place};

#[test]
fn a_row_is_put_read_and_deleted_in_every_index() {
    let place = Place::new();
    for index in Index::ALL {
        let row = format!("{index} 8-bytes! --db db");
        assert_eq!(place.succeed(&format!("put {row} old --index {index}"), b""), "");
        place.succeed(&format!("put {row} -1"), b"");
        assert_eq!(place.succeed(&format!("get {row}"), b""), "-1");
        assert_eq!(place.succeed(&format!("scan {index} --db db"), b""), "8-bytes!\t-1\n");
        place.succeed(&format!("delete {row}"), b"");
        for verb in ["get", "delete"] {
            let output = place.run(&format!("{verb} {row}"), b"");
            assert_eq!((output.status.code(), &*output.stdout), (Some(1), &b""[..]));
        }
    }
}

#[test]
fn arguments_are_literal_unless_escaped_or_hexadecimal() {
    let place = Place::new();
    let all: Vec<u8> = (0..=255).collect();
    place.succeed(r#"put t a\x00 "C:\dir" --db db"#, b"");
    place.succeed(r"put t -e a\x00 \x5c\xff --db db", b"");
    place.succeed("put t --hex 0x 0xC0ffee --db db", b"");
    place.succeed("put t all --file - --db db", &all);
    let expected = [
        (&br"a\x00"[..], &br#""C:\dir""#[..]),
        (b"a\0", b"\\\xFF"),
        (b"", b"\xC0\xFF\xEE"),
        (b"all", &all),
    ];
    assert_eq!(place.rows("db"), Model::from(expected.map(|(k, v)| (k.into(), v.into()))));
    assert_eq!(place.run("get t all --db db", b"").stdout, all);
    assert_eq!(place.succeed("get t --hex 6100 --db db", b""), "5cff\n");
    assert_eq!(place.succeed("scan t --keys --db db", b""), "\na\\x00\na\\x5cx00\nall\n");
    assert_eq!(place.succeed("scan t -x --to 6101 --db db", b""), "\tc0ffee\n6100\t5cff\n");
    assert!(place.refusal(r"get t -e a\n --db db").contains("a backslash must begin"));
    assert!(place.refusal("get t --hex abc --db db").contains("odd"));
}

#[test]
fn a_scan_gives_what_an_ordered_map_gives() {
    let place = Place::new();
    let keys = ["a", "ab", "ac", "b", "ba", "c"];
    place.fill(Index::default(), &keys.iter().map(|&key| (key.into(), vec![])).collect());
    let cases = [
        ("--from ab --to ba", "ab ac b"),
        ("--prefix a --reverse", "ac ab a"),
        ("--prefix b --from a --to ba", "b"),
        ("--reverse --limit 2", "c ba"),
        ("--from c --to a", ""),
        ("--limit 0", ""),
        (r"-e --prefix \xff", ""),
    ];
    for (options, expected) in cases {
        let found = place.succeed(&format!("scan t --keys --db db {options}"), b"");
        assert_eq!(found.lines().collect::<Vec<_>>().join(" "), expected, "{options}");
    }
    assert!(place.refusal("scan t --limit -1 --db db").contains("--limit"));
}

#[test]
fn an_unordered_table_has_no_bounds_and_no_reverse() {
    let place = Place::new();
    for index in Index::ALL.iter().filter(|index| !index.is_ordered()) {
        place.succeed(&format!("put {index} 8-bytes! v --index {index} --db db"), b"");
        for option in ["--from a", "--prefix a", "--reverse"] {
            assert!(place.refusal(&format!("scan {index} {option} --db db")).contains("no order"));
        }
    }
}

#[test]
fn a_refused_put_creates_nothing() {
    let place = Place::new();
    assert!(place.refusal("put t k v").contains("--db"));
    assert!(place.refusal(&format!("put t {} v --db db", "k".repeat(2049))).contains("2048"));
    assert!(place.refusal("put t k --file absent --db db").contains("\"absent\""));
    assert!(place.refusal("put t k --file /dev/zero --db db").contains("bytes in a value"));
    assert!(place.is_empty());
}
