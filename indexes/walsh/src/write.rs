//! Writes: appending an object to its area's open log, and patching one where it lies.
//!
//! A writer holds its area's stripe throughout, and the head's latch only to store. So a flush, which
//! may wait for the SSD, holds up no reader.

use tercet_access::{OverflowHandle, Patched};
use tercet_bufmgr::{Attempt, PAGE_SIZE, PageId, ReadGuard, Result, Step, retry};
use tercet_device::sync::{Mutex, MutexGuard};

use crate::WalshTable;
use crate::area::{Header, MAX_LOGS, OPEN_LOG};
use crate::chain::{Address, Chain};
use crate::entry::HEAD;
use crate::lookup::Sighted;
use crate::object::{Body, HEADER_LEN, Object};
use crate::rehash::Urgency;
use crate::span::AreaNumber;
use crate::view::View;

/// The locks of the areas whose numbers end alike.
#[derive(Default)]
pub(crate) struct Stripe {
    /// Held for the whole of a rehash, so a stripe has one at a time.
    pub(crate) rehash: Mutex<()>,
    /// Held to change an area.
    pub(crate) write: Mutex<Option<Rehashing>>,
}

/// A rehash under way, as its area's writers must know it.
#[derive(Clone, Copy)]
pub(crate) struct Rehashing {
    pub(crate) area: AreaNumber,
    /// The logs at which they wait for it.
    pub(crate) most_logs: usize,
}

/// What a write may do to its area.
#[derive(Clone, Copy)]
pub(crate) struct Leeway {
    /// Whether objects may be changed where they lie. A rehash that has copied them would miss that.
    in_place: bool,
    most_logs: usize,
}

impl Leeway {
    pub(crate) const FULL: Self = Self { in_place: true, most_logs: MAX_LOGS };

    #[inline]
    pub(crate) fn of(rehashing: Option<Rehashing>, header: &Header) -> Self {
        match rehashing.filter(|rehashing| rehashing.area == header.span().number) {
            Some(Rehashing { most_logs, .. }) => Self { in_place: false, most_logs },
            None => Self::FULL,
        }
    }
}

/// What an append came to.
pub(crate) struct Appended {
    /// The large value that the key had until then.
    replaced: Option<OverflowHandle>,
    is_rehash_due: bool,
}

/// What a patch found under its stripe.
enum Patch {
    Over(Patched),
    Large(OverflowHandle),
    /// The value, which must be put anew.
    Copy(Vec<u8>),
}

impl WalshTable {
    /// Locks the area that has `hash` against other writers.
    #[inline(always)]
    pub(crate) fn lock(&self, hash: u64) -> Result<(View<'_>, MutexGuard<'_, Option<Rehashing>>)> {
        let mut held: Option<(AreaNumber, MutexGuard<'_, _>)> = None;
        retry(|| {
            let view = self.view(hash)?;
            let number = view.header.span().number;
            let lock = match held.take().filter(|(locked, _)| *locked == number) {
                Some((_, lock)) => lock,
                None => self.stripe(number).write.lock(),
            };
            // The lock is kept for the next try, which then no writer can spoil.
            match view.head.validate() {
                Ok(()) => Ok((view, lock)),
                Err(interrupt) => {
                    held = Some((number, lock));
                    Err(interrupt)
                }
            }
        })
    }

    /// Makes `object` its key's newest, and then rehashes the area if that is due.
    #[inline]
    pub(crate) fn write(&self, step: &Step<'_>, object: &Object<'_>) -> Result<()> {
        loop {
            let (view, lock) = self.lock(object.hash)?;
            let (leeway, area) = (Leeway::of(*lock, &view.header), view.header.span().number);
            let appended = self.append(step, view, object, leeway)?;
            drop(lock);
            let Some(Appended { replaced, is_rehash_due }) = appended else {
                self.rehash(step, area, object.hash, Urgency::Full)?;
                continue;
            };
            if let Some(handle) = replaced {
                self.overflow.free(step, object.key, &handle)?;
            }
            if is_rehash_due {
                self.rehash(step, area, object.hash, Urgency::Due)?;
            }
            return Ok(());
        }
    }

    /// Starts to read a head page that no other thread can change or free.
    pub(crate) fn view_of(&self, head: PageId) -> Attempt<View<'_>> {
        View::new(self, self.manager.read_by_id(head, HEAD)?)
    }

    /// Adds `object` to an area that no other thread can change, flushing its open log if need be.
    /// Gives none if the area may take no further log.
    #[inline(always)]
    pub(crate) fn append<'a>(
        &'a self,
        step: &'a Step<'a>,
        view: View<'a>,
        object: &Object<'_>,
        leeway: Leeway,
    ) -> Result<Option<Appended>> {
        let (head, mut first, mut has_flushed) = (view.head.id(), Some(view), false);
        retry(|| {
            let mut view = first.take().map_or_else(|| self.view_of(head), Ok)?;
            if leeway.in_place
                && matches!(object.body, Body::Inline(_))
                && let Some(old) = view.find_open(object.key, object.hash)?
                && old.header.body() == object.body
            {
                view.head.overwrite(step, old.body_at().start, object.bytes)?;
                return Ok(Some(Appended { replaced: None, is_rehash_due: false }));
            }
            if usize::from(view.header.end) + object.len() > PAGE_SIZE {
                if usize::from(view.header.logs) >= leeway.most_logs {
                    return Ok(None);
                }
                self.flush(step, head)?;
                has_flushed = true;
                view = self.view_of(head)?;
            }
            let replaced = if view.header.large > 0 { view.large_value(object)? } else { None };
            let header = view.push(step, object, replaced.is_some())?;
            let may_be_due = has_flushed || object.body == Body::Tombstone;
            Ok(Some(Appended { replaced, is_rehash_due: may_be_due && header.is_rehash_due() }))
        })
    }

    pub(crate) fn patch_value(
        &self,
        step: &Step<'_>,
        key: &[u8],
        offset: usize,
        bytes: &[u8],
    ) -> Result<Patched> {
        let hash = self.hasher.hash(key);
        // A page that must come from SSD does so before the stripe is taken.
        if retry(|| self.view_for_lookup(hash)?.find(key, hash, |_, _| Ok(())))?.is_none() {
            return Ok(Patched::Absent);
        }
        let (view, lock) = self.lock(hash)?;
        let (head, leeway) = (view.head.id(), Leeway::of(*lock, &view.header));
        let patch = retry(|| {
            self.view_of(head)?.find(key, hash, |page, object| {
                patch_object(step, page, object, offset, bytes, leeway)
            })
        })?;
        drop(lock);
        match patch {
            None => Ok(Patched::Absent),
            Some(Patch::Over(patched)) => Ok(patched),
            Some(Patch::Large(handle)) => self.overflow.patch(step, key, &handle, offset, bytes),
            Some(Patch::Copy(mut value)) => {
                value[offset..][..bytes.len()].copy_from_slice(bytes);
                tercet_access::AccessMethod::put(self, step, key, &value).map(|()| Patched::Done)
            }
        }
    }
}

fn patch_object<'a>(
    step: &'a Step<'a>,
    page: &ReadGuard<'a>,
    object: Sighted,
    offset: usize,
    bytes: &[u8],
    leeway: Leeway,
) -> Attempt<Patch> {
    let body = object.body_at();
    if !matches!(object.header.body(), Body::Inline(_)) {
        Ok(object.handle(page)?.map_or(Patch::Over(Patched::Absent), Patch::Large))
    } else if offset.checked_add(bytes.len()).is_none_or(|end| end > body.len()) {
        Ok(Patch::Over(Patched::TooShort { value_len: body.len() }))
    } else if leeway.in_place {
        page.clone().overwrite(step, body.start + offset, bytes)?;
        Ok(Patch::Over(Patched::Done))
    } else {
        let mut value = Vec::new();
        object.append(page, tercet_access::Part::ALL, &mut value).map(|()| Patch::Copy(value))
    }
}

impl<'a> View<'a> {
    /// The large value that the key of `object` has now. Only areas with such values pay for this
    /// lookup, which frees them at once and spares rehashes the work.
    #[inline(never)]
    fn large_value(&mut self, object: &Object<'_>) -> Attempt<Option<OverflowHandle>> {
        Ok(self.find(object.key, object.hash, |page, old| old.handle(page))?.flatten())
    }

    /// Appends to an open log that has room, and gives the new header.
    #[inline(always)]
    fn push(self, step: &'a Step<'a>, object: &Object<'_>, hides_large: bool) -> Attempt<Header> {
        let Self { head, mut header, .. } = self;
        let (at, chain_at) = (usize::from(header.end), header.open_chain_at(object.hash));
        let chain: Chain = head.get(chain_at);
        let count = match object.body {
            Body::Tombstone => &mut header.tombstones,
            _ => &mut header.values,
        };
        *count = count.saturating_add(1);
        header.large = (header.large - u32::from(hides_large))
            .saturating_add((object.body == Body::Large).into());
        header.end = (at + object.len()) as u16;

        let mut page = head.upgrade(step)?;
        page.set(at, &object.header(chain.head()));
        page.write(at + HEADER_LEN, object.key);
        page.write(at + HEADER_LEN + object.key.len(), object.bytes);
        page.set(chain_at, &chain.with(Address::new(OPEN_LOG, at), object.hash));
        page.set(0, &header);
        page.verify()?;
        Ok(header)
    }
}
