//! One thread of a run: it draws a transaction, executes it, and counts it.

use std::hint::black_box;
use std::ops::Range;
use std::time::Duration;

use super::inputs::Inputs;
use super::report::Tally;
use crate::schema::{Date, DistrictKey, WarehouseKey};
use crate::transactions::Floors;
use crate::typed::transact;
use crate::{Error, Kind, Store};

/// The time since a run began, and the date that it began at.
pub(super) struct Clock {
    source: quanta::Clock,
    origin: u64,
    date: Date,
}

impl Clock {
    pub fn start() -> Self {
        let source = quanta::Clock::new();
        Self { origin: source.raw(), source, date: Date::now() }
    }

    #[inline]
    pub fn elapsed(&self) -> Duration {
        self.source.delta(self.origin, self.source.raw())
    }
}

pub(super) struct Worker<'a, S> {
    store: &'a S,
    clock: &'a Clock,
    inputs: Inputs,
    /// For each of this thread's home warehouses, from `first_home` on.
    floors: Vec<Floors>,
    first_home: u16,
    /// When the last transaction ended, and so when the next one begins.
    pub now: Duration,
    pub tally: Tally,
}

impl<'a, S: Store> Worker<'a, S> {
    pub fn new(store: &'a S, clock: &'a Clock, inputs: Inputs, terminals: Range<u32>) -> Self {
        let [first_home, last_home] =
            [terminals.start, terminals.end - 1].map(|at| DistrictKey::at(at).warehouse.id.get());
        let floors = vec![Floors::default(); usize::from(last_home - first_home) + 1];
        let tally = Tally::default();
        Self { store, clock, inputs, floors, first_home, now: clock.elapsed(), tally }
    }

    pub fn step(&mut self) {
        let (kind, terminal) = self.inputs.next();
        let (home, date, mut retries) = (terminal.warehouse, self.clock.date.after(self.now), 0);
        let outcome = match kind {
            Kind::NewOrder => self.new_order(home, date, &mut retries),
            Kind::Payment => self.payment(home, date, &mut retries),
            Kind::OrderStatus => self.order_status(home),
            Kind::Delivery => self.delivery(home, date, &mut retries),
            Kind::StockLevel => self.stock_level(terminal),
        };
        let start = std::mem::replace(&mut self.now, self.clock.elapsed());
        self.tally.record(kind, outcome.map(|()| self.now.saturating_sub(start)), retries);
    }

    fn new_order(&mut self, home: WarehouseKey, date: Date, retries: &mut u64) -> Done<S> {
        let entry = self.inputs.new_order(home, date);
        let confirmation = black_box(transact(self.store, retries, |tx| entry.execute(tx))?);
        let events = &mut self.tally.events;
        events.rollbacks += u64::from(confirmation.is_none());
        events.lines += entry.lines.len() as u64;
        events.remote_lines += entry.remote_lines() as u64;
        Ok(())
    }

    fn payment(&mut self, home: WarehouseKey, date: Date, retries: &mut u64) -> Done<S> {
        let payment = self.inputs.payment(home, date);
        black_box(transact(self.store, retries, |tx| payment.execute(tx).map(Some))?);
        self.tally.events.remote_payments += u64::from(payment.is_remote());
        self.tally.events.payments_by_name += u64::from(payment.customer.is_by_name());
        Ok(())
    }

    fn order_status(&mut self, home: WarehouseKey) -> Done<S> {
        let query = self.inputs.order_status(home);
        black_box(self.store.view(|snapshot| query.execute(snapshot))??);
        self.tally.events.statuses_by_name += u64::from(query.customer.is_by_name());
        Ok(())
    }

    fn delivery(&mut self, home: WarehouseKey, date: Date, retries: &mut u64) -> Done<S> {
        let floors = &mut self.floors[usize::from(home.id.get() - self.first_home)];
        let delivery = self.inputs.delivery(home, *floors, date);
        let raised = transact(self.store, retries, |tx| delivery.execute(tx).map(Some))?;
        *floors = raised.unwrap_or(delivery.floors);
        let skipped = floors.iter().zip(&delivery.floors).filter(|(new, old)| new == old);
        self.tally.events.skipped_districts += skipped.count() as u64;
        Ok(())
    }

    fn stock_level(&mut self, terminal: DistrictKey) -> Done<S> {
        let query = self.inputs.stock_level(terminal);
        black_box(self.store.view(|snapshot| query.execute(snapshot))??);
        Ok(())
    }
}

type Done<S> = Result<(), Error<<S as Store>::Error>>;
