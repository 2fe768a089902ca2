//! The twelve consistency conditions, checked on one snapshot.
//!
//! Memory does not grow with the data: the largest part is one sum for each customer of a group of
//! warehouses. The ordered tables are streamed a district at a time.

mod findings;
#[cfg(test)]
mod tests;
mod totals;

use std::ops::Range;

pub use self::findings::{Condition, Findings};
use self::totals::Totals;
use crate::scale::DISTRICTS;
use crate::schema::*;
use crate::typed::{Fallible, ReadRows};
use crate::{Control, Direction, Error, Reader, Scale, Store};

/// The warehouses in a group. Their customers' sums take 30 MB.
const GROUP: u32 = 128;

/// The rows to expect from a scan of a whole district.
const MANY: usize = 4096;

/// Checks all twelve consistency conditions. A [`run`](crate::run()) may go on meanwhile.
///
/// # Errors
/// If the store holds no finished load, if it fails or gives up the snapshot, if a row has the wrong
/// length, or if `control` is stopped. A broken condition is no error, but a finding.
pub fn check<S: Store>(store: &S, control: &Control) -> Result<Findings, Error<S::Error>> {
    store.view(|snapshot| check_in_groups(snapshot, GROUP, control))?
}

fn check_in_groups<A: Reader>(reader: &A, size: u32, control: &Control) -> Fallible<Findings, A> {
    control.begin();
    let (_, scale) = Manifest::read(reader)?;
    let mut checker = Checker { reader, control, scale, findings: Findings::new(scale) };
    let size = size * u32::from(DISTRICTS);
    for start in (0..scale.districts()).step_by(size as usize) {
        checker.group(start..scale.districts().min(start + size))?;
    }
    Ok(checker.findings)
}

struct Checker<'a, A> {
    reader: &'a A,
    control: &'a Control,
    scale: Scale,
    findings: Findings,
}

/// What the lines of a district add up to.
struct Lines {
    count: u64,
    /// The orders that exist and have lines.
    orders: u64,
    /// The amounts delivered to each customer.
    delivered: Vec<Money>,
}

/// The order whose lines are being read, if it exists, and how many there have been.
struct OpenOrder {
    key: OrderKey,
    row: Option<Order>,
    lines: u64,
}

impl<A: Reader> Checker<'_, A> {
    /// Checks the warehouses of the districts at these positions.
    fn group(&mut self, group: Range<u32>) -> Fallible<(), A> {
        let totals = self.totals(group.clone())?;
        let mut has_empty_orders = false;
        for (first, totals) in
            group.clone().step_by(DISTRICTS.into()).zip(totals.chunks(DISTRICTS.into()))
        {
            let warehouse = DistrictKey::at(first).warehouse;
            self.year_to_date(warehouse, totals)?;
            for (district, totals) in warehouse.districts().zip(totals) {
                let lines = self.lines(district)?;
                has_empty_orders |= lines.orders != totals.orders;
                self.district(district, totals, &lines)?;
                self.control.advance(1);
            }
        }
        if has_empty_orders { self.name_empty_orders(group) } else { Ok(()) }
    }

    /// Conditions 1, 8 and 9.
    fn year_to_date(&mut self, key: WarehouseKey, totals: &[Totals]) -> Fallible<(), A> {
        let mut sum = Money::ZERO;
        for (key, totals) in key.districts().zip(totals) {
            if let Some(DistrictYtd { amount }) = self.require(&[9], key)? {
                self.findings.compare(
                    9,
                    key,
                    ("D_YTD", amount),
                    ("sum(H_AMOUNT)", totals.received),
                );
                sum += amount;
            }
        }
        if let Some(WarehouseYtd { amount }) = self.require(&[1, 8], key)? {
            let received = totals.iter().map(|totals| totals.received).sum();
            self.findings.compare(1, key, ("W_YTD", amount), ("sum(D_YTD)", sum));
            self.findings.compare(8, key, ("W_YTD", amount), ("sum(H_AMOUNT)", received));
        }
        Ok(())
    }

    /// Conditions 2, 3, 4 and 11.
    fn district(&mut self, key: DistrictKey, totals: &Totals, lines: &Lines) -> Fallible<(), A> {
        let (new_orders, ends) = self.new_orders(key)?;
        if let Some(NextOrder { id }) = self.require(&[2], key)? {
            let last = ("D_NEXT_O_ID - 1", i64::from(id.get()) - 1);
            self.findings.compare(2, key, last, ("max(O_ID)", totals.last_order.into()));
            if let Some((_, max)) = ends {
                self.findings.compare(2, key, last, ("max(NO_O_ID)", max.into()));
            }
        }
        if let Some((min, max)) = ends {
            let span = ("max(NO_O_ID) - min(NO_O_ID) + 1", u64::from(max.abs_diff(min)) + 1);
            self.findings.compare(3, key, span, ("the number of new orders", new_orders));
        }
        let counted = ("the number of lines", lines.count);
        self.findings.compare(4, key, ("sum(O_OL_CNT)", totals.lines), counted);

        // As the specification words it, this holds only until the first Delivery.
        let delivered = u64::from(self.scale.delivered()) + self.customers(key, totals, lines)?;
        self.findings.compare(
            11,
            key,
            ("orders - new orders", totals.orders as i64 - new_orders as i64),
            ("those loaded as delivered + sum(C_DELIVERY_CNT)", delivered as i64),
        );
        self.findings.rows +=
            totals.orders + new_orders + lines.count + u64::from(self.scale.customers());
        Ok(())
    }

    /// Condition 5 for the orders that are new. Gives their number, and their least and greatest id.
    fn new_orders(&mut self, district: DistrictKey) -> Fallible<(u64, Option<(u32, u32)>), A> {
        let (reader, mut count, mut ends) = (self.reader, 0, None);
        reader.within(district.order(0)..=district.order(u32::MAX), MANY, |key, NewOrder {}| {
            count += 1;
            ends.get_or_insert((key.id.get(), 0)).1 = key.id.get();
            if self.require::<Order>(&[5], key)?.is_some_and(|order| order.is_delivered()) {
                self.findings.breach(5, key, "it has a carrier, but is new");
            }
            self.go_on()
        })?;
        Ok((count, ends))
    }

    /// Condition 7, and condition 6 for the orders that have lines.
    fn lines(&mut self, district: DistrictKey) -> Fallible<Lines, A> {
        let delivered = vec![Money::ZERO; self.scale.customers() as usize];
        let (reader, mut lines) = (self.reader, Lines { count: 0, orders: 0, delivered });
        let mut open: Option<OpenOrder> = None;
        reader.within(district.lines(0..=u32::MAX), MANY, |key, line: OrderLine| {
            self.close(open.take_if(|order| order.key != key.order));
            let order = match &mut open {
                Some(order) => order,
                None => {
                    let row = self.require::<Order>(&[6], key.order)?;
                    lines.orders += u64::from(row.is_some());
                    open.insert(OpenOrder { key: key.order, row, lines: 0 })
                }
            };
            order.lines += 1;
            lines.count += 1;
            let Some(order) = order.row else { return self.go_on() };
            match (line.is_delivered(), order.is_delivered()) {
                (true, false) => self.findings.breach(7, key, "it has a date, but no carrier"),
                (false, true) => self.findings.breach(7, key, "it has a carrier, but no date"),
                _ => {}
            }
            match self.index_of(order.customer.get()) {
                Some(index) if line.is_delivered() => lines.delivered[index] += line.amount,
                Some(_) => {}
                None => self.findings.breach(10, key, "its order has no customer"),
            }
            self.go_on()
        })?;
        self.close(open);
        Ok(lines)
    }

    fn close(&mut self, order: Option<OpenOrder>) {
        if let Some(OpenOrder { key, row: Some(order), lines }) = order {
            self.count_lines(key, &order, lines);
        }
    }

    fn count_lines(&mut self, key: OrderKey, order: &Order, lines: u64) {
        self.findings.compare(
            6,
            key,
            ("O_OL_CNT", order.lines.into()),
            ("the number of lines", lines),
        );
    }

    /// Condition 6 for the orders that have no lines.
    fn name_empty_orders(&mut self, group: Range<u32>) -> Fallible<(), A> {
        let reader = self.reader;
        reader.all(|key: OrderKey, order: Order| {
            if key.district.position().is_some_and(|at| group.contains(&at))
                && reader.first::<OrderLine>(key.lines(), Direction::Forward)?.is_none()
            {
                self.count_lines(key, &order, 0);
            }
            self.go_on()
        })
    }

    /// Conditions 10 and 12. Gives the sum of C_DELIVERY_CNT.
    fn customers(&mut self, key: DistrictKey, totals: &Totals, lines: &Lines) -> Fallible<u64, A> {
        let mut deliveries = 0;
        for (id, (&paid, &delivered)) in (1..).zip(totals.paid.iter().zip(&lines.delivered)) {
            let key = key.customer(id);
            let Some(account) = self.require::<Account>(&[10, 12], key)? else { continue };
            let owed = ("delivered sum(OL_AMOUNT) - sum(H_AMOUNT)", delivered - paid);
            self.findings.compare(10, key, ("C_BALANCE", account.balance), owed);
            let billed = ("C_BALANCE + C_YTD_PAYMENT", account.balance + account.ytd_payment);
            self.findings.compare(12, key, billed, ("delivered sum(OL_AMOUNT)", delivered));
            deliveries += u64::from(account.deliveries);
        }
        Ok(deliveries)
    }

    /// A row without which these conditions are broken.
    fn require<R: Row>(&mut self, conditions: &[usize], key: R::Key) -> Fallible<Option<R>, A> {
        let row = self.reader.find(key)?;
        for &number in conditions.iter().filter(|_| row.is_none()) {
            self.findings.breach(number, key, format_args!("it has no row in {}", R::TABLE));
        }
        Ok(row)
    }

    /// The place of a customer in a district's sums, if there is such a customer.
    fn index_of(&self, customer: u32) -> Option<usize> {
        (1..=self.scale.customers()).contains(&customer).then(|| customer as usize - 1)
    }

    fn go_on(&self) -> Fallible<(), A> {
        if self.control.is_stopped() { Err(Error::Stopped) } else { Ok(()) }
    }
}
