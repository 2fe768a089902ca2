//! The sums over HISTORY and ORDER. Those tables may be unordered, so they are read whole, once for
//! each group of warehouses.

use std::ops::Range;

use super::Checker;
use crate::Reader;
use crate::schema::{DistrictKey, History, Money, NewOrder, Order};
use crate::typed::{Fallible, ReadRows};

/// One district's sums.
#[derive(Clone, Default)]
pub(super) struct Totals {
    /// The history of payments made in the district.
    pub received: Money,
    /// The history of each of its customers, wherever they paid.
    pub paid: Vec<Money>,
    pub orders: u64,
    pub last_order: u32,
    /// The sum of O_OL_CNT.
    pub lines: u64,
}

impl<A: Reader> Checker<'_, A> {
    /// The totals of the districts at these positions. On the way, it finds the orders that should
    /// be new and are not. The first group also finds the rows that belong to none.
    pub(super) fn totals(&mut self, group: Range<u32>) -> Fallible<Vec<Totals>, A> {
        let (reader, scale, is_first) = (self.reader, self.scale, group.start == 0);
        let paid = vec![Money::ZERO; scale.customers() as usize];
        let mut totals = vec![Totals { paid, ..Totals::default() }; group.len()];
        let exists = |key: DistrictKey| key.position().is_some_and(|at| at < scale.districts());
        let place = |key: DistrictKey| {
            key.position().filter(|at| group.contains(at)).map(|at| (at - group.start) as usize)
        };

        reader.all(|key, History { customer, district, amount, .. }| {
            if let Some(place) = place(district) {
                totals[place].received += amount;
                self.findings.rows += 1;
            } else if is_first && !exists(district) {
                self.findings.breach(9, key, format_args!("there is no {district}"));
            }
            let index = self.index_of(customer.id.get()).filter(|_| exists(customer.district));
            if let Some((place, index)) = place(customer.district).zip(index) {
                totals[place].paid[index] += amount;
            } else if is_first && index.is_none() {
                self.findings.breach(10, key, format_args!("there is no {customer}"));
            }
            self.go_on()
        })?;

        reader.all(|key, order: Order| {
            if let Some(place) = place(key.district) {
                let totals = &mut totals[place];
                totals.orders += 1;
                totals.last_order = totals.last_order.max(key.id.get());
                totals.lines += u64::from(order.lines);
                if !order.is_delivered() && reader.find::<NewOrder>(key)?.is_none() {
                    self.findings.breach(5, key, "it has no carrier, but is not new");
                }
            } else if is_first && !exists(key.district) {
                self.findings.breach(2, key, "there is no such district");
            }
            self.go_on()
        })?;
        Ok(totals)
    }
}
