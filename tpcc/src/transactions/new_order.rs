//! New-Order.

use smallvec::SmallVec;

use crate::schema::*;
use crate::typed::{Fallible, ReadRows, WriteRows};
use crate::{Error, Writer};

/// One, in the ten-thousandths of taxes and discounts.
const WHOLE: i128 = 10_000;

type PerLine<T> = SmallVec<[T; MAX_LINES]>;

pub(crate) struct OrderEntry {
    pub customer: CustomerKey,
    pub lines: PerLine<Line>,
    /// Whether the last line names an item that does not exist.
    pub is_mistyped: bool,
    pub date: Date,
}

#[derive(Clone, Copy)]
pub(crate) struct Line {
    pub stock: StockKey,
    pub quantity: u16,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Confirmation {
    pub order: u32,
    pub total: Money,
    /// Bit n tells whether line n + 1 is of a brand, and not generic.
    pub brands: u16,
}

impl OrderEntry {
    pub fn remote_lines(&self) -> usize {
        self.lines.iter().filter(|line| self.is_remote(line)).count()
    }

    /// Gives nothing if the order must be rolled back, which shows only after its valid lines.
    pub fn execute<A: Writer>(&self, tx: &mut A) -> Fallible<Option<Confirmation>, A> {
        let district = self.customer.district;
        let taxes =
            [tx.row::<Warehouse>(district.warehouse)?.tax, tx.row::<District>(district)?.tax];
        let discount = tx.row::<Customer>(self.customer)?.discount;
        let order = self.insert_order(tx)?;

        let (valid, mistyped) =
            self.lines.split_at(self.lines.len() - usize::from(self.is_mistyped));
        let (sum, brands) = self.insert_lines(tx, order, valid)?;
        if let Some(line) = mistyped.first()
            && tx.find::<Item>(line.stock.item)?.is_none()
        {
            return Ok(None);
        }

        let taxed = WHOLE + taxes.iter().map(|tax| i128::from(tax.get())).sum::<i128>();
        let exact = i128::from(sum.cents()) * (WHOLE - i128::from(discount.get())) * taxed;
        let total = Money::from_cents(((exact + WHOLE * WHOLE / 2) / (WHOLE * WHOLE)) as i64);
        Ok(Some(Confirmation { order: order.id.get(), total, brands }))
    }

    fn insert_order<A: Writer>(&self, tx: &mut A) -> Fallible<OrderKey, A> {
        let district = self.customer.district;
        let id = tx.row::<NextOrder>(district)?.id.get();
        let next = id.checked_add(1).ok_or(Error::UsedUp("order ids"))?;
        tx.set(district, &NextOrder { id: next.into() })?;

        let order = Order {
            carrier: 0.into(),
            customer: self.customer.id.get().into(),
            entered: self.date,
            lines: (self.lines.len() as u16).into(),
            all_local: (self.remote_lines() == 0).into(),
        };
        tx.set(district.order(id), &order)?;
        tx.set(district.order(id), &NewOrder {})?;
        tx.set(self.customer.order(id), &OrderByCustomer {})?;
        Ok(district.order(id))
    }

    /// Gives the sum of the lines' amounts, and their brands. The rows are read in two batches, so
    /// that a store can overlap its waits.
    fn insert_lines<A: Writer>(
        &self,
        tx: &mut A,
        order: OrderKey,
        lines: &[Line],
    ) -> Fallible<(Money, u16), A> {
        let item_keys: PerLine<_> = lines.iter().map(|line| line.stock.item).collect();
        let stock_keys: PerLine<_> = lines.iter().map(|line| line.stock).collect();
        let (mut items, mut stocks) = (PerLine::new(), PerLine::<Stock>::new());
        tx.rows(&item_keys, |item: Item| items.push((item.price, item.data.contains(ORIGINAL))))?;
        tx.rows(&stock_keys, |stock| stocks.push(stock))?;

        let (mut sum, mut brands) = (Money::ZERO, 0);
        for (index, (line, &(price, is_original))) in lines.iter().zip(&items).enumerate() {
            // Lines that repeat an item share the first one's copy of its stock.
            let first = stock_keys[..index].iter().position(|key| *key == line.stock);
            let stock = &mut stocks[first.unwrap_or(index)];
            take(stock, line.quantity, self.is_remote(line));
            tx.set_part(line.stock, stock, Stock::CHANGING)?;

            let row = OrderLine {
                delivered: Date::NULL,
                item: line.stock.item,
                supplier: line.stock.warehouse,
                quantity: line.quantity.into(),
                amount: price.times(line.quantity.into()),
                district_info: stock.district_info[usize::from(order.district.id - 1)],
            };
            tx.set(order.line(index as u8 + 1), &row)?;
            sum += row.amount;
            brands |= u16::from(is_original && stock.data.contains(ORIGINAL)) << index;
        }
        Ok((sum, brands))
    }

    #[inline]
    fn is_remote(&self, line: &Line) -> bool {
        line.stock.warehouse != self.customer.district.warehouse
    }
}

#[inline]
fn take(stock: &mut Stock, quantity: u16, is_remote: bool) {
    let refill = if stock.quantity.get() >= quantity + 10 { 0 } else { 91 };
    stock.quantity.set(stock.quantity.get() + refill - quantity);
    stock.ytd.set(stock.ytd.get().wrapping_add(quantity.into()));
    increment(&mut stock.orders);
    if is_remote {
        increment(&mut stock.remote_orders);
    }
}
