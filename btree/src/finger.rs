//! Fingers: each thread's way back to the leaf that it keeps using.
//!
//! Ascending inserts, and the sorted writes of a commit, go to one leaf many times in a row. Once a
//! thread has descended to the same leaf twice, it tries that leaf first, and the fences tell whether
//! it is right. A page stays a node of its tree until a merge frees it, so every merge ends all fingers.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};

use crossbeam_utils::CachePadded;
use tercet_bufmgr::{Access, Bookmark, BufferManager};
use tercet_device::sync::ThreadLocal;
use tercet_nodes::Node;

#[derive(Default)]
pub(crate) struct Fingers {
    merges: tercet_device::sync::AtomicU64,
    of_threads: ThreadLocal<CachePadded<Place>>,
}

/// Only its thread uses it.
#[derive(Default)]
struct Place {
    leaf: Bookmark,
    /// The merges before the descent to the leaf began.
    merges: AtomicU64,
    is_repeated: AtomicBool,
    count: AtomicU16,
}

/// The calling thread's finger, for the time of one lookup.
pub(crate) struct Finger<'a> {
    fingers: &'a Fingers,
    place: &'a Place,
    merges: u64,
}

impl Fingers {
    #[inline(always)]
    pub(crate) fn own(&self) -> Finger<'_> {
        Finger {
            fingers: self,
            place: self.of_threads.get_or_default(),
            merges: self.merges.load(Acquire),
        }
    }

    /// To be called while a node that is about to be freed is latched, and its parent too.
    pub(crate) fn end_all(&self) {
        self.merges.fetch_add(1, Release);
    }
}

impl Finger<'_> {
    #[inline(always)]
    pub(crate) fn is_worth_trying(&self) -> bool {
        self.place.is_repeated.load(Relaxed)
    }

    /// The records in the leaf that the finger is on, when it was put there.
    #[inline(always)]
    pub(crate) fn leaf_count(&self) -> u16 {
        self.place.count.load(Relaxed)
    }

    /// The leaf for `key`, if it is the one that the finger is on. The caller validates it.
    #[inline(always)]
    pub(crate) fn leaf_for<'m>(&self, manager: &'m BufferManager, key: &[u8]) -> Option<Node<'m>> {
        let page = manager.reopen(&self.place.leaf, Access::Lines)?;
        // Read after the page's version: a merge that frees the page later will end that version.
        if self.fingers.merges.load(Acquire) != self.place.merges.load(Relaxed) {
            return None;
        }
        Node::new(page).ok().filter(|node| node.header.is_leaf() && node.covers(key))
    }

    /// Makes the next lookup descend.
    pub(crate) fn lift(&self) {
        self.place.is_repeated.store(false, Relaxed);
    }

    /// Notes where a descent has ended.
    #[inline(always)]
    pub(crate) fn put_on(&self, leaf: &Node<'_>) {
        let is_repeated = self.place.leaf.page() == Some(leaf.page.id());
        self.place.is_repeated.store(is_repeated, Relaxed);
        self.place.merges.store(self.merges, Relaxed);
        self.place.count.store(leaf.header.count() as u16, Relaxed);
        self.place.leaf.set(&leaf.page);
    }
}
