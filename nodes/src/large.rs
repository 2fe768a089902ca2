//! Reading a value that may turn out to be on overflow pages.
//!
//! Both calls take a lookup that appends the wanted part of a value which its record holds, and gives
//! the value's length.

use tercet_access::{Overflow, OverflowHandle, Part};
use tercet_bufmgr::Result;

/// How far a call on one record got.
pub enum Outcome<T> {
    /// It is done.
    Done(T),
    /// It must go on with this large value.
    Overflow(OverflowHandle),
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
