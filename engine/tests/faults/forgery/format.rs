//! The stored format, as far as forging its checksums needs it. It is written apart from the
//! engine's own, so a change of format shows here as a forgery that is refused.

use std::ops::Range;
use std::path::Path;

use tercet_device::sim::SimFileSystem;
use tercet_device::{File, FileSystem, Open, Region, log};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub const DIR: &str = "/db";

const BLOCK: usize = 4096;
const PAGE: usize = 16 << 10;
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// In any file's header.
pub const VERSION: Range<usize> = 8..12;

/// In the root record: all from the version to the lengths, and the starts of the two strings.
pub const ROOT_FIELDS: Range<usize> = VERSION.start..80;
pub const ROOT_PATH: Range<usize> = 80..112;
pub const ROOT_STATE: Range<usize> = 2128..2176;
const ROOT_MAP_TOP: usize = 40;

const MAP_HEIGHT: u32 = 3;
const MAP_FANOUT: u64 = 512;
/// The leaves of the map that precede its entries.
const MAP_BITMAPS: u64 = 3;
const MAP_ENTRY: usize = 16;
const ENTRIES_PER_LEAF: usize = BLOCK / MAP_ENTRY;

pub const LOG_UNIT: usize = 32 << 10;
/// The bytes of a log file after its last unit.
const LOG_TAIL: usize = 24;

fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap())
}

fn set_word(bytes: &mut [u8], at: usize, word: u64) {
    bytes[at..at + 8].copy_from_slice(&word.to_le_bytes());
}

/// Makes the checksum of a file's header right.
pub fn seal_header(header: &mut [u8]) {
    set_word(header, BLOCK - 8, xxh3_64(&header[..BLOCK - 8]));
}

/// The payload that takes back the commit with this stamp.
pub fn revocation(stamp: [u8; 8]) -> Vec<u8> {
    [&[0xff], &stamp[..4]].concat()
}

/// A block of the page map.
pub struct MapBlock {
    pub bytes: Vec<u8>,
    /// Among the leaves; none for an inner block.
    leaf: Option<u64>,
    /// The first of the block's two places in the file.
    offset: u64,
    /// What its link was, and where: in which block, or else in the root, and at which byte.
    link: u64,
    parent: Option<usize>,
    link_at: usize,
}

#[derive(Clone)]
pub struct Record {
    /// The commit's number, and that of the last durable one.
    pub stamp: [u8; 8],
    pub payload: Vec<u8>,
    pub starts_unit: bool,
    pub is_after_next_cut: bool,
}

/// A copy of a database without PMem, opened for forging.
pub struct Image {
    fs: SimFileSystem,
    pub root: Vec<u8>,
    /// Parents precede their children.
    pub map: Vec<MapBlock>,
}

impl Image {
    pub fn of(original: &SimFileSystem) -> Self {
        let mut image = Self { fs: original.kill(), root: Vec::new(), map: Vec::new() };
        image.root = image.read("root", 0, BLOCK);
        image.read_map(None, ROOT_MAP_TOP, MAP_HEIGHT, 0, 0);
        image
    }

    /// Reads the block that is at `position` in preorder, and all below it.
    fn read_map(
        &mut self,
        parent: Option<usize>,
        link_at: usize,
        height: u32,
        index: u64,
        position: u64,
    ) {
        let link = word(parent.map_or(&self.root, |parent| &self.map[parent].bytes), link_at);
        if link == 0 {
            return;
        }
        let (offset, own) = ((1 + 2 * position) * BLOCK as u64, Some(self.map.len()));
        let bytes = self.read("map", offset + (link & 1) * BLOCK as u64, BLOCK);
        let leaf = (height == 0).then_some(index);
        self.map.push(MapBlock { bytes, leaf, offset, link, parent, link_at });
        let subtree: u64 = (0..height).map(|depth| MAP_FANOUT.pow(depth)).sum();
        for child in (0..MAP_FANOUT).filter(|_| height > 0) {
            let (index, position) = (index * MAP_FANOUT + child, position + 1 + child * subtree);
            self.read_map(own, child as usize * 8, height - 1, index, position);
        }
    }

    /// The block of the map and the byte in it at which a page's entry lies.
    fn entry(&self, id: usize) -> Option<(usize, usize)> {
        let leaf = Some(MAP_BITMAPS + (id / ENTRIES_PER_LEAF) as u64);
        let block = self.map.iter().position(|block| block.leaf == leaf)?;
        let at = id % ENTRIES_PER_LEAF * MAP_ENTRY;
        (word(&self.map[block].bytes, at) != 0).then_some((block, at))
    }

    pub fn page_ids(&self) -> Vec<usize> {
        (0..self.map.len() * ENTRIES_PER_LEAF).filter(|&id| self.entry(id).is_some()).collect()
    }

    fn offset_of_page(&self, id: usize) -> u64 {
        let (block, at) = self.entry(id).unwrap();
        (word(&self.map[block].bytes, at) >> 32) * PAGE as u64
    }

    pub fn page(&self, id: usize) -> Vec<u8> {
        self.read("pages", self.offset_of_page(id), PAGE)
    }

    pub fn set_page(&mut self, id: usize, page: &[u8]) {
        self.file("pages").write_at(self.offset_of_page(id), page).unwrap();
        let lines = page.chunks(64).zip((id * PAGE / 64) as u64..);
        let hashes = lines.map(|(line, place)| xxh3_64_with_seed(line, place.wrapping_mul(SPREAD)));
        let (block, at) = self.entry(id).unwrap();
        set_word(&mut self.map[block].bytes, at + 8, hashes.fold(0, u64::wrapping_add));
    }

    /// The file of the checkpoint's generation of the log or of the next, and its records' seeds.
    fn log(&self, is_next: bool) -> (String, impl Fn(usize) -> u64 + use<>) {
        let run = word(&self.root, ROOT_STATE.start);
        let generation = word(&self.root, ROOT_STATE.start + 8) + u64::from(is_next);
        let seed = xxh3_64_with_seed(&generation.to_le_bytes(), run);
        let at = move |offset: usize| seed.wrapping_add((offset as u64).wrapping_mul(SPREAD));
        (format!("log.{}", generation % 2), at)
    }

    /// The records in the first unit of the log.
    pub fn read_log(&self) -> Vec<Record> {
        let ((name, seed), mut offset) = (self.log(false), 0);
        let mut unit = self.read(&name, BLOCK as u64, LOG_UNIT);
        let next = || {
            let mut payload = Vec::new();
            let header = log::read(Region::from(&mut unit[offset..]), seed(offset), &mut payload)?;
            offset += (log::HEADER_SIZE + header.len).next_multiple_of(8);
            let stamp = header.stamp.to_le_bytes();
            Some(Record { stamp, payload, starts_unit: false, is_after_next_cut: false })
        };
        std::iter::from_fn(next).collect()
    }

    /// Replaces the log with records that are each shorter than a unit.
    pub fn write_log(&self, records: &[Record]) {
        for is_next in [false, true] {
            let ((name, seed), mut bytes) = (self.log(is_next), Vec::new());
            for record in records.iter().filter(|record| record.is_after_next_cut == is_next) {
                let size = (log::HEADER_SIZE + record.payload.len()).next_multiple_of(8);
                let fits = !record.starts_unit && bytes.len() % LOG_UNIT + size <= LOG_UNIT;
                let offset = bytes.len().next_multiple_of(if fits { 1 } else { LOG_UNIT });
                bytes.resize(offset + size, 0);
                log::stage(Region::from(&mut bytes[offset..]), seed(offset), &record.payload)
                    .seal(u64::from_le_bytes(record.stamp));
            }
            bytes.resize(bytes.len().next_multiple_of(LOG_UNIT).max(LOG_UNIT) + LOG_TAIL, 0);
            self.file(&name).write_at(BLOCK as u64, &bytes).unwrap();
        }
    }

    /// Writes the map and the root with their checksums. A link that has been edited stays so.
    pub fn seal(mut self) -> SimFileSystem {
        while let Some(MapBlock { bytes, offset, link, parent, link_at, .. }) = self.map.pop() {
            let side = link & 1;
            self.file("map").write_at(offset + side * BLOCK as u64, &bytes).unwrap();
            let holder = parent.map_or(&mut self.root, |parent| &mut self.map[parent].bytes);
            if word(holder, link_at) == link {
                set_word(holder, link_at, (xxh3_64_with_seed(&bytes, offset) | 2) & !1 | side);
            }
        }
        seal_header(&mut self.root);
        self.file("root").write_at(0, &self.root.repeat(2)).unwrap();
        self.fs
    }

    fn file(&self, name: &str) -> Box<dyn File> {
        self.fs.open(&Path::new(DIR).join(name), Open::Existing).unwrap()
    }

    fn read(&self, name: &str, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.file(name).read_at(offset, &mut bytes).unwrap();
        bytes
    }
}
