//! What every command does with a terminal, a closed pipe and a full disk.

use std::fs::File;
use std::io::{self, Read, Write};
use std::process::Child;

use rustix::pty::{self, OpenptFlags};
use tercet::Index;

use crate::rig::{Model, Place, numbered};

/// Clears the screen, does so again in one character, and reverses what follows.
const HOSTILE: &str = "<\x1B[2J\u{9B}2J\u{202E}\x7F>";

/// Starts a command with its output on a terminal, and gives the terminal's other side.
fn on_terminal(place: &Place, arguments: &str) -> (Child, File) {
    let screen =
        pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::unlockpt(&screen).unwrap();
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let terminal = pty::ioctl_tiocgptpeer(&screen, flags).unwrap();
    let mut command = place.command(arguments);
    command.env("TERM", "xterm").stdout(terminal.try_clone().unwrap()).stderr(terminal);
    (command.spawn().unwrap(), screen.into())
}

/// All that the terminal gets until the command ends.
fn shown((mut child, mut screen): (Child, File)) -> String {
    drop(child.stdin.take());
    let mut text = Vec::new();
    // A terminal whose other side has closed gives an error, not an end.
    screen.read_to_end(&mut text).unwrap_err();
    child.wait().unwrap();
    String::from_utf8_lossy(&text).into_owned()
}

#[test]
fn users_bytes_never_control_a_terminal() {
    let place = Place::new();
    place.open("db").table(HOSTILE, Index::default()).unwrap().put(HOSTILE, HOSTILE).unwrap();
    std::fs::write(place.0.path().join("file"), format!("{HOSTILE}=1\nthreadcount={HOSTILE}"))
        .unwrap();
    for command in [
        "get @ @ --db db",
        "get @ @@ --db db",
        "get @@ @ --db db",
        "get @ --hex @ --db db",
        "scan @ --db db",
        "scan @ --db @",
        "stats --db db",
        "stats --json --db db",
        "import @ file --db db",
        "import @ @ --db db",
        "backup copy-@ --db db",
        "ycsb -P file",
        "ycsb -P @",
        "stats --dram @",
        "@",
    ] {
        let text = shown(on_terminal(&place, &command.replace('@', HOSTILE)));
        assert!(text.contains('<'), "{command}: {text:?}");
        let controls = ["\x1B[2J", "\u{9B}", "\u{202E}", "\x7F"];
        assert!(!controls.iter().any(|control| text.contains(control)), "{command}: {text:?}");
    }
    assert_eq!(place.succeed(&format!("get {HOSTILE} {HOSTILE} --db db"), b""), HOSTILE);
    assert_eq!(place.reports("stats --db db")[0]["tables"][0]["name"], HOSTILE);
}

#[test]
fn progress_is_shown_on_a_terminal_and_nowhere_else() {
    let (place, dump) = (Place::new(), b"0x00 ==> 0x\nKeys in range: 1\n");
    let (mut child, screen) = on_terminal(&place, "import t --db db");
    child.stdin.as_mut().unwrap().write_all(dump).unwrap();
    let text = shown((child, screen));
    assert!(text.contains("import ") && text.contains("29 B in "), "{text:?}");
    assert_eq!(place.run("import t --db db", dump).stderr, b"");
}

#[test]
fn a_closed_pipe_ends_output_quietly_and_a_full_disk_does_not() {
    let place = Place::new();
    place.fill(Index::default(), &numbered(100, 1000));
    place.fill(Index::default(), &Model::from([(b"k".into(), b"v".into())]));
    for (command, input) in [
        ("get t k --db db", ""),
        ("scan t --db db", ""),
        ("scan t --limit 1 --db db", ""),
        ("export t --db db", ""),
        ("export t --format ldb --db db", ""),
        ("import u --db db", "Keys in range: 0"),
        ("shell --db db", "scan t"),
        ("stats --db db", ""),
        ("stats --json --db db", ""),
        ("check --db db", ""),
        ("compact --db db", ""),
        ("backup copy-@ --db db", ""),
        ("ycsb -p recordcount=10 -p operationcount=10 --pmem 0", ""),
    ] {
        let run = |name, out: std::process::Stdio| {
            let mut child = place.command(&command.replace('@', name)).stdout(out).spawn().unwrap();
            child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
            let output = child.wait_with_output().unwrap();
            (output.status.code(), String::from_utf8(output.stderr).unwrap())
        };
        let (_, closed) = io::pipe().unwrap();
        let (status, message) = run("closed", closed.into());
        assert!(status == Some(0) && !message.contains("error"), "{command}: {message}");
        let (status, message) = run("full", File::create("/dev/full").unwrap().into());
        assert!(status == Some(2) && message.contains("standard output"), "{command}: {message}");
    }
}

#[test]
fn a_closed_pipe_leaves_no_work_undone_without_saying_so() {
    let place = Place::new();
    let unread = |command: &str, input: &str| {
        let (_, closed) = io::pipe().unwrap();
        let mut child = place.command(command).stdout(closed).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        child.wait_with_output().unwrap()
    };
    let shell = unread("shell --db db", "create t btree\nput t k v\n");
    let message = String::from_utf8(shell.stderr).unwrap();
    assert!(shell.status.code() == Some(2) && message.contains("was not run"), "{message}");

    let inserts = "-p recordcount=10 -p operationcount=5 -p table=t -p insertproportion=1";
    let only = "-p readproportion=0 -p updateproportion=0";
    assert!(unread(&format!("ycsb --db db {inserts} {only}"), "").status.success());
    assert_eq!(place.rows("db").len(), 15);
}

#[test]
fn getting_less_than_was_asked_for_is_noted() {
    let place = Place::new();
    let tiny = "-p recordcount=1 -p operationcount=1";
    for (command, note) in [
        ("shell", "scratch database"),
        ("put t k v --db db --pmem-latency 300ns", "no effect"),
        ("put t k v --db db --pmem 2M", "only a cache"),
        (&format!("ycsb {tiny} -p deleteproportion=0"), "add -P a"),
    ] {
        let message = String::from_utf8(place.run(command, b"").stderr).unwrap();
        assert!(message.contains(note), "{command}: {message}");
    }
    for command in ["put t k v --db db", &format!("ycsb {tiny} -p label=proportion")] {
        let message = String::from_utf8(place.run(command, b"").stderr).unwrap();
        assert!(!message.contains("only a cache") && !message.contains("-P a"), "{message}");
    }
}
