//! Delivery, as one transaction over all ten districts.

use smallvec::SmallVec;

use crate::scale::DISTRICTS;
use crate::schema::*;
use crate::typed::{Fallible, ReadRows, WriteRows};
use crate::{Direction, Writer};

/// For each district of a warehouse, an order id below which all is known to be delivered.
///
/// No such order ever becomes new again, so the search for the oldest starts there. That spares a
/// store with tombstones the walk over all that were deleted before.
pub(crate) type Floors = [u32; DISTRICTS as usize];

pub(crate) struct Delivery {
    pub warehouse: WarehouseKey,
    pub carrier: u16,
    pub floors: Floors,
    pub date: Date,
}

impl Delivery {
    /// Gives the floors that hold after the commit. Only that of a skipped district stays the same.
    pub fn execute<A: Writer>(&self, tx: &mut A) -> Fallible<Floors, A> {
        let mut floors = self.floors;
        for (district, floor) in self.warehouse.districts().zip(&mut floors) {
            let waiting = district.order(*floor)..=district.order(u32::MAX);
            if let Some(oldest) = tx.first::<NewOrder>(waiting, Direction::Forward)? {
                self.deliver(tx, oldest)?;
                *floor = oldest.id.get().saturating_add(1);
            }
        }
        Ok(floors)
    }

    fn deliver<A: Writer>(&self, tx: &mut A, key: OrderKey) -> Fallible<(), A> {
        tx.remove::<NewOrder>(key)?;
        let order = Order { carrier: self.carrier.into(), ..tx.row(key)? };
        tx.set_part(key, &order, Order::CHANGING)?;

        let mut lines = SmallVec::<[_; MAX_LINES]>::new();
        tx.within(key.lines(), MAX_LINES + 1, |key, line| {
            lines.push((key, OrderLine { delivered: self.date, ..line }));
            Ok(())
        })?;
        for (key, line) in &lines {
            tx.set_part(*key, line, OrderLine::CHANGING)?;
        }

        tx.update(key.district.customer(order.customer.get()), |account: &mut Account| {
            account.balance += lines.iter().map(|(_, line)| line.amount).sum();
            increment(&mut account.deliveries);
        })?;
        Ok(())
    }
}
