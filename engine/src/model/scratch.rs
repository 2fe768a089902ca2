//! Buffers that each thread reuses, so that a call on little data allocates nothing.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::thread::LocalKey;

use tercet_access::Rows;

/// A buffer that has grown past this many bytes is freed.
const MAX_KEPT_CAPACITY: usize = 256 << 10;

/// The most spare buffers of one kind that a thread keeps.
const MAX_SPARE: usize = 4;

/// A kind of buffer.
pub(crate) trait Reusable: Default + 'static {
    const SPARE: &'static LocalKey<RefCell<Vec<Self>>>;

    /// Empties the buffer, and tells how many bytes of memory it keeps.
    fn empty(&mut self) -> usize;
}

/// Implements [`Reusable`], with a closure for `empty`.
macro_rules! reusable {
    ($type:ty, |$buffer:ident| $empty:expr) => {
        impl $crate::model::scratch::Reusable for $type {
            const SPARE: &'static std::thread::LocalKey<std::cell::RefCell<Vec<Self>>> = {
                thread_local!(static SPARE: std::cell::RefCell<Vec<$type>> = const { std::cell::RefCell::new(Vec::new()) });
                &SPARE
            };

            #[inline]
            fn empty(&mut self) -> usize {
                let $buffer = self;
                $empty
            }
        }
    };
}

pub(crate) use reusable;

reusable!(Vec<u8>, |bytes| empty(bytes));
reusable!(Rows, |rows| {
    rows.truncate(0);
    rows.capacity()
});

/// Empties a vector, and tells how many bytes of memory it keeps.
#[inline]
pub(crate) fn empty<T>(items: &mut Vec<T>) -> usize {
    items.clear();
    items.capacity() * size_of::<T>()
}

/// An empty buffer, which goes to the thread that drops it.
pub(crate) struct Scratch<T: Reusable = Vec<u8>>(T);

impl<T: Reusable> Scratch<T> {
    #[inline]
    pub(crate) fn take() -> Self {
        Self(T::SPARE.try_with(|spare| spare.borrow_mut().pop()).ok().flatten().unwrap_or_default())
    }
}

impl<T: Reusable> Drop for Scratch<T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.empty() <= MAX_KEPT_CAPACITY {
            let _ = T::SPARE.try_with(|spare| {
                let mut spare = spare.borrow_mut();
                if spare.len() < MAX_SPARE {
                    spare.push(std::mem::take(&mut self.0));
                }
            });
        }
    }
}

impl<T: Reusable> Deref for Scratch<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Reusable> DerefMut for Scratch<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
