//! `tercet shell`.

use std::io::{BufRead, BufReader, Write};

use crate::rig::Place;

/// Runs a script whose lines are `COMMAND -> REPLY`. The lines of a reply are separated by ` | `, and
/// only the start of an error is compared.
fn assert_dialogue(place: &Place, script: &str) {
    let (commands, replies): (Vec<_>, Vec<_>) =
        script.trim().lines().map(|line| line.split_once(" -> ").unwrap()).unzip();
    let output = place.succeed("shell --db db", commands.join("\r\n\n").as_bytes());
    let lines = output.lines().map(|line| {
        line.split_once(':').filter(|_| line.starts_with("error ")).map_or(line, |(kind, _)| kind)
    });
    assert_eq!(
        lines.collect::<Vec<_>>(),
        replies.iter().flat_map(|reply| reply.split(" | ")).collect::<Vec<_>>()
    );
}

#[test]
fn rows_are_stored_scanned_and_kept() {
    let place = Place::new();
    assert_dialogue(
        &place,
        r#"
        create t btree -> ok
        put t "" "" -> ok
        put t ab "two words" -> ok
        put t ac ö\x1b -> ok
        put t b 3 -> ok
        delete t nothing -> ok
        get t ab -> value two\x20words
        get t a -> none
        scan t -> row "" "" | row ab two\x20words | row ac \xc3\xb6\x1b | row b 3 | ok
        scan t from ac to b -> row ac \xc3\xb6\x1b | ok
        scan t prefix a to ac reverse -> row ab two\x20words | ok
        scan t from b to a -> ok
        checkpoint -> ok"#,
    );
    assert_dialogue(
        &place,
        "scan t reverse limit 1 -> row b 3 | ok\ndrop t -> ok\nget t b -> error no-table",
    );
}

#[test]
fn transactions_and_snapshots_interleave() {
    assert_dialogue(
        &Place::new(),
        r"
        create t btree -> ok
        put t k 0 -> ok
        begin a -> ok
        begin b -> ok
        snapshot s -> ok
        @a scan t prefix n -> ok
        @b scan t prefix n -> ok
        @a put t n1 x -> ok
        @b put t n2 y -> ok
        @a delete t k -> ok
        @a scan t -> row n1 x | ok
        get t k -> value 0
        commit a -> ok
        commit b -> error conflict
        scan t -> row n1 x | ok
        drop t -> ok
        @s scan t -> row k 0 | ok
        @s put t k 1 -> error read-only
        abort s -> ok
        @s get t k -> error name",
    );
}

#[test]
fn an_error_does_not_end_the_shell() {
    let script = format!(
        r#"
        frobnicate -> error syntax
        create t heap -> error syntax
        create t plush -> ok
        create t btree -> error wrong-index
        put t key -> error syntax
        put t "key 1 -> error syntax
        put t {} 1 -> error limit
        scan t from a -> error unsupported
        scan t limit many -> error syntax
        drop \x0aok -> error no-table
        begin a -> ok
        begin a -> error name
        @a checkpoint -> error syntax
        @a put t key 1 -> ok"#,
        "k".repeat(2049)
    );
    let place = Place::new();
    assert_dialogue(&place, &script);
    assert_dialogue(&place, "scan t -> ok");
}

#[test]
fn each_reply_comes_at_once_and_its_write_survives_a_kill() {
    let place = Place::new();
    let mut child = place.command("shell --db db").spawn().unwrap();
    let (mut input, mut replies) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    for command in ["create t plush", "put t key 1"] {
        writeln!(input, "{command}").unwrap();
        assert_eq!(replies.next().unwrap().unwrap(), "ok");
    }
    assert!(place.refusal("shell --db db").contains("in use"));
    child.kill().unwrap();
    child.wait().unwrap();
    assert_dialogue(&place, "get t key -> value 1");
}

#[test]
fn a_script_may_be_utf16() {
    let script = "\u{FEFF}create t btree\r\nput t k ö\r\nget t k\r\n";
    let script: Vec<u8> = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Place::new().succeed("shell --db db", &script), "ok\nok\nvalue \\xc3\\xb6\n");
}

#[test]
fn stats_shows_what_a_snapshot_holds() {
    let script = b"create ok btree\nput ok k 1\nsnapshot s\nput ok k 2\nstats\n";
    let replies = Place::new().succeed("shell --db db", script);
    assert_eq!(replies.lines().filter(|line| line.starts_with("ok")).count(), 5, "{replies}");
    assert!(replies.contains("open views         1\n"), "{replies}");
    assert!(!replies.contains("old versions       0 B"), "{replies}");
}

#[test]
fn a_line_without_end_is_refused_and_ends_the_shell() {
    let place = Place::new();
    let zeros = std::fs::File::open("/dev/zero").unwrap();
    let output = place.command("shell").stdin(zeros).output().unwrap();
    assert!(output.stdout.starts_with(b"error limit: "));
    assert!(String::from_utf8_lossy(&output.stderr).contains("line 1 has no end"));
    assert_eq!((output.status.code(), place.is_empty()), (Some(2), true));
}
