//! Changing a node in place, under its latch.
//!
//! An upgrade proves that all that was read optimistically is true: the header, a record's place, that
//! there is room. So the changes here read next to nothing again, and none of them can fail half way.

use tercet_bufmgr::{Attempt, PageId, Result, Step, WriteGuard};

use crate::image::Image;
use crate::layout::{CHILDREN, HEADER_AT, HINTS_AT, Header, Hints, Record, Slot, Tag, Value};
use crate::node::Node;

/// A node that this thread alone may change.
pub struct Latched<'a> {
    pub(crate) page: WriteGuard<'a>,
    /// Its header, as it now is.
    pub header: Header,
}

impl<'a> Node<'a> {
    /// Latches the node, provided that it is still as it was read.
    #[inline]
    pub fn upgrade(self, step: &'a Step<'a>) -> Attempt<Latched<'a>> {
        Ok(Latched { header: self.header, page: self.page.upgrade(step)? })
    }
}

impl Latched<'_> {
    /// A checked copy of the node.
    pub(crate) fn image(&self) -> Result<Image> {
        Image::of(&self.page).map_err(|flaw| self.page.damage(flaw))
    }

    /// Adds a record, for which there must be free room.
    #[inline]
    pub fn insert(&mut self, index: usize, suffix: &[u8], value: Value<'_>) {
        let count = self.header.count();
        self.move_slots(index, index + 1, count - index);
        self.write_record(index, suffix, value);
        self.header.trend.note_insert(index);
        self.set_count(count + 1, index);
    }

    /// Gives a record another value. If that is longer, there must be free room for a new record.
    #[inline]
    pub fn replace(&mut self, old: Record, suffix: &[u8], value: Value<'_>) {
        if let Some(spare) = old.tag.len().checked_sub(value.bytes.len()) {
            self.page.set(old.bytes().start, &value.tag);
            self.page.write(old.value().start, value.bytes);
            self.header.abandon(spare);
        } else {
            self.write_record(old.index, suffix, value);
            self.header.abandon(old.bytes().len());
        }
        self.page.set(HEADER_AT, &self.header);
    }

    /// Removes a record.
    #[inline]
    pub fn remove(&mut self, record: Record) {
        let (index, count) = (record.index, self.header.count());
        self.move_slots(index + 1, index, count - index - 1);
        self.header.abandon(record.bytes().len());
        self.header.trend.note_removal(index);
        self.set_count(count - 1, index);
    }

    /// Adds a separator, and the child to its right.
    pub fn insert_child(&mut self, index: usize, suffix: &[u8], child: PageId) {
        self.page.move_children(CHILDREN, index + 1..self.header.count() + 1, index + 2);
        self.page.set_child(CHILDREN, index + 1, Some(child));
        self.insert(index, suffix, Value::EMPTY);
    }

    /// Puts another separator between the same children. There must be free room for it.
    pub(crate) fn replace_separator(&mut self, old: Record, suffix: &[u8]) {
        self.write_record(old.index, suffix, Value::EMPTY);
        self.header.abandon(old.bytes().len());
        self.set_count(self.header.count(), old.index);
    }

    /// Removes a separator, and the child to its right.
    pub fn remove_child(&mut self, separator: Record) {
        let count = self.header.count();
        self.page.move_children(CHILDREN, separator.index + 2..count + 1, separator.index + 1);
        self.page.set_child(CHILDREN, count, None);
        self.remove(separator);
    }

    #[inline]
    fn move_slots(&mut self, from: usize, to: usize, count: usize) {
        self.page.copy_within(Slot::at(from), Slot::at(to), count * size_of::<Slot>());
    }

    #[inline]
    fn write_record(&mut self, index: usize, suffix: &[u8], value: Value<'_>) {
        let at = self.header.take(size_of::<Tag>() + suffix.len() + value.bytes.len());
        let slot = Slot::new(suffix, at);
        self.page.set(Slot::at(index), &slot);
        self.page.set(at, &value.tag);
        self.page.write(slot.suffix().start, suffix);
        self.page.write(slot.suffix().end, value.bytes);
    }

    /// Stores the header, and the hints for slots that have moved from `first_moved` on.
    #[inline]
    fn set_count(&mut self, count: usize, first_moved: usize) {
        if Hints::are_kept(count) {
            let is_respaced = Hints::spacing(count) != Hints::spacing(self.header.count());
            let mut hints: Hints = self.page.get(HINTS_AT);
            let first = if is_respaced { 0 } else { first_moved };
            hints.refresh(count, first, |index| self.page.get(Slot::at(index)));
            self.page.set(HINTS_AT, &hints);
        }
        self.header.set_count(count);
        self.page.set(HEADER_AT, &self.header);
    }
}
