//! Replaying many commits at once.
//!
//! Nobody reads the database yet, and checkpoints fall only between batches. So of the log's order
//! only that of each key matters. A batch is sorted by rank, which brings the keys of a page together
//! unless they share their first eight bytes with many others, and its stretches are installed side by
//! side. An action that is not about one key waits for all before it.

use std::ops::Range;
use std::path::PathBuf;

use tercet_access::MAX_BATCH;
use tercet_bufmgr::{BufferManager, Error, PAGE_SIZE, Result};

use crate::catalog::{Catalog, TableId, Tables, Write};
use crate::commit::{Pacer, install, prefetch};
use crate::model::record::Action;
use crate::model::time::Time;
use crate::model::worker_pool::WorkerPool;
use crate::wal::{Position, Replay, Spills};

/// The most actions that are sorted together. More would not fit the CPU's caches.
const MAX_ACTIONS: usize = 1 << 15;

/// A batch takes no more records once it has this many bytes for each action that it may hold.
const BYTES_PER_ACTION: usize = 256;

/// The pages that an action is taken to add or alter, beside those that its bytes fill.
const PAGES_PER_ACTION: usize = 4;

/// The fewest actions that are worth a stretch.
const MIN_STRETCH: usize = 64;

/// The actions that are looked at to cut a batch into even stretches.
const SAMPLE: usize = 256;

/// Where an action comes in a sorted batch: by its table, its key's rank, and where it starts. One number
/// sorts several times faster than a tuple. Tables whose ids end alike may mix.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SortKey(u128);

impl SortKey {
    const START_BITS: u32 = 48;

    #[inline]
    fn new(table: TableId, rank: u64, start: usize) -> Self {
        Self(
            (u128::from(table.0) << u64::BITS | u128::from(rank)) << Self::START_BITS
                | start as u128,
        )
    }

    #[inline]
    fn start(self) -> usize {
        (self.0 % (1 << Self::START_BITS)) as usize
    }

    /// The first place of the same rank.
    fn of_rank(self) -> Self {
        Self(self.0 - self.start() as u128)
    }
}

/// Records that follow each other in the log.
pub(super) struct Batch {
    capacity: usize,
    bytes: Vec<u8>,
    parts: Vec<Part>,
    records: usize,
    log_path: PathBuf,
    /// That of a checkpoint which holds the batches before, and perhaps a part of this one.
    pub(super) start: Position,
    /// That of a checkpoint which holds this batch.
    pub(super) position: Position,
    /// The commits up to the batch's end, and those in the whole log.
    pub(super) progress: (u64, u64),
}

/// How a batch is applied.
#[derive(Clone, Copy)]
pub(super) enum Order {
    Sorted(WorkerPool),
    /// As it was logged, which takes no more pages than the commits claimed.
    Logged,
}

/// Some of a batch's bytes.
enum Part {
    /// Actions on single keys.
    Keys(Vec<SortKey>),
    /// One action of another kind.
    Sweep(usize),
}

impl Batch {
    /// An empty batch. It holds an action for each page of the `dram` budget, so that its changes to
    /// the page map stay within their share.
    pub(super) fn new(replay: &Replay<'_>, dram: usize) -> Self {
        Self {
            capacity: (dram / PAGE_SIZE).min(MAX_ACTIONS),
            bytes: Vec::new(),
            parts: Vec::new(),
            records: 0,
            log_path: replay.path().to_owned(),
            start: replay.position(),
            position: replay.position(),
            progress: replay.progress(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records == 0
    }

    /// Replaces the records with the log's next ones.
    pub(super) fn refill(
        &mut self,
        replay: &mut Replay<'_>,
        spills: &Spills,
        catalog: &Catalog,
    ) -> Result<()> {
        let (mut record, mut actions, tables) = (Vec::new(), 0, catalog.tables());
        self.bytes.clear();
        self.bytes.shrink_to(2 * self.capacity * BYTES_PER_ACTION);
        self.parts.clear();
        self.records = 0;
        self.start = replay.position();
        while actions < self.capacity
            && self.bytes.len() < self.capacity * BYTES_PER_ACTION
            && !self.ends_with_table_change()
            && replay.next(&mut record)?
        {
            self.position = replay.position();
            self.records += 1;
            spills.resolve(&mut record)?;
            actions += self.add(&record, &tables)?;
        }
        self.progress = replay.progress();
        Ok(())
    }

    /// Creating or dropping a table cannot be replayed twice, so no checkpoint may hold one and start
    /// before it.
    fn ends_with_table_change(&self) -> bool {
        let Some(&Part::Sweep(start)) = self.parts.last() else { return false };
        let last = Action::decode(&mut &self.bytes[start..]);
        matches!(last, Some((_, Action::Create { .. } | Action::Drop)))
    }

    /// Adds a record, and counts its actions. Keys of a table that is not among `tables` yet all get
    /// one rank, and so stay in their order.
    #[inline]
    fn add(&mut self, mut record: &[u8], tables: &Tables) -> Result<usize> {
        self.bytes.extend_from_slice(record);
        let mut actions = 0;
        while !record.is_empty() {
            let start = self.bytes.len() - record.len();
            let (id, action) = Action::decode(&mut record).ok_or_else(|| self.nonsense())?;
            let rank = |key| tables.logged_as(id).map_or(0, |table| table.method.rank(key));
            match (
                action.key().map(|key| SortKey::new(id, rank(key), start)),
                self.parts.last_mut(),
            ) {
                (None, _) => self.parts.push(Part::Sweep(start)),
                (Some(place), Some(Part::Keys(places))) if places.len() < MAX_ACTIONS => {
                    places.push(place)
                }
                (Some(place), _) => self.parts.push(Part::Keys(vec![place])),
            }
            actions += 1;
        }
        Ok(actions)
    }

    /// The most bytes of pages that sorting can add: a put may overtake the delete that made room for it.
    pub(super) fn most_growth(&self) -> u64 {
        let actions = self
            .parts
            .iter()
            .map(|part| if let Part::Keys(places) = part { places.len() } else { 0 });
        (actions.sum::<usize>() * PAGES_PER_ACTION * PAGE_SIZE + 3 * self.bytes.len()) as u64
    }

    /// Puts the records on the pages.
    pub(super) fn apply(
        &self,
        pages: &BufferManager,
        catalog: &Catalog,
        order: Order,
        pacer: &mut Pacer<'_>,
    ) -> Result<()> {
        let mut pace = |start| {
            pacer.install(self.write(start, catalog, &catalog.tables())?, Time::ZERO).map(drop)
        };
        self.parts.iter().try_for_each(|part| match (part, order) {
            (Part::Sweep(start), _) => pace(*start),
            (Part::Keys(places), Order::Logged) => {
                places.iter().try_for_each(|it| pace(it.start()))
            }
            (Part::Keys(places), Order::Sorted(workers)) => {
                let install = |stretch: Range<SortKey>| {
                    let mut places = within(places, &stretch);
                    places.sort_unstable();
                    self.install(pages, catalog, &places)
                };
                let stretches = stretches(places, workers.jobs());
                workers.share(stretches.into_iter().map(|stretch| || install(stretch)))
            }
        })
    }

    fn install(&self, pages: &BufferManager, catalog: &Catalog, places: &[SortKey]) -> Result<()> {
        let (step, tables) = (pages.step()?, catalog.tables());
        let mut group = Vec::with_capacity(MAX_BATCH);
        for places in places.chunks(MAX_BATCH) {
            // The bytes are scattered, and mostly in the cache of the core that read them.
            places
                .iter()
                .for_each(|place| tercet_device::prefetch_line(&self.bytes[place.start()]));
            group.clear();
            for place in places {
                group.push(self.write(place.start(), catalog, &tables)?);
            }
            prefetch(&group)?;
            for &write in &group {
                install(catalog, &step, write, Time::ZERO)?;
            }
        }
        Ok(())
    }

    /// The action at `start`, with its table, which must be able to take it.
    #[inline(always)]
    fn write<'a>(
        &'a self,
        start: usize,
        catalog: &'a Catalog,
        tables: &'a Tables,
    ) -> Result<Write<'a>> {
        let (id, action) =
            Action::decode(&mut &self.bytes[start..]).ok_or_else(|| self.nonsense())?;
        let table = match action {
            Action::Create { id, .. } => Some(&catalog.own).filter(|_| id >= catalog.next_id()),
            _ => tables.logged_as(id),
        };
        let table = table.filter(|table| match action {
            Action::DeleteRange { .. } => table.index.is_ordered(),
            _ => action.key().is_none_or(|key| table.index.key_lens().contains(&key.len())),
        });
        table
            .map(|table| Write { table, action })
            .ok_or_else(|| self.reject("does not fit the tables"))
    }

    fn nonsense(&self) -> Error {
        self.reject("makes no sense")
    }

    #[cold]
    fn reject(&self, problem: &str) -> Error {
        let last = self.position.sequence;
        Error::damaged(&self.log_path, format!("a commit at or before number {last} {problem}"))
    }
}

/// Up to `count` ranges that have about equal shares of `places`, and all of them. No key is in two.
fn stretches(places: &[SortKey], count: usize) -> Vec<Range<SortKey>> {
    let count = count.min(places.len() / MIN_STRETCH).max(1);
    let mut sample: Vec<_> =
        places.iter().step_by(places.len() / SAMPLE + 1).map(|place| place.of_rank()).collect();
    sample.sort_unstable();
    let border = |stretch: usize| match stretch {
        0 => SortKey(0),
        _ => sample.get(stretch * sample.len() / count).copied().unwrap_or(SortKey(u128::MAX)),
    };
    (0..count).map(|stretch| border(stretch)..border(stretch + 1)).collect()
}

/// Those of `places` that are in `stretch`, picked without a branch, which would often be mispredicted.
fn within(places: &[SortKey], stretch: &Range<SortKey>) -> Vec<SortKey> {
    let is_in = |place: &SortKey| {
        usize::from(place.0.wrapping_sub(stretch.start.0) < stretch.end.0 - stretch.start.0)
    };
    let (mut picked, mut len) = (vec![SortKey(0); places.iter().map(is_in).sum::<usize>() + 1], 0);
    for place in places {
        picked[len] = *place;
        len += is_in(place);
    }
    picked.truncate(len);
    picked
}
