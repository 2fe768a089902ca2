//! A note, outside the log, of the last commit known to be durable.
//!
//! Each record vouches for those before it, but none for the last ones. Without this note, damage
//! to the end of the log would look like writes that a crash tore, and lose synced commits silently.
//!
//! The note is written after each sync, and never synced itself, which would double a commit's cost.
//! So it can be behind or missing, but never ahead, and no failure to write or read it is an error.

use std::path::Path;

use tercet_device::{File, FileSystem, Open};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub(crate) const FILE_NAME: &str = "log.synced";

#[derive(PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Note {
    sequence: u64,
    /// Seeded with the log's run, so that a note of another run is none.
    checksum: u64,
}

const _: () = assert!(size_of::<Note>() == 16);

impl Note {
    fn new(run: u64, sequence: u64) -> Self {
        Self { sequence, checksum: xxh3_64_with_seed(sequence.as_bytes(), run) }
    }
}

pub(crate) struct Watermark {
    file: Option<Box<dyn File>>,
    run: u64,
}

impl Watermark {
    /// Prepares to take the notes of `run`.
    pub(crate) fn open(fs: &dyn FileSystem, dir: &Path, run: u64) -> Self {
        let file = fs.open(&dir.join(FILE_NAME), Open::OrCreate).ok();
        Self { file: file.filter(|file| file.allocate(size_of::<Note>() as u64).is_ok()), run }
    }

    /// The last commit of `run` that was noted as durable, or zero.
    pub(crate) fn read(fs: &dyn FileSystem, dir: &Path, run: u64) -> u64 {
        let mut note = Note::new_zeroed();
        let read = fs
            .open(&dir.join(FILE_NAME), Open::ReadOnly)
            .and_then(|file| file.read_at(0, note.as_mut_bytes()));
        if read.is_ok() && note == Note::new(run, note.sequence) { note.sequence } else { 0 }
    }

    pub(super) fn write(&self, sequence: u64) {
        if let Some(file) = &self.file {
            let _ = file.write_at(0, Note::new(self.run, sequence).as_bytes());
        }
    }
}
