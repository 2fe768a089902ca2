//! Reading and patching the value of a record, wherever it lies.

use tercet_access::{Answers, Part, Patched};
use tercet_bufmgr::{Attempt, Result, Step};

use crate::payload::Payload;
use crate::{Content, Key, Record, Watch};

/// A record that is known to be of the key that was sought, with its payload if it has one.
pub struct Version<'a> {
    /// The record.
    pub record: Record,
    payload: Option<Payload<'a>>,
}

impl<'a> Watch<'a> {
    /// Opens the payload of a record that [matches](Key::matches) the key; none if it is another
    /// key's. The record is [valid](Record::is_valid), and comes from a page that was read under
    /// this watch and then validated. Records must be shown newest first.
    #[inline(always)]
    pub fn confirm(&self, key: &Key<'_>, record: Record) -> Attempt<Option<Version<'a>>> {
        let Some(address) = record.address() else {
            return Ok(Some(Version { record, payload: None }));
        };
        // A payload is collected only once a newer record hides its own, and the search would have
        // ended there had it been this key's.
        let payload = match key.form.is_long() {
            true => match self.open(address)? {
                Some(payload) if payload.has_key(key.bytes)? => payload,
                _ => return Ok(None),
            },
            false => self.open_live(address)?,
        };
        Ok(Some(Version { record, payload: Some(payload) }))
    }

    /// Like [`confirm`](Self::confirm), for a record that `value` could [overwrite](Version::overwrite).
    #[inline]
    pub fn confirm_with_room(
        &self,
        key: &Key<'_>,
        record: Record,
        value: &[u8],
    ) -> Attempt<Option<Version<'a>>> {
        if record.has_room_for(key.bytes, value) { self.confirm(key, record) } else { Ok(None) }
    }

    /// Gives back a record if it is the key's. A short key's payload is not opened for that.
    #[inline(always)]
    pub fn confirm_key(&self, key: &Key<'_>, record: Record) -> Attempt<Option<Record>> {
        Ok((!key.form.is_long() || self.confirm(key, record)?.is_some()).then_some(record))
    }
}

impl Version<'_> {
    /// Appends `part` of the value of `key` to `out`, and gives the value's length; none for a
    /// tombstone. The caller must hold no latch.
    #[inline(always)]
    pub fn append_value(
        &self,
        key: &[u8],
        part: Part,
        out: &mut Vec<u8>,
    ) -> Attempt<Option<usize>> {
        Ok(match (self.record.content(), &self.payload) {
            (Content::Inline { word, len }, _) => {
                out.extend_from_slice(&word.to_le_bytes()[part.within(len)]);
                Some(len)
            }
            (Content::Payload(_), Some(payload)) => Some(payload.append_value(key, part, out)?),
            _ => None,
        })
    }

    /// Answers `key`, which is number `index` of a batch, unless its value is large.
    #[inline(always)]
    pub fn answer(&self, key: &[u8], index: usize, answers: &mut Answers<'_>) -> Attempt<()> {
        match self.record.content() {
            Content::Tombstone(_) => answers.set_absent(index),
            Content::Payload(address) if address.is_large() => {}
            _ => {
                answers.set_value(index, |out| self.append_value(key, Part::ALL, out).map(drop))?
            }
        }
        Ok(())
    }

    /// Patches the value of `key` in its payload. Gives none if the value is in its record, or in a
    /// chunk that is being collected: see [`patch_copy`]. The caller must hold no latch.
    #[inline]
    pub fn patch(
        self,
        step: &Step<'_>,
        key: &[u8],
        offset: usize,
        bytes: &[u8],
    ) -> Attempt<Option<Patched>> {
        match self.payload {
            _ if self.record.is_tombstone() => Ok(Some(Patched::Absent)),
            Some(payload) => payload.patch(step, key, offset, bytes),
            None => Ok(None),
        }
    }

    /// Puts `value` where the old one lies if it has the same length, which
    /// leaves no garbage. Tells whether it did.
    #[inline]
    pub fn overwrite(self, step: &Step<'_>, key: &[u8], value: &[u8]) -> Attempt<bool> {
        Ok(self.record.has_room_for(key, value)
            && self.patch(step, key, 0, value)? == Some(Patched::Done))
    }
}

/// Patches a value that cannot be patched where it lies: `get` copies it out, and `put` stores the
/// changed copy.
pub fn patch_copy(
    offset: usize,
    bytes: &[u8],
    get: impl FnOnce(&mut Vec<u8>) -> Result<Option<usize>>,
    put: impl FnOnce(&[u8]) -> Result<()>,
) -> Result<Patched> {
    let mut value = Vec::new();
    let Some(value_len) = get(&mut value)? else { return Ok(Patched::Absent) };
    match value.get_mut(offset..offset.saturating_add(bytes.len())) {
        Some(target) => target.copy_from_slice(bytes),
        None => return Ok(Patched::TooShort { value_len }),
    }
    put(&value).map(|()| Patched::Done)
}
