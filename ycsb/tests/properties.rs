//! Reading properties: syntax, encodings, precedence, warnings and refusals.

use tercet_ycsb::{Capabilities, Error, Phase, Properties, Workload};

fn parse(bytes: impl AsRef<[u8]>) -> Result<Properties, Error> {
    let mut properties = Properties::new();
    properties.set_default("recordcount", "10");
    properties.set_default("operationcount", "10");
    properties.add_bytes("mine", bytes.as_ref())?;
    Ok(properties)
}

fn workload(text: &str) -> Result<Workload, Error> {
    Workload::new(&parse(text)?)
}

fn warnings(text: &str) -> Result<Vec<String>, Error> {
    Ok(workload(text)?.warnings().iter().map(ToString::to_string).collect())
}

#[test]
fn the_whole_properties_syntax_is_read() {
    let cases = [
        ("k=v", "k", "v"),
        (" \t\x0Ck : v", "k", "v"),
        ("k v w", "k", "v w"),
        ("k = = v", "k", "= v"),
        ("k", "k", ""),
        ("k=v # no comment", "k", "v # no comment"),
        ("k=1\rk=2", "k", "2"),
        ("k=a\\\r\n   b\\\n#c", "k", "ab#c"),
        ("k=a\\\n\nj=b", "k", "a"),
        ("k=a\\\\\nj=b", "k", "a\\"),
        ("k=a\\", "k", "a"),
        ("# note \\\nk=1\n!k=2", "k", "1"),
        (r"a\=b\ c\:d=e", "a=b c:d", "e"),
        (r"k\\=v", "k\\", "v"),
        (r"k=a\t\n\r\f\qz", "k", "a\t\n\r\x0Cqz"),
        (r"\u006b=\u00e9\uD83D\uDE00", "k", "é😀"),
    ];
    for (text, name, value) in cases {
        assert_eq!(parse(text).unwrap().get(name), Some(value), "{text:?}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "RecordCount = 77 \t\r\nlabel=é\u{A0}\r\nInsertOrder=ORDERED\r\n\u{1A}";
    let mut files = vec![text.chars().map(|c| c as u8).collect::<Vec<_>>()];
    for text in [text.to_owned(), format!("\u{FEFF}{text}")] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect());
        files.push(text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect());
        files.push(text.into_bytes());
    }
    for file in files {
        let properties = parse(&file).unwrap();
        let workload = Workload::new(&properties).unwrap();
        assert_eq!(properties.get("label"), Some("é"), "{file:?}");
        assert_eq!(workload.operation_count(Phase::Load), Some(77));
        assert_eq!(workload.key(5), b"user5");
        assert_eq!(workload.warnings(), []);
    }
}

#[test]
fn arguments_beat_files_and_files_beat_defaults_in_any_order() {
    let mut properties = Properties::new();
    properties.set_pair("x=first").unwrap();
    properties.set_pair("X=argument=1").unwrap();
    properties.add_bytes("one", b"x=one\ny=one\nreadproportion=7").unwrap();
    properties.add_bytes("two", b"y=two").unwrap();
    properties.add_workload("WorkloadB").unwrap();
    ["x", "y", "z"].into_iter().for_each(|name| properties.set_default(name, "default"));
    let found = ["x", "y", "z", "readproportion"].map(|name| properties.get(name).unwrap());
    assert_eq!(found, ["argument=1", "two", "default", "0.95"]);
    assert_eq!(properties.get("recordcount"), None);
    assert!(properties.set_pair("x").is_err() && properties.set_pair(" =1").is_err());
}

#[test]
fn unknown_properties_get_a_warning_and_those_of_other_clients_none() {
    assert_eq!(
        warnings("\nreadporportion=1\nzzz=1").unwrap(),
        [
            "mine, line 2: unknown property \"readporportion\" is ignored; did you mean readproportion?",
            "mine, line 3: unknown property \"zzz\" is ignored"
        ]
    );
    let quiet = "db=x\nhtrace.a=1\nmaxscanrate=0\nmeasurementtype=histogram\nhotspotopnfraction=1\n\
                 workload=com.yahoo.ycsb.workloads.CoreWorkload\nfieldlengthhistogram=unused";
    assert_eq!(warnings(quiet).unwrap(), [""; 0]);
    let flood: String = (0..1000).map(|n| format!("k{n}=1\n")).collect();
    assert_eq!(warnings(&flood).unwrap().len(), 21);
    for text in [
        "",
        "operationcount=0",
        "measurementtype=raw",
        "zipfianconstant=1\nrequestdistribution=uniform",
    ] {
        assert_eq!(warnings(text).unwrap().len(), 1, "{text}");
    }
}

#[test]
fn the_core_workload_has_the_names_of_every_client() {
    for name in ["core", "Core", "CoreWorkload", "site.ycsb.workloads.CoreWorkload", ""] {
        assert_eq!(warnings(&format!("workload={name}")).unwrap(), [""; 0]);
    }
    assert!(workload("workload=site.ycsb.core").is_err());
}

#[test]
fn an_empty_name_of_a_table_or_a_file_means_the_default() {
    for text in ["table=", "table", "table = \t", "table=other\ntable="] {
        assert_eq!(workload(text).unwrap().table(), "usertable");
    }
    let error = workload("fieldlengthdistribution=histogram\nfieldlengthhistogram=").unwrap_err();
    assert!(error.to_string().contains("hist.txt"), "{error}");
}

#[test]
fn nonsense_is_refused_with_file_line_name_and_value() {
    let cases = [
        "recordcount=-5",
        "recordcount=0",
        "recordcount=1,000",
        "operationcount=99999999999999999999",
        "threadcount=0",
        "threadcount=1000000",
        "readproportion=0 updateproportion=0",
        "readproportion=NaN",
        "scanproportion=-0.1",
        "updateproportion=0,5",
        "target=inf",
        "maxexecutiontime=1e30",
        "status.interval=0",
        "fieldcount=0",
        "fieldlength=60000000",
        "fieldcount=1000000",
        "batchsize=0",
        "batchsize=65536 fieldlength=1000000",
        "zeropadding=2000000000",
        "insertstart=10",
        "insertcount=6 insertstart=5",
        "minscanlength=9 maxscanlength=8",
        "minfieldlength=101 fieldlengthdistribution=uniform",
        "dataintegrity=true fieldlengthdistribution=zipfian",
        "dataintegrity=yes",
        "requestdistribution=zipf",
        "hotspotdatafraction=20",
        "exponential.percentile=100",
        "zipfianconstant=-1",
        "hdrhistogram.percentiles=50,101",
        "workload=site.ycsb.workloads.TimeSeriesWorkload",
    ];
    for case in cases {
        let message = workload(&format!("#\n{}", case.replace(' ', "\n"))).unwrap_err().to_string();
        let (name, value) = case.split(' ').next().unwrap().split_once('=').unwrap();
        assert!(message.starts_with(&format!("mine, line 2: {name}=\"{value}\": ")), "{message}");
    }
}

#[test]
fn malformed_and_outsized_files_are_refused() {
    let message = |bytes: &[u8]| parse(bytes).unwrap_err().to_string();
    assert!(message(b"\n\nexportfile=C:\\users").starts_with(r"mine, line 3: \u needs four"));
    assert!(message(br"k=\u+123").contains("hexadecimal"));
    assert!(message(b"\x7FELF\x02\0\0").contains("not text"));
    assert!(message(b"\xFF\xFEk\0=").contains("UTF-16"));
    assert!(message(&[b'k'; 70_000]).contains("line 1: the line is longer"));
    assert!(message("kk\\\n".repeat(40_000).as_bytes()).contains("64 KiB"));

    let folder = tempfile::tempdir().unwrap();
    let huge = folder.path().join("huge");
    std::fs::File::create(&huge).unwrap().set_len(1 << 33).unwrap();
    let message = |path| Properties::new().add_workload(path).unwrap_err().to_string();
    assert!(message(huge).contains("1 MiB"));
    assert!(message(folder.path().join("g")).contains("a to f"));
    assert!(message(folder.path().to_owned()).contains("directory"));
}

#[test]
fn messages_show_users_text_escaped_and_short() {
    let error = workload(&format!("threadcount=\x1B[2J{}", "9".repeat(9000))).unwrap_err();
    for message in [error.to_string(), warnings("\x1B[2J\\nx=1").unwrap().remove(0)] {
        assert!(message.contains(r"\u{1b}[2J") && message.len() < 200, "{message}");
        assert!(!message.contains(char::is_control));
    }
}

#[test]
fn keys_are_those_of_ycsb() {
    let key = |text, record| workload(text).unwrap().key(record);
    assert_eq!(key("", 0), b"user6284781860667377211");
    assert_eq!(key("zeropadding=20", 13), b"user00412164360235391016");
    assert_eq!(key("insertorder=ordered\nzeropadding=5", 999), b"user00999");
    assert_eq!(key("keyformat=u64", 1), 8_517_097_267_634_966_620_u64.to_be_bytes());
    assert_eq!(key("keyformat=u64\ninsertorder=ordered", 258), [0, 0, 0, 0, 0, 0, 1, 2]);
}

#[test]
fn a_store_refuses_what_it_cannot_serve_with_the_reason() {
    let any = || Capabilities::new("plush");
    let cases = [
        (any().without_scans(), "scanproportion=1", "scanproportion=0"),
        (any().key_lens(8..=8), "keyformat=text", "keyformat=u64"),
        (any().key_lens(0..=511), "zeropadding=508", "zeropadding=507"),
        (any().max_value_len(1000), "fieldlength=101", "fieldlength=100"),
    ];
    for (store, refused, served) in cases {
        let message = workload(refused).unwrap().check(&store).unwrap_err().to_string();
        let (name, _) = refused.split_once('=').unwrap();
        assert!(message.starts_with("plush cannot serve") && message.contains(name), "{message}");
        workload(served).unwrap().check(&store).unwrap();
    }
}
