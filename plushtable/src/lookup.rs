//! Finding a key's newest record, without locks or shared writes.
//!
//! Records only move down, and appear below before they vanish above. So a search from the top that
//! validates each level before it leaves it cannot miss a record, whatever migrates meanwhile.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use tercet_access::Part;
use tercet_bufmgr::{Access, Attempt, Result, retry};
use tercet_device::PerThread;
use tercet_records::{Key, Record, Version, Watch};

use crate::PlushTable;
use crate::bucket::{self, Found, Header};
use crate::directory::{Level, Reached};

impl PlushTable {
    /// Replaces `out` with a part of the key's value, and gives the value's length.
    #[inline]
    pub(crate) fn read_value(
        &self,
        key: &Key<'_>,
        part: Part,
        out: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        retry(|| {
            out.clear();
            let watch = self.log.watch();
            let read = self.search(key, |record| {
                let version = watch.confirm(key, record)?;
                version.map(|version| version.append_value(key.bytes, part, out)).transpose()
            })?;
            Ok(read.flatten())
        })
    }

    /// The key's newest record, which may be a tombstone.
    pub(crate) fn newest<'a>(
        &self,
        watch: &Watch<'a>,
        key: &Key<'_>,
    ) -> Attempt<Option<Version<'a>>> {
        self.search(key, |record| watch.confirm(key, record))
    }

    /// Shows `accept` the records that have the key's word and form, newest first, until it takes one.
    #[inline(always)]
    pub(crate) fn search<T>(
        &self,
        key: &Key<'_>,
        mut accept: impl FnMut(Record) -> Attempt<Option<T>>,
    ) -> Attempt<Option<T>> {
        let shard = self.shard(key.position);
        let Some(anchor) = shard.dram_page.get() else { return Ok(None) };
        self.manager.prefetch(anchor, shard.dram_homes.lines(key.position).into_iter().take(4));
        shard.directory.get().inspect(|anchor| self.manager.prefetch(anchor, Level::lines(0)));
        let page = self.manager.read(anchor, Access::Resident)?;
        if let Found::At(_, taken) =
            bucket::find(&page, shard.dram_homes, key, self.simd, &mut accept)?
        {
            return Ok(Some(taken));
        }

        let Some(anchor) = shard.directory.get() else { return Ok(None) };
        let probe = self.placement.probe(key.position);
        let tally = self.filter_tally.0.get_or_default();
        let mut level = Level::top(self.manager.read(anchor, Access::Whole)?, shard.span())?;
        level.prefetch_filter(&probe);
        loop {
            // The next level's filter is on its way while this one's is tested.
            let below = level.descend(key.position)?;
            if let Reached::Entry(next) = &below {
                next.prefetch_filter(&probe);
            }
            if level.pages() > 0 {
                add(&tally.probes, level.pages() as u64);
                for candidate in level.candidates(&probe, self.simd)? {
                    level.prefetch_bucket(candidate, key.position);
                    let page = level.bucket_page(candidate)?;
                    match bucket::find(
                        &page,
                        Header::of(&page).homes(),
                        key,
                        self.simd,
                        &mut accept,
                    )? {
                        Found::At(_, taken) => return Ok(Some(taken)),
                        Found::Missing(_) => add(&tally.false_positives, 1),
                    }
                }
            }
            level.validate()?;
            match below {
                Reached::Entry(next) => level = next,
                Reached::Beside(_) | Reached::Nothing => return Ok(None),
            }
        }
    }
}

/// How the filters have done since the table was opened. Each thread counts on its own cache line.
#[derive(Default)]
pub(crate) struct FilterTally(PerThread<CachePadded<Tally>>);

#[derive(Default)]
struct Tally {
    probes: AtomicU64,
    false_positives: AtomicU64,
}

impl FilterTally {
    /// Partitions that lookups have tested.
    pub(crate) fn probes(&self) -> u64 {
        self.0.iter().map(|tally| tally.probes.load(Relaxed)).sum()
    }

    /// Bucket pages that lookups have read in vain.
    pub(crate) fn false_positives(&self) -> u64 {
        self.0.iter().map(|tally| tally.false_positives.load(Relaxed)).sum()
    }
}

#[inline]
fn add(own_counter: &AtomicU64, amount: u64) {
    own_counter.store(own_counter.load(Relaxed) + amount, Relaxed);
}
