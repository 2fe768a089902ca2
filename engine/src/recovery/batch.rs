//! Replaying many commits at once.
//!
//! Nobody reads the database yet, and checkpoints fall only between batches. So of the log's order
//! only that of each key matters. A batch is sorted, which makes it pass over each page once, and
//! its stretches of keys are installed side by side. An action that is not about one key waits for
//! all before it.

use std::ops::Range;
use std::path::PathBuf;

use tercet_access::MAX_BATCH;
use tercet_bufmgr::{BufferManager, Error, PAGE_SIZE, Result};

use super::crew::Crew;
use crate::catalog::{Catalog, TableId, Tables};
use crate::commit::{Write, install, prefetch};
use crate::log::{Position, Replay, Spills};
use crate::record::Action;

/// The most actions that are sorted together. More would not fit the CPU's caches.
const MAX_ACTIONS: usize = 1 << 15;

/// A batch takes no more records once it has this many bytes for each action that it may hold.
const BYTES_PER_ACTION: usize = 256;

/// The fewest actions that are worth a thread.
const MIN_STRETCH: usize = 64;

/// The actions that are looked at to cut a batch into even stretches.
const SAMPLE: usize = 256;

/// Where an action comes in a sorted batch: its table, its key's rank, and its index among the starts.
/// One number sorts several times faster than a tuple. Tables whose ids end alike may mix.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place(u128);

impl Place {
    const PAST_ALL: Self = Self(u128::MAX);

    #[inline]
    fn new(table: TableId, rank: u64, index: usize) -> Self {
        Self(u128::from(table.0) << 96 | u128::from(rank) << 32 | index as u128)
    }

    #[inline]
    fn index(self) -> usize {
        self.0 as u32 as usize
    }
}

/// Records that follow each other in the log.
pub(super) struct Batch {
    capacity: usize,
    bytes: Vec<u8>,
    parts: Vec<Part>,
    log_path: PathBuf,
    /// That of a checkpoint which holds this batch.
    pub(super) position: Position,
    /// The commits up to the batch's end, and those in the whole log.
    pub(super) progress: (u64, u64),
}

/// Some of a batch's bytes.
enum Part {
    /// Actions on single keys, by where each starts.
    Keys(Vec<usize>),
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
            log_path: replay.path().to_owned(),
            position: replay.position(),
            progress: replay.progress(),
        }
    }

    /// Replaces the records with the log's next ones.
    pub(super) fn refill(&mut self, replay: &mut Replay<'_>, spills: &Spills) -> Result<()> {
        let (mut record, mut actions) = (Vec::new(), 0);
        self.bytes.clear();
        self.parts.clear();
        while actions < self.capacity
            && self.bytes.len() < self.capacity * BYTES_PER_ACTION
            && replay.next(&mut record)?
        {
            self.position = replay.position();
            spills.resolve(&mut record)?;
            actions += self.add(&record)?;
        }
        self.progress = replay.progress();
        Ok(())
    }

    /// Adds a record, and counts its actions.
    #[inline]
    fn add(&mut self, mut record: &[u8]) -> Result<usize> {
        self.bytes.extend_from_slice(record);
        let mut actions = 0;
        while !record.is_empty() {
            let start = self.bytes.len() - record.len();
            let (_, action) = Action::decode(&mut record).ok_or_else(|| self.nonsense())?;
            match (action.key(), self.parts.last_mut()) {
                (None, _) => self.parts.push(Part::Sweep(start)),
                (_, Some(Part::Keys(starts))) if starts.len() < MAX_ACTIONS => starts.push(start),
                _ => self.parts.push(Part::Keys(vec![start])),
            }
            actions += 1;
        }
        Ok(actions)
    }

    /// Puts the records on the pages.
    pub(super) fn apply(&self, pages: &BufferManager, catalog: &Catalog, crew: Crew) -> Result<()> {
        self.parts.iter().try_for_each(|part| {
            let bound = &Bindings { batch: self, catalog, tables: &catalog.tables() };
            match part {
                Part::Sweep(start) => {
                    install(catalog, &pages.step()?, bound.write(*start)?, 0).map(drop)
                }
                Part::Keys(starts) => {
                    let job = |stretch| move || bound.install(pages, starts, stretch);
                    crew.share(bound.stretches(starts, crew.size())?.into_iter().map(job))
                }
            }
        })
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

/// A batch, with the tables as they are at one of its parts.
struct Bindings<'a> {
    batch: &'a Batch,
    catalog: &'a Catalog,
    tables: &'a Tables,
}

impl<'a> Bindings<'a> {
    /// The action at `start`, with its table, which must be able to take it.
    #[inline(always)]
    fn write(&self, start: usize) -> Result<Write<'a>> {
        let Self { batch, catalog, tables } = *self;
        let (id, action) =
            Action::decode(&mut &batch.bytes[start..]).ok_or_else(|| batch.nonsense())?;
        let table = match action {
            Action::Create { id, .. } => Some(&catalog.own).filter(|_| id >= catalog.next_id()),
            _ => tables.get(&id).map(|table| &**table).filter(|table| table.exists()),
        };
        let table = table.filter(|table| match action {
            Action::DeleteRange { .. } => table.index.is_ordered(),
            _ => action.key().is_none_or(|key| table.index.key_lens().contains(&key.len())),
        });
        table
            .map(|table| Write { table, action })
            .ok_or_else(|| batch.reject("does not fit the tables"))
    }

    #[inline(always)]
    fn place(&self, start: usize, index: usize) -> Result<Place> {
        let Write { table, action } = self.write(start)?;
        Ok(Place::new(table.id, table.method.rank(action.key().unwrap_or_default()), index))
    }

    /// Up to `count` ranges that cover all places, and have about equal shares of the actions at
    /// `starts`. No key is in two.
    fn stretches(&self, starts: &[usize], count: usize) -> Result<Vec<Range<Place>>> {
        let count = count.min(starts.len() / MIN_STRETCH).max(1);
        let sample = starts.iter().step_by(starts.len() / SAMPLE + 1);
        let mut sample = sample.map(|&start| self.place(start, 0)).collect::<Result<Vec<_>>>()?;
        sample.sort_unstable();
        let border = |stretch: usize| match stretch {
            0 => Place::default(),
            _ => sample.get(stretch * sample.len() / count).copied().unwrap_or(Place::PAST_ALL),
        };
        Ok((0..count).map(|stretch| border(stretch)..border(stretch + 1)).collect())
    }

    /// Installs those of the actions at `starts` that are in `stretch`, in the order of their places.
    fn install(
        &self,
        pages: &BufferManager,
        starts: &[usize],
        stretch: Range<Place>,
    ) -> Result<()> {
        let (mut order, mut len) = (vec![Place::default(); starts.len()], 0);
        for (index, &start) in starts.iter().enumerate() {
            // A branch here would be mispredicted every other time.
            order[len] = self.place(start, index)?;
            len += usize::from((stretch.start <= order[len]) & (order[len] < stretch.end));
        }
        order.truncate(len);
        order.sort_unstable();

        let (step, mut group) = (pages.step()?, Vec::with_capacity(MAX_BATCH));
        for members in order.chunks(MAX_BATCH) {
            group.clear();
            for &member in members {
                group.push(self.write(starts[member.index()])?);
            }
            prefetch(&group)?;
            for &write in &group {
                install(self.catalog, &step, write, 0)?;
            }
        }
        Ok(())
    }
}
