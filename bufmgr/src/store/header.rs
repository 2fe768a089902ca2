//! The first 4 KiB of every file: what it is, whose it is, and in which format.
//!
//! This layout is the same in all format versions, so that any version can refuse a newer one.

use std::mem::offset_of;

use tercet_device::{File, Region, Transfer};
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::{Error, Result};

/// The version of the stored format that this code writes, and the newest that it reads.
pub(crate) const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 8] = *b"TERCETDB";
const SECTOR_SIZE: usize = 4096;

/// 4 KiB, aligned for direct I/O.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C, align(4096))]
pub(crate) struct Sector(pub(crate) [u8; SECTOR_SIZE]);

impl Sector {
    pub(crate) fn read(file: &dyn File, offset: u64) -> Result<Self> {
        let mut sector = Self::new_zeroed();
        match file.read_batch(&[Transfer { offset, memory: Region::from(&mut sector.0[..]) }]) {
            Ok(()) => Ok(sector),
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Err(Error::damaged(
                file.path(),
                format!("it ends before byte {}", offset + SECTOR_SIZE as u64),
            )),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether this can be what a crash left of a header with a body of at most eight bytes.
    pub(crate) fn is_torn_header(&self) -> bool {
        let zeros = offset_of!(FileHeader, body) + 8..offset_of!(FileHeader, checksum);
        self.0[zeros].iter().all(|&byte| byte == 0)
            && (self.0.starts_with(&MAGIC) || self.0.starts_with(&[0; MAGIC.len()]))
    }

    fn write(mut self, file: &dyn File, offset: u64) -> Result<()> {
        Ok(file.write_batch(&[Transfer { offset, memory: Region::from(&mut self.0[..]) }])?)
    }
}

/// What a file is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum FileKind {
    /// The record that names the current checkpoint.
    Root = 1,
    /// Page images on SSD.
    Pages = 2,
    /// The page map.
    Map = 3,
    /// The middle tier.
    Pmem = 4,
    /// The commit log on SSD.
    Log = 5,
    /// One commit that is too large for the log.
    Spill = 6,
}

/// The random number that all files of one database share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct DatabaseId(pub(crate) u64);

/// A file's header.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct FileHeader {
    magic: [u8; 8],
    version: u32,
    kind: u32,
    pub(crate) database: DatabaseId,
    /// For the kinds of file that have more to say.
    pub(crate) body: [u8; FileHeader::BODY_SIZE],
    /// Of all that precedes it.
    checksum: u64,
}

const _: () = assert!(size_of::<FileHeader>() == SECTOR_SIZE);
const _: () =
    assert!(offset_of!(FileHeader, body) == 24 && offset_of!(FileHeader, checksum) == 4088);

impl FileHeader {
    /// Bytes in a header.
    pub const SIZE: usize = SECTOR_SIZE;
    pub(crate) const BODY_SIZE: usize = SECTOR_SIZE - 32;

    /// Writes the header of a new file.
    ///
    /// # Errors
    /// If the write fails.
    pub fn create(file: &dyn File, kind: FileKind, database: DatabaseId) -> Result<()> {
        Self::write(file, 0, kind, database, &[])
    }

    /// Checks that `file` is of this kind, of this database, and in a format that can be read.
    ///
    /// # Errors
    /// If it is not, or cannot be read.
    pub fn expect(file: &dyn File, kind: FileKind, database: DatabaseId) -> Result<()> {
        if Self::read(file, 0, kind)?.database != database {
            return Err(Error::foreign(file.path(), "belongs to another database"));
        }
        Ok(())
    }

    pub(crate) fn write(
        file: &dyn File,
        offset: u64,
        kind: FileKind,
        database: DatabaseId,
        body: &[u8],
    ) -> Result<()> {
        let mut header = Self {
            magic: MAGIC,
            version: FORMAT_VERSION,
            kind: kind as u32,
            database,
            ..Self::new_zeroed()
        };
        header.body[..body.len()].copy_from_slice(body);
        header.checksum = header.compute_checksum();
        Sector(zerocopy::transmute!(header)).write(file, offset)
    }

    pub(crate) fn read(file: &dyn File, offset: u64, kind: FileKind) -> Result<Self> {
        let path = file.path();
        let not_ours =
            || Error::foreign(path, "is not a Tercet file, or its start has been overwritten");
        if file.size()? < SECTOR_SIZE as u64 {
            return Err(not_ours());
        }
        let header: Self = zerocopy::transmute!(Sector::read(file, offset)?.0);
        if header.magic != MAGIC {
            Err(not_ours())
        } else if header.checksum != header.compute_checksum() {
            Err(Error::damaged(
                path,
                format!("the header at byte {offset} does not match its checksum"),
            ))
        } else if header.version > FORMAT_VERSION {
            Err(Error::NewerFormat { path: path.to_owned(), found: header.version })
        } else if header.kind != kind as u32 {
            Err(Error::foreign(
                path,
                format!("is a Tercet file, but not of the kind expected ({kind:?})"),
            ))
        } else {
            Ok(header)
        }
    }

    fn compute_checksum(&self) -> u64 {
        xxh3_64(&self.as_bytes()[..offset_of!(Self, checksum)])
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use tercet_device::sim::SimFileSystem;
    use tercet_device::{FileSystem, Open};

    use super::*;

    #[test]
    fn a_header_of_a_newer_format_another_kind_or_another_database_is_refused() {
        let fs = SimFileSystem::new(1);
        fs.create_dir(Path::new("/db")).unwrap();
        let file = fs.open(Path::new("/db/log"), Open::CreateNew).unwrap();
        let id = DatabaseId(5);
        FileHeader::create(&*file, FileKind::Log, id).unwrap();
        FileHeader::expect(&*file, FileKind::Log, id).unwrap();
        assert!(matches!(
            FileHeader::expect(&*file, FileKind::Map, id),
            Err(Error::Foreign { .. })
        ));
        assert!(matches!(
            FileHeader::expect(&*file, FileKind::Log, DatabaseId(6)),
            Err(Error::Foreign { .. })
        ));

        let mut header = FileHeader::read(&*file, 0, FileKind::Log).unwrap();
        header.version += 1;
        file.write_at(0, header.as_bytes()).unwrap();
        assert!(matches!(
            FileHeader::expect(&*file, FileKind::Log, id),
            Err(Error::Damaged { .. })
        ));
        header.checksum = header.compute_checksum();
        file.write_at(0, header.as_bytes()).unwrap();
        assert!(matches!(
            FileHeader::expect(&*file, FileKind::Log, id),
            Err(Error::NewerFormat { found: 2, .. })
        ));
    }
}
