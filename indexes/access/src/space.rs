//! What writes can cost in pages, and how the space of deleted rows is got back.

use tercet_bufmgr::PAGE_SIZE;

/// A key and value of up to so many bytes share their page with others in every index.
const SHARED_LEN: usize = 5376;

/// The most that an index adds to a key and its value.
const OVERHEAD: usize = 24;

/// A summary of some writes to one index, from which it [bounds](crate::AccessMethod::most_pages)
/// the pages that they change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    /// The writes of any kind.
    pub keys: u64,
    /// Whether any is a put.
    pub has_puts: bool,
    /// The bytes that they add to shared pages, tombstones included.
    bytes: u64,
    /// The pages of the values that need their own, with room for each one's key and lists.
    own_pages: u64,
    /// The pages that patches alter or copy.
    patched: u64,
}

impl Demand {
    /// Counts a put.
    #[inline]
    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.has_puts = true;
        let len = key.len() + value.len();
        if len <= SHARED_LEN {
            return self.add(len);
        }
        self.add(key.len() + OVERHEAD);
        if len + OVERHEAD <= PAGE_SIZE {
            self.own_pages += 1;
        } else {
            let data = value.len().div_ceil(PAGE_SIZE) as u64;
            self.own_pages += data + data.div_ceil(4096) + 1;
        }
    }

    /// Counts a patch with these bytes.
    #[inline]
    pub fn patch(&mut self, bytes: &[u8]) {
        self.keys += 1;
        self.patched += (bytes.len() / PAGE_SIZE) as u64 + 2;
    }

    /// Counts a delete.
    #[inline]
    pub fn delete(&mut self, key: &[u8]) {
        self.add(key.len());
    }

    #[inline]
    fn add(&mut self, len: usize) {
        self.keys += 1;
        self.bytes += (len + OVERHEAD) as u64;
    }

    /// The shared pages that the writes would fill to the brim.
    #[inline]
    pub fn volume(&self) -> u64 {
        self.bytes.div_ceil(PAGE_SIZE as u64)
    }

    /// The most pages that long values and patches change, in an index of `existing` pages. They are
    /// the same for all indexes, and no part of [`most_pages`](crate::AccessMethod::most_pages).
    #[inline]
    pub fn value_pages(&self, existing: u64) -> u64 {
        self.own_pages + self.patched.min(existing)
    }
}

/// How far a [vacuum](crate::AccessMethod::vacuum) has come. Each index uses the fields in its own way.
#[derive(Clone, Debug, Default)]
pub struct VacuumCursor {
    /// The next key.
    pub key: Vec<u8>,
    /// The next hash or other position.
    pub position: u64,
    /// Once the index has turned to its payload log, the last chunk that it has looked at.
    pub chunk: Option<u32>,
}
