//! Order-Status.

use smallvec::SmallVec;

use super::Choice;
use crate::schema::*;
use crate::typed::{Fallible, ReadRows, missing};
use crate::{Direction, Reader};

pub(crate) struct OrderStatus {
    pub customer: Choice,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Status {
    pub customer: Customer,
    pub balance: Money,
    pub key: OrderKey,
    pub order: Order,
    pub lines: SmallVec<[OrderLine; MAX_LINES]>,
}

impl OrderStatus {
    pub fn execute<A: Reader>(&self, reader: &A) -> Fallible<Status, A> {
        let customer = self.customer.resolve(reader)?;
        let orders = customer.order(0)..=customer.order(u32::MAX);
        let last = reader.first::<OrderByCustomer>(orders, Direction::Backward)?;
        // The load gives every customer an order.
        let last = last.ok_or_else(|| missing::<OrderByCustomer, _>(customer))?;
        let key = customer.district.order(last.order.get());

        let mut lines = SmallVec::new();
        reader.within(key.lines(), MAX_LINES + 1, |_, line: OrderLine| {
            lines.push(line);
            Ok(())
        })?;
        Ok(Status {
            customer: reader.row(customer)?,
            balance: reader.row::<Account>(customer)?.balance,
            key,
            order: reader.row(key)?,
            lines,
        })
    }
}
