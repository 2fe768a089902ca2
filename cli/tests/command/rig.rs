//! Running the binary in a directory of its own, which is also where its scratch databases go.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use tercet::{Database, Index};

pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Rows whose keys are their numbers, in eight bytes.
pub fn numbered(rows: u64, value_len: usize) -> Model {
    (0..rows).map(|row| (row.to_be_bytes().into(), vec![row as u8; value_len])).collect()
}

pub struct Place(pub TempDir);

impl Place {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// The command with these arguments, which are separated by blanks.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tercet"));
        command
            .args(arguments.split_whitespace())
            .current_dir(&self.0)
            .env("TMPDIR", self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &str, input: &[u8]) -> Output {
        let mut child = self.command(arguments).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            // A command that refuses its input does not read all of it.
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        })
    }

    /// The standard output of a command that must succeed.
    pub fn succeed(&self, arguments: &str, input: &[u8]) -> String {
        let output = self.run(arguments, input);
        assert!(
            output.status.success(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// The report of each phase of a driver.
    pub fn reports(&self, arguments: &str) -> Vec<Value> {
        let output = self.succeed(&format!("{arguments} --json"), b"");
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The one line that a refused command prints.
    pub fn refusal(&self, arguments: &str) -> String {
        self.refusal_of(arguments, b"")
    }

    pub fn refusal_of(&self, arguments: &str, input: &[u8]) -> String {
        let output = self.run(arguments, input);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), message.lines().count()),
            (Some(2), 1),
            "{arguments}: {message}"
        );
        assert!(output.stdout.is_empty());
        message
    }

    /// Opens the database `db` through the library.
    pub fn open(&self, db: &str) -> Database {
        Database::open(self.0.path().join(db)).unwrap()
    }

    /// Makes the table `t` in the database `db`.
    pub fn fill(&self, index: Index, rows: &Model) {
        self.open("db").table("t", index).unwrap().put_many(rows).unwrap();
    }

    /// The rows of the table `t` in a database.
    pub fn rows(&self, db: &str) -> Model {
        self.open(db).open_table("t").unwrap().iter().map(Result::unwrap).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.path().read_dir().unwrap().next().is_none()
    }
}
