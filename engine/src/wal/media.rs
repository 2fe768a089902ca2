//! Where the log lies: two files on SSD, or two halves of an area of persistent memory.
//!
//! Each cut begins a new *generation* of the log, at the start of the other half. The records of
//! the generation before are needed until that cut's checkpoint is current, and the next cut comes
//! only after that. The generation seeds the checksums, which empties a half without writing to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tercet_bufmgr::{DatabaseId, Error, FileHeader, FileKind, LOG_FILE_NAMES, PmemLog, Result};
use tercet_device::{File, FileSystem, LINE_SIZE, MapKind, Mapping, Open, Region};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A partition takes space in multiples of this. A record begins a unit, or lies within one; but
/// see [`Replay`](super::Replay) for what version 0.1.0 wrote.
pub(super) const UNIT: usize = 32 << 10;

/// What a log file always has room for, so that deleting is possible on a full disk.
const MIN_LEN: usize = 4 * UNIT;

/// A log file ends this many bytes after its last unit. No round length is then a right one, and a
/// file that has been cut short is noticed.
const TAIL: usize = 24;

/// The size of a log file with room for `len` bytes of records.
pub(super) fn file_size(len: usize) -> u64 {
    (FileHeader::SIZE + len + TAIL) as u64
}

/// Where in the log a checkpoint was cut.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Position {
    /// Random for each run of the engine, so that no run can take another's records for its own.
    /// Zero if the database was closed, and there is nothing to replay.
    pub(crate) run: u64,
    /// Later commits are in this generation and the next.
    pub(crate) generation: u64,
    /// The last commit that the checkpoint holds.
    pub(crate) sequence: u64,
}

impl Position {
    /// The same place, in a log that has nothing to replay.
    pub(crate) fn closed(self) -> Self {
        Self { run: 0, ..self }
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.run == 0
    }

    /// Whether the numbers are far from overflowing, as any that the engine wrote are.
    pub(crate) fn is_plausible(&self) -> bool {
        self.generation.max(self.sequence) < 1 << 62
    }
}

/// One generation's space.
#[derive(Clone, Copy, Default)]
pub(super) struct Generation {
    pub(super) half: usize,
    seed: u64,
}

impl Generation {
    pub(super) fn new(run: u64, number: u64) -> Self {
        Self { half: (number % 2) as usize, seed: xxh3_64_with_seed(number.as_bytes(), run) }
    }

    /// The seed of the record at `offset`.
    #[inline]
    pub(super) fn seed(self, offset: usize) -> u64 {
        self.seed.wrapping_add((offset as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}

/// What a record's header says besides its length: the low halves of two sequence numbers.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub(super) sequence: u32,
    /// All commits up to this one were durable when the record was written.
    pub(super) durable: u32,
}

impl Stamp {
    #[inline]
    pub(super) fn to_bits(self) -> u64 {
        u64::from(self.durable) << 32 | u64::from(self.sequence)
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self { sequence: bits as u32, durable: (bits >> 32) as u32 }
    }
}

/// The payload of a record that takes an earlier commit back, because it could not be installed.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Revocation {
    tag: u8,
    pub(super) sequence: zerocopy::little_endian::U32,
}

const _: () = assert!(size_of::<Revocation>() == 5);

impl Revocation {
    /// No commit's payload begins with this.
    const TAG: u8 = u8::MAX;

    pub(super) fn of(sequence: u64) -> Self {
        Self { tag: Self::TAG, sequence: (sequence as u32).into() }
    }

    pub(super) fn from_payload(payload: &[u8]) -> Option<Self> {
        Self::read_from_bytes(payload).ok().filter(|revocation| revocation.tag == Self::TAG)
    }
}

pub(super) struct Half {
    /// None on persistent memory.
    pub(super) file: Option<Box<dyn File>>,
    pub(super) mapping: Arc<Mapping>,
    /// Where in the mapping the records start.
    pub(super) start: usize,
    /// The bytes of records that the half had room for when it was opened.
    pub(super) opened_len: usize,
    pub(super) path: PathBuf,
}

impl Half {
    #[inline]
    pub(super) fn bytes(&self, offset: usize, len: usize) -> Region<'_> {
        self.mapping.region().slice(self.start + offset, len)
    }
}

pub(crate) struct Media {
    pub(super) halves: [Half; 2],
    /// The most bytes in one generation.
    pub(super) capacity: usize,
    /// Records start at multiples of this. On PMem no two share a line, which it would write twice.
    pub(super) alignment: usize,
}

impl Media {
    /// Creates the log's files. They exist even while the log is on PMem, so that a missing one is
    /// always damage.
    pub(crate) fn create_files(
        fs: &dyn FileSystem,
        dir: &Path,
        database: DatabaseId,
    ) -> Result<()> {
        for name in LOG_FILE_NAMES {
            let file = fs.open(&dir.join(name), Open::OrCreate)?;
            FileHeader::create(&*file, FileKind::Log, database)?;
            file.allocate(file_size(MIN_LEN))?;
            file.sync()?;
        }
        Ok(fs.sync_dir(dir)?)
    }

    /// Opens a log of at most `size` bytes on SSD, changing nothing.
    pub(crate) fn on_ssd(
        fs: &dyn FileSystem,
        dir: &Path,
        database: DatabaseId,
        size: usize,
    ) -> Result<Self> {
        let capacity = size / 2 / UNIT * UNIT;
        let open = |name| {
            let file = fs.open(&dir.join(name), Open::Existing)?;
            FileHeader::expect(&*file, FileKind::Log, database)?;
            let (path, start) = (file.path().to_owned(), FileHeader::SIZE);
            let size = file.size()?;
            let opened_len = (size as usize - start) / UNIT * UNIT;
            if size != file_size(opened_len) {
                return Err(Error::damaged(&path, format!("it has been cut short at byte {size}")));
            }
            let mapping = Arc::new(file.map(start + opened_len.max(capacity), MapKind::PageCache)?);
            Ok::<_, Error>(Half { file: Some(file), mapping, start, opened_len, path })
        };
        Ok(Self {
            halves: [open(LOG_FILE_NAMES[0])?, open(LOG_FILE_NAMES[1])?],
            capacity,
            alignment: size_of::<u64>(),
        })
    }

    pub(crate) fn on_pmem(area: &PmemLog) -> Self {
        let capacity = area.bytes.len() / 2;
        let halves = [0, 1].map(|half| Half {
            file: None,
            mapping: Arc::clone(&area.mapping),
            start: area.bytes.start + half * capacity,
            opened_len: capacity,
            path: area.path.clone(),
        });
        Self { halves, capacity, alignment: LINE_SIZE }
    }

    #[inline]
    pub(super) fn is_pmem(&self) -> bool {
        self.halves[0].file.is_none()
    }

    /// See [`FolioPolicy`](super::folios::FolioPolicy).
    pub(super) fn set_read_ahead(&self, reads_ahead: bool) {
        let on_ssd = self.halves.iter().filter(|half| half.file.is_some());
        on_ssd.for_each(|half| half.mapping.set_read_ahead(reads_ahead));
    }

    /// Tells whether all that has been read of the log was really in it.
    #[inline]
    pub(super) fn check(&self) -> Result<()> {
        Ok(self.halves.iter().try_for_each(|half| half.mapping.check())?)
    }

    /// The bytes that a record with this much payload takes.
    #[inline]
    pub(super) fn record_size(&self, payload_len: usize) -> usize {
        (tercet_device::log::HEADER_SIZE + payload_len + self.alignment - 1) & !(self.alignment - 1)
    }

    /// Makes all that an earlier process has left in the log durable before this thread's next
    /// checkpoint is. On PMem that takes no fence, as a checkpoint fences before it writes its root.
    pub(crate) fn persist(&self) -> Result<()> {
        for half in &self.halves {
            match &half.file {
                Some(file) => file.sync()?,
                None => half.mapping.flush(half.start, half.opened_len),
            }
        }
        Ok(())
    }

    /// Gives the files' space back. No record in them may be needed.
    pub(crate) fn shrink(&self) -> Result<()> {
        for half in &self.halves {
            half.file
                .as_ref()
                .map(|file| file.truncate(file_size(MIN_LEN.min(half.opened_len))))
                .transpose()?;
        }
        Ok(())
    }
}
