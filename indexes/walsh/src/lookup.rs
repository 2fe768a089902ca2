//! Finding a key's newest object: in the open log, then in its fresh chain, then in its settled one.

use std::ops::Range;

use tercet_access::{OverflowHandle, Part};
use tercet_bufmgr::{Access, Attempt, ReadGuard, Result, retry};

use crate::WalshTable;
use crate::area::{Generation, log_reference};
use crate::chain::{Address, Chain};
use crate::object::{Body, HEADER_LEN, ObjectHeader};
use crate::view::View;

/// An object on a page.
#[derive(Clone, Copy)]
pub(crate) struct Sighted {
    pub(crate) address: Address,
    pub(crate) header: ObjectHeader,
}

impl Sighted {
    /// Reads the header at `address`, whose log is `page`. The caller validates.
    #[inline(always)]
    pub(crate) fn at(page: &ReadGuard<'_>, address: Address) -> Attempt<Self> {
        let header: ObjectHeader = page.get(address.offset());
        if header.link() >= Some(address) {
            return Err(page.reject("a chain does not lead to older objects"));
        }
        Ok(Self { address, header })
    }

    #[inline(always)]
    pub(crate) fn body_at(&self) -> Range<usize> {
        self.header.body_at(self.address.offset())
    }

    /// Appends `part` of an inline value to `out`.
    #[inline(always)]
    pub(crate) fn append(
        &self,
        page: &ReadGuard<'_>,
        part: Part,
        out: &mut Vec<u8>,
    ) -> Attempt<()> {
        let body = self.body_at();
        let wanted = part.within(body.len());
        page.append_to(body.start + wanted.start, wanted.len(), out);
        page.validate()
    }

    /// The handle, if the value is large.
    pub(crate) fn handle(&self, page: &ReadGuard<'_>) -> Attempt<Option<OverflowHandle>> {
        let handle = (self.header.body() == Body::Large).then(|| page.get(self.body_at().start));
        page.validate().map(|()| handle)
    }
}

/// Where a search along one log has got to.
pub(crate) enum Walk {
    Found(Sighted),
    /// The chain goes on in another log, or ends.
    Left(Option<Address>),
}

/// Searches a chain from `address` on, for as long as it stays in that log, which is `page`.
#[inline(always)]
pub(crate) fn walk(page: &ReadGuard<'_>, mut address: Address, key: &[u8]) -> Attempt<Walk> {
    loop {
        let object = Sighted::at(page, address)?;
        if object.header.key_len() == key.len()
            && page.compare(address.offset() + HEADER_LEN, key.len(), key).is_eq()
        {
            return page.validate().map(|()| Walk::Found(object));
        }
        match object.header.link() {
            Some(link) if link.log() == address.log() => address = link,
            link => return page.validate().map(|()| Walk::Left(link)),
        }
    }
}

impl<'a> View<'a> {
    /// The key's newest object in the open log.
    #[inline(always)]
    pub(crate) fn find_open(&self, key: &[u8], hash: u64) -> Attempt<Option<Sighted>> {
        let chain: Chain = self.head.get(self.header.open_chain_at(hash));
        match chain.head_for(hash).map(|head| walk(&self.head, head, key)).transpose()? {
            Some(Walk::Found(object)) => Ok(Some(object)),
            _ => self.head.validate().map(|()| None),
        }
    }

    /// Shows `found` the key's newest object, if it has any, with the page that holds it.
    #[inline(always)]
    pub(crate) fn find<T>(
        &mut self,
        key: &[u8],
        hash: u64,
        found: impl FnOnce(&ReadGuard<'a>, Sighted) -> Attempt<T>,
    ) -> Attempt<Option<T>> {
        if let Some(object) = self.find_open(key, hash)? {
            return found(&self.head, object).map(Some);
        }
        let mut next = self.chain(Generation::Fresh, hash)?.head_for(hash);
        let mut settled = self.chain(Generation::Settled, hash)?.head_for(hash);
        while let Some(address) = next.or_else(|| settled.take()) {
            self.prefetch_object(address);
            let page = self.follow(log_reference(address.log()), Access::Lines)?;
            match walk(&page, address, key)? {
                Walk::Found(object) => return found(&page, object).map(Some),
                Walk::Left(link) => next = link,
            }
        }
        Ok(None)
    }
}

/// What a key has.
enum Value {
    /// A value of this length, of which the wanted part has been copied.
    Copied(usize),
    Large(OverflowHandle),
}

impl WalshTable {
    /// Appends `part` of the key's value to `out`, and gives the whole value's length.
    #[inline]
    pub(crate) fn read(&self, key: &[u8], part: Part, out: &mut Vec<u8>) -> Result<Option<usize>> {
        let (hash, start, mut pin) = (self.hasher.hash(key), out.len(), None);
        loop {
            let value = retry(|| {
                out.truncate(start);
                self.view_for_lookup(hash)?.find(key, hash, |page, object| {
                    match object.header.body() {
                        Body::Inline(len) => {
                            object.append(page, part, out).map(|()| Some(Value::Copied(len.into())))
                        }
                        _ => Ok(object.handle(page)?.map(Value::Large)),
                    }
                })
            })?;
            match (value.flatten(), &pin) {
                (None, _) => return Ok(None),
                (Some(Value::Copied(len)), _) => return Ok(Some(len)),
                // Only a handle that was found under a pin cannot be freed meanwhile.
                (Some(Value::Large(_)), None) => pin = Some(self.overflow.pin(key)),
                (Some(Value::Large(handle)), Some(pin)) => {
                    return pin.read(&handle, part, out).map(|()| Some(handle.value_len()));
                }
            }
        }
    }
}
