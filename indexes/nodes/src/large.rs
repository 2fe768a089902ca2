//! Storing, reading and patching a value that may be on overflow pages.
//!
//! The reading calls take a lookup that appends the wanted part of a value which its record holds, and
//! gives the value's length.

use std::ops::Range;

use tercet_access::{MAX_KEY_LEN, Overflow, OverflowHandle, Part, Patched};
use tercet_bufmgr::{Attempt, Error, ReadGuard, Result, Step, retry};

use crate::MAX_INLINE_LEN;

/// How far a call on one record got.
pub enum Outcome<T> {
    /// It is done.
    Done(T),
    /// It must go on with this large value.
    Overflow(OverflowHandle),
}

/// Writes `value` to overflow pages, if it is too long to lie in a record with `key`.
///
/// # Errors
/// If the key is past its limit, or the pages cannot be allocated.
#[inline]
pub fn spill(
    overflow: &Overflow,
    step: &Step<'_>,
    key: &[u8],
    value: &[u8],
) -> Result<Option<OverflowHandle>> {
    if key.len() > MAX_KEY_LEN {
        return Err(Error::Exhausted("a key is past the limit of 2,048 bytes"));
    }
    (key.len() + value.len() > MAX_INLINE_LEN).then(|| overflow.write(step, value)).transpose()
}

/// Does an index's [`get`](tercet_access::AccessMethod::get).
///
/// # Errors
/// If a page cannot be read, or is damaged.
#[inline(always)]
pub fn get(
    overflow: &Overflow,
    key: &[u8],
    part: Part,
    out: &mut Vec<u8>,
    look_up: impl Fn(&mut Vec<u8>) -> Result<Outcome<Option<usize>>>,
) -> Result<Option<usize>> {
    out.clear();
    match look_up(out)? {
        Outcome::Done(len) => Ok(len),
        Outcome::Overflow(handle) if part.len == 0 => Ok(Some(handle.value_len())),
        Outcome::Overflow(_) => append(overflow, key, part, out, look_up),
    }
}

/// Appends `part` of a value that was just seen to be large, and gives its length.
#[inline(never)]
pub(crate) fn append(
    overflow: &Overflow,
    key: &[u8],
    part: Part,
    out: &mut Vec<u8>,
    look_up: impl Fn(&mut Vec<u8>) -> Result<Outcome<Option<usize>>>,
) -> Result<Option<usize>> {
    let pin = overflow.pin(key);
    match look_up(out)? {
        Outcome::Done(len) => Ok(len),
        Outcome::Overflow(handle) => {
            pin.read(&handle, part, out).map(|()| Some(handle.value_len()))
        }
    }
}

/// Does an index's [`patch`](tercet_access::AccessMethod::patch). `attempt` finds the record, and
/// [patches it](patch_record).
///
/// # Errors
/// If a page cannot be read or written, or is damaged.
#[inline]
pub fn patch(
    overflow: &Overflow,
    step: &Step<'_>,
    key: &[u8],
    offset: usize,
    bytes: &[u8],
    attempt: impl FnMut() -> Attempt<Outcome<Patched>>,
) -> Result<Patched> {
    match retry(attempt)? {
        Outcome::Done(patched) => Ok(patched),
        // No other write to this key runs, so the handle stays the key's.
        Outcome::Overflow(handle) => overflow.patch(step, key, &handle, offset, bytes),
    }
}

/// Patches the `value` of a record on `page`, unless the record has a `handle` in its place.
///
/// # Errors
/// As [`ReadGuard::overwrite`].
#[inline]
pub fn patch_record<'a>(
    step: &'a Step<'a>,
    page: ReadGuard<'a>,
    value: Range<usize>,
    handle: Option<OverflowHandle>,
    offset: usize,
    bytes: &[u8],
) -> Attempt<Outcome<Patched>> {
    let outcome = match handle {
        Some(handle) => Outcome::Overflow(handle),
        None if offset.saturating_add(bytes.len()) > value.len() => {
            Outcome::Done(Patched::TooShort { value_len: value.len() })
        }
        None => {
            page.overwrite(step, value.start + offset, bytes)?;
            return Ok(Outcome::Done(Patched::Done));
        }
    };
    page.validate().map(|()| outcome)
}
