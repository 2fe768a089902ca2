//! Reading dumps: as the tools write them, as people save them, and broken.

use super::*;

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

const HEX: &str = "VERSION=3\nformat=bytevalue\ntype=btree\nmapsize=1048576\nmaxreaders=126\n\
                   db_pagesize=4096\nHEADER=END\n \n 00ff\n 615c62\n \n 6b20\n 444154413d454e44\nDATA=END\n";
const PRINT: &str = "VERSION=3\nformat=print\ntype=btree\nHEADER=END\n \n \\00\\ff\n a\\\\b\n \n k \n DATA=END\nDATA=END\n";
const LDB: &str =
    "0x ==> 0x00FF\n0x615C62 ==> 0x\n0x6B20 ==> 0x444154413D454E44\nKeys in range: 3\n";

/// What each of those holds.
fn sample() -> Rows {
    rows(&[(b"", b"\0\xFF"), (b"a\\b", b""), (b"k ", b"DATA=END")])
}

fn rows(pairs: &[(&[u8], &[u8])]) -> Rows {
    pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

/// The rows that were given, and then the warnings or the error.
fn parse_with(options: &mdb::Options, input: impl Read) -> (Rows, Result<Vec<String>, String>) {
    let (mut source, mut rows) = (Source::new(input), Rows::new());
    let end = read(&mut source, options, |row| {
        rows.push((row.key.into(), row.value.into()));
        Ok(())
    });
    (rows, end.map(|()| source.warnings).map_err(|error| error.to_string()))
}

fn parse(dump: impl AsRef<[u8]>) -> (Rows, Result<Vec<String>, String>) {
    parse_with(&mdb::Options::default(), dump.as_ref())
}

fn section(header: &str, data: &str) -> String {
    format!("VERSION=3\nformat=print\n{header}\nHEADER=END\n{data}DATA=END\n")
}

#[test]
fn a_dump_reads_the_same_however_it_was_saved() {
    for dump in [HEX, PRINT, LDB] {
        let mut texts = vec![
            dump.to_owned(),
            dump.trim_end().to_owned(),
            dump.replace('\n', "\r\n"),
            dump.replace('\n', "\r"),
            dump.replace('\n', " \t\u{A0}\n"),
            dump.replace('\n', "\r\r\n"),
            format!("\n{dump}\n \n\u{1A}"),
        ];
        if dump != PRINT {
            texts.extend([dump.to_uppercase(), dump.to_lowercase()]);
        }
        for text in texts.into_iter().flat_map(|text| [format!("\u{FEFF}{text}"), text]) {
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for file in [little, big, text.clone().into_bytes()] {
                let (rows, end) = parse(file);
                assert!(end.is_ok() && rows == sample(), "{text:?}: {end:?}");
            }
        }
    }
}

#[test]
fn a_dump_cut_anywhere_is_refused_and_gives_only_whole_rows() {
    for dump in [HEX, PRINT, LDB] {
        for len in 0..dump.trim_end().len() {
            let (rows, end) = parse(&dump[..len]);
            assert!(end.is_err() && sample().starts_with(&rows), "{:?}: {rows:?}", &dump[..len]);
        }
    }
}

#[test]
fn a_bad_line_is_named_after_the_rows_before_it() {
    let cases = [
        (HEX.replace("6b20", "6b2"), 2, "line 12: the number of hexadecimal digits is odd"),
        (HEX.replace("6b20", "6\x1B"), 2, r#"line 12: "\x1b" is no hexadecimal digit"#),
        (HEX.replace(" 6b20", "6b20"), 2, "line 12: expected a key or value"),
        (HEX.replace(" 6b20\n", ""), 2, "line 12: the key has no value"),
        (HEX.replace("62\n \n", "62\n\n"), 1, "line 11: the line is empty"),
        (HEX.replace("VERSION=3", "VERSION=4"), 0, "line 1: expected VERSION=3"),
        (HEX.replace("bytevalue", "base64"), 0, "line 2: expected format="),
        (HEX.replace("btree", "recno"), 0, "line 3: expected type=btree"),
        (HEX.replace("HEADER=END\n", ""), 0, "line 8: expected NAME=VALUE or HEADER=END"),
        (format!("{HEX} 00\n"), 3, "line 15: expected nothing after DATA=END"),
        (PRINT.replacen('\n', " \n", 2), 0, "line 5: blanks were added"),
        (PRINT.replacen('\n', "\t\n", 6), 1, "line 7: blanks were added"),
        (PRINT.replace(r"\\", r"\"), 1, "line 7: a backslash begins no escape"),
        (LDB.replace("62 ==>", "62 :"), 1, "line 2: expected 0xKEY ==> 0xVALUE"),
        (LDB.replace("0x615C62", "0x0x61"), 1, "line 2: \"x\" is no hexadecimal digit"),
        (LDB.replace(": 3", ": 4"), 3, "line 4: the dump is not whole: it counts 4 rows"),
        (format!("{LDB}0x ==> 0x\n"), 4, "line 6: the dump is truncated"),
        (
            "ada ==> 1815\n".into(),
            0,
            "line 1: expected the output of mdb_dump, or of ldb dump --hex",
        ),
    ];
    for (dump, count, message) in cases {
        let (rows, end) = parse(&dump);
        assert!(end.as_ref().is_err_and(|it| it.starts_with(message)), "{dump}: {end:?}");
        assert_eq!(rows.len(), count, "{dump}");
    }
    assert!(parse(b"\x1F\x8B\x08\0").1.unwrap_err().contains("compressed"));
}

#[test]
fn backslashes_are_read_as_either_generation_of_mdb_dump_writes_them() {
    let dump = section("type=btree", " \\\\\\41\\00\n \\5c\n");
    let (read, warnings) = parse(&dump);
    assert_eq!(read, rows(&[(b"\\A\0", b"\\")]));
    assert!(matches!(&warnings.unwrap()[..], [one] if one.starts_with("line 5: backslashes")));
    assert_eq!(parse(section("type=btree", " \\00\n \\ff\n")).1, Ok(vec![]));

    let bare = mdb::Options { bare_backslashes: true, ..Default::default() };
    let dump = dump.replace(r"\5c", r"C:\DATA\x\");
    let expected = rows(&[(b"\\\\\\41\0", br"C:\DATA\x\")]);
    assert_eq!(parse_with(&bare, dump.as_bytes()), (expected, Ok(vec![])));
}

#[test]
fn several_databases_are_never_mixed() {
    let dump = section("database=one", " a\n 1\n")
        + &section("database=many\nduplicates=1\ndupsort=1", " b\n 2\n b\n 3\n")
        + &section("database=Last one", " c\n 4\n");
    let take = |name: &str, keep_last| {
        let options = mdb::Options { subdb: Some(name.into()), keep_last, ..Default::default() };
        parse_with(&options, dump.as_bytes())
    };
    let (first, end) = parse(&dump);
    assert_eq!(first, rows(&[(b"a", b"1")]));
    assert!(end.unwrap_err().contains("a second database follows, \"many\""));
    assert_eq!(take("Last one", false), (rows(&[(b"c", b"4")]), Ok(vec![])));
    assert!(take("two", false).1.unwrap_err().ends_with(r#"has "one", "many", "Last one""#));

    let (none, end) = take("many", false);
    assert!(none.is_empty() && end.unwrap_err().starts_with("line 11: the database allows dup"));
    assert_eq!(take("many", true), (rows(&[(b"b", b"2"), (b"b", b"3")]), Ok(vec![])));
}

#[test]
fn joined_dumps_of_one_database_are_read_in_turn() {
    for dump in [HEX, LDB] {
        let joined = format!("\u{FEFF}{dump}\u{FEFF}{dump}");
        assert_eq!(parse(joined), ([sample(), sample()].concat(), Ok(vec![])));
    }
}

#[test]
fn an_endless_line_that_is_no_row_is_refused_by_its_start() {
    for (start, byte) in [("", 0), ("", b' '), ("VERSION=3\nx=", b'x'), (LDB, b'0'), (HEX, b'0')] {
        let mut endless = std::io::repeat(byte).take(1 << 20);
        let input = start.as_bytes().chain(&mut endless);
        assert!(parse_with(&mdb::Options::default(), input).1.is_err());
        assert!(endless.limit() > 0, "{start}");
    }
    assert!(parse("VERSION=3\n".repeat(2000)).1.unwrap_err().contains("limit of 1000 lines"));
}
