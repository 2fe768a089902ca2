//! Stock-Level.

use smallvec::SmallVec;

use crate::Reader;
use crate::schema::{DistrictKey, ItemKey, MAX_LINES, NextOrder, OrderLine, Stock};
use crate::typed::{Fallible, ReadRows};

const RECENT_ORDERS: u32 = 20;

/// Has room for all lines of the recent orders.
type PerLine<T> = SmallVec<[T; 512]>;

pub(crate) struct StockLevel {
    pub district: DistrictKey,
    pub threshold: u16,
}

impl StockLevel {
    /// Counts the distinct items of the recent orders whose stock is below the threshold.
    pub fn execute<A: Reader>(&self, reader: &A) -> Fallible<u32, A> {
        let next = reader.row::<NextOrder>(self.district)?.id.get();
        let recent = next.saturating_sub(RECENT_ORDERS)..=next.saturating_sub(1);
        let (most, mut items) = (RECENT_ORDERS as usize * MAX_LINES, PerLine::new());
        reader.within(self.district.lines(recent), most, |_, line: OrderLine| {
            items.push(line.item.id.get());
            Ok(())
        })?;
        items.sort_unstable();
        items.dedup();

        let keys: PerLine<_> =
            items.iter().map(|&id| self.district.warehouse.stock(ItemKey::new(id))).collect();
        let mut low = 0;
        reader
            .rows(&keys, |stock: Stock| low += u32::from(stock.quantity.get() < self.threshold))?;
        Ok(low)
    }
}
