//! Many lookups at once.
//!
//! The search is that of [`lookup`](crate::lookup), cut at each cache miss: a key asks for its next
//! lines and yields to the others. One that needs a page from SSD waits until all are done or waiting,
//! and those pages are read together.

use tercet_access::{Answers, Part};
use tercet_bufmgr::{Access, Attempt, Interrupt, PageId, ReadGuard, Result, retry};

use crate::WalshTable;
use crate::area::{Generation, Header, log_reference, place_of};
use crate::chain::{Address, Chain};
use crate::entry::{Entry, HEAD};
use crate::lookup::{Sighted, Walk, walk};
use crate::object::Body;
use crate::view::View;

/// How often a lookup may wait for the SSD or start over. A small pool may evict what it waited for.
const PATIENCE: u8 = 16;

/// Past these bytes of a value, the CPU reads ahead by itself.
const PREFETCHED_BYTES: usize = 512;

#[derive(Clone, Copy)]
enum Stage {
    Chains,
    /// At this object, with the head of the settled chain if that is still to be searched.
    Object(Address, Option<Address>),
    /// At the key's object, whose value is on its way.
    Value(Sighted),
    Done,
}

struct Lookup<'a> {
    /// The key's place in its batch.
    number: usize,
    key: &'a [u8],
    hash: u64,
    view: Option<View<'a>>,
    stage: Stage,
    patience: u8,
}

struct Batch<'a, 'b, 'c> {
    table: &'a WalshTable,
    /// None if the values need only be brought near.
    answers: Option<&'b mut Answers<'c>>,
    /// The pages that lookups wait for.
    uncached: Vec<PageId>,
}

/// Asks the CPU for the heads of the keys' areas, which is all that a blind write needs. Of several
/// keys, those that are on SSD are read.
#[inline]
pub(crate) fn prefetch_heads(table: &WalshTable, keys: &[&[u8]]) -> Result<()> {
    let hashes = || keys.iter().map(|key| table.hasher.hash(key));
    for hash in hashes() {
        with_entry(table, hash, |entry| {
            entry.prefetch_head(hash);
            Ok(())
        })?;
    }
    if keys.len() == 1 {
        return Ok(());
    }
    let mut uncached = Vec::new();
    for hash in hashes() {
        uncached.extend(with_entry(table, hash, |entry| match entry.cached_head()? {
            Ok(head) => {
                Header::of(&head).map(|header| head.prefetch(header.end.into())).map(|()| None)
            }
            Err(id) => Ok(Some(id)),
        })?);
    }
    table.manager.load_many(&uncached, HEAD)
}

#[inline(always)]
fn with_entry<T>(
    table: &WalshTable,
    hash: u64,
    read: impl Fn(&Entry<'_>) -> Attempt<T>,
) -> Result<T> {
    retry(|| read(&table.root.entry_for(&table.manager, hash)?))
}

/// Follows at most [`MAX_BATCH`](tercet_access::MAX_BATCH) keys to their values.
pub(crate) fn run(
    table: &WalshTable,
    keys: &[&[u8]],
    answers: Option<&mut Answers<'_>>,
) -> Result<()> {
    let mut lookups = Vec::with_capacity(keys.len());
    for (number, &key) in keys.iter().enumerate() {
        let hash = table.hasher.hash(key);
        with_entry(table, hash, |entry| {
            entry.prefetch_chains(hash);
            Ok(())
        })?;
        let stage = Stage::Chains;
        lookups.push(Lookup { number, key, hash, view: None, stage, patience: PATIENCE });
    }
    let mut batch = Batch { table, answers, uncached: Vec::new() };
    let (mut ready, mut waiting): (Vec<_>, _) = (lookups.iter_mut().collect(), Vec::new());
    while !ready.is_empty() {
        let mut kept = 0;
        for turn in 0..ready.len() {
            if batch.take_turn(ready[turn])? {
                ready.swap(kept, turn);
                kept += 1;
            }
        }
        waiting.extend(ready.drain(kept..).filter(|lookup| !lookup.is_over()));
        if ready.is_empty() {
            table.manager.load_many(&batch.uncached, Access::Lines)?;
            batch.uncached.clear();
            std::mem::swap(&mut ready, &mut waiting);
        }
    }
    Ok(())
}

impl Lookup<'_> {
    #[inline]
    fn is_over(&self) -> bool {
        self.patience == 0 || matches!(self.stage, Stage::Done)
    }
}

impl<'a> Batch<'a, '_, '_> {
    /// Moves a lookup on by one stage, and tells whether it is ready for another.
    #[inline(always)]
    fn take_turn(&mut self, lookup: &mut Lookup<'a>) -> Result<bool> {
        let waits = match self.advance(lookup) {
            Ok(Some(stage)) => {
                lookup.stage = stage;
                return Ok(!lookup.is_over());
            }
            Ok(None) => true,
            Err(Interrupt::Restart) => {
                lookup.stage = Stage::Chains;
                false
            }
            Err(Interrupt::Failed(error)) => return Err(*error),
        };
        lookup.patience -= 1;
        Ok(!waits && !lookup.is_over())
    }

    /// The lookup's next stage; none if it must wait for pages, which have then been noted.
    #[inline(always)]
    fn advance(&mut self, lookup: &mut Lookup<'a>) -> Attempt<Option<Stage>> {
        let Lookup { number, key, hash, .. } = *lookup;
        match (lookup.stage, &mut lookup.view) {
            (Stage::Chains, view) => {
                match self.table.root.entry_for(&self.table.manager, hash)?.cached_head()? {
                    Ok(head) => self.read_chains(
                        view.insert(View::new(self.table, head)?),
                        number,
                        key,
                        hash,
                    ),
                    Err(id) => {
                        self.uncached.push(id);
                        Ok(None)
                    }
                }
            }
            (Stage::Object(address, settled), Some(view)) => {
                let Some(page) = self.cached(view, log_reference(address.log()))? else {
                    return Ok(None);
                };
                Ok(Some(match walk(&page, address, key)? {
                    Walk::Found(object) if object.body_at().len() > 32 => {
                        let body = object.body_at();
                        page.prefetch_range(
                            body.start..body.end.min(body.start + PREFETCHED_BYTES),
                        );
                        Stage::Value(object)
                    }
                    Walk::Found(object) => self.answer(number, &page, object)?,
                    Walk::Left(link) => self.go_on(view, number, link, settled),
                }))
            }
            (Stage::Value(object), Some(view)) => self
                .cached(view, log_reference(object.address.log()))?
                .map(|page| self.answer(number, &page, object))
                .transpose(),
            _ => Ok(Some(Stage::Done)),
        }
    }

    #[inline(always)]
    fn read_chains(
        &mut self,
        view: &mut View<'a>,
        number: usize,
        key: &[u8],
        hash: u64,
    ) -> Attempt<Option<Stage>> {
        if !view.header.span().contains(hash) {
            return Err(Interrupt::Restart);
        }
        if let Some(object) = view.find_open(key, hash)? {
            return self.answer(number, &view.head, object).map(Some);
        }
        let (block, offset) = place_of(view.header.chain_of(hash));
        let (mut heads, mut waits) = ([None; 2], false);
        for (head, generation) in heads.iter_mut().zip(Generation::NEWEST_FIRST) {
            if !view.header.has(generation) {
                continue;
            }
            match self.cached(view, generation.block_reference(block))? {
                Some(page) => {
                    *head = page.get::<Chain>(offset).head_for(hash);
                    page.validate()?;
                }
                None => waits = true,
            }
        }
        Ok((!waits).then(|| self.go_on(view, number, heads[0], heads[1])))
    }

    /// Turns to `next`, or else to the settled chain.
    #[inline(always)]
    fn go_on(
        &mut self,
        view: &View<'a>,
        number: usize,
        next: Option<Address>,
        mut settled: Option<Address>,
    ) -> Stage {
        match (next.or_else(|| settled.take()), &mut self.answers) {
            (Some(address), _) => {
                view.prefetch_object(address);
                return Stage::Object(address, settled);
            }
            (None, Some(answers)) => answers.set_absent(number),
            (None, None) => {}
        }
        Stage::Done
    }

    /// The page of reference `index`, unless it must be waited for.
    #[inline(always)]
    fn cached(&mut self, view: &mut View<'a>, index: usize) -> Attempt<Option<ReadGuard<'a>>> {
        Ok(view.follow_cached(index, Access::Lines)?.map_err(|id| self.uncached.push(id)).ok())
    }

    /// A large value is left to a lookup of its own.
    #[inline(always)]
    fn answer(&mut self, number: usize, page: &ReadGuard<'_>, object: Sighted) -> Attempt<Stage> {
        match (object.header.body(), &mut self.answers) {
            (Body::Inline(_), Some(answers)) => {
                answers.set_value(number, |out| object.append(page, Part::ALL, out))?
            }
            (Body::Tombstone, Some(answers)) => answers.set_absent(number),
            _ => {}
        }
        Ok(Stage::Done)
    }
}
