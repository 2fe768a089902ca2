//! What the terminals of one thread type in.

use std::ops::Range;

use fastrand::Rng;

use crate::Scale;
use crate::random::{Draw, NuRand, last_name, name_constant_for_run};
use crate::scale::DISTRICTS;
use crate::schema::{Date, DistrictKey, HistoryKey, ItemKey, MAX_LINES, WarehouseKey};
use crate::transactions::*;

/// The distributions that all threads of a run share.
#[derive(Clone, Copy)]
pub(super) struct Skew {
    names: NuRand<255>,
    customers: NuRand<1023>,
    items: NuRand<8191>,
}

impl Skew {
    pub fn new(rng: &mut Rng, scale: Scale, loaded_name_constant: u8) -> Self {
        let constant = name_constant_for_run(rng, loaded_name_constant).into();
        Self {
            names: NuRand { constant, count: scale.last_names() },
            customers: NuRand::new(rng, scale.customers()),
            items: NuRand::new(rng, scale.items()),
        }
    }
}

/// There is one terminal for each district. A thread serves an even share of them, neighbours
/// together; threads share a terminal only if there are more threads than terminals.
pub(super) fn terminals_of(thread: u32, threads: u32, scale: Scale) -> Range<u32> {
    let start_of = |thread| thread * scale.districts() / threads;
    start_of(thread)..start_of(thread + 1).max(start_of(thread) + 1)
}

pub(super) struct Inputs {
    rng: Rng,
    skew: Skew,
    warehouses: u16,
    terminals: Range<u32>,
    /// A hundred cards in the proportions of the mix, the first `undealt` of them still to come.
    deck: Vec<Kind>,
    undealt: usize,
    history: HistoryKey,
}

impl Inputs {
    pub fn new(rng: Rng, skew: Skew, scale: Scale, terminals: Range<u32>, series: u32) -> Self {
        Self {
            rng,
            skew,
            warehouses: scale.warehouses,
            terminals,
            deck: Kind::ALL.iter().flat_map(|&kind| vec![kind; kind.percent()]).collect(),
            undealt: 0,
            history: HistoryKey { series: series.into(), number: 0.into() },
        }
    }

    /// The type of the next transaction, and the terminal that it comes from.
    pub fn next(&mut self) -> (Kind, DistrictKey) {
        self.undealt = self.undealt.checked_sub(1).unwrap_or(self.deck.len() - 1);
        self.deck.swap(self.rng.usize(..=self.undealt), self.undealt);
        (self.deck[self.undealt], DistrictKey::at(self.rng.u32(self.terminals.clone())))
    }

    pub fn new_order(&mut self, home: WarehouseKey, date: Date) -> OrderEntry {
        let customer = self.district(home).customer(self.skew.customers.draw(&mut self.rng, 1));
        let (count, is_mistyped) = (self.rng.usize(5..=MAX_LINES), self.rng.percent(1));
        let line = |number| {
            let item = match is_mistyped && number == count {
                true => self.skew.items.count + 1,
                false => self.skew.items.draw(&mut self.rng, 1),
            };
            let stock = self.remote(home, 1).unwrap_or(home).stock(ItemKey::new(item));
            Line { stock, quantity: self.rng.u16(1..=10) }
        };
        OrderEntry { customer, lines: (1..count + 1).map(line).collect(), is_mistyped, date }
    }

    pub fn payment(&mut self, home: WarehouseKey, date: Date) -> Payment {
        let district = self.district(home);
        let customers = self.remote(home, 15).map_or(district, |remote| self.district(remote));
        self.history.number += 1;
        Payment {
            district,
            customer: self.customer(customers),
            amount: self.rng.money(100..=500_000),
            history: self.history,
            date,
        }
    }

    pub fn order_status(&mut self, home: WarehouseKey) -> OrderStatus {
        let district = self.district(home);
        OrderStatus { customer: self.customer(district) }
    }

    pub fn delivery(&mut self, warehouse: WarehouseKey, floors: Floors, date: Date) -> Delivery {
        Delivery { warehouse, carrier: self.rng.u16(1..=10), floors, date }
    }

    pub fn stock_level(&mut self, terminal: DistrictKey) -> StockLevel {
        StockLevel { district: terminal, threshold: self.rng.u16(10..=20) }
    }

    fn district(&mut self, warehouse: WarehouseKey) -> DistrictKey {
        warehouse.district(self.rng.u8(1..=DISTRICTS))
    }

    fn customer(&mut self, district: DistrictKey) -> Choice {
        if self.rng.percent(60) {
            Choice::ByName(district, last_name(self.skew.names.draw(&mut self.rng, 0)))
        } else {
            Choice::ById(district.customer(self.skew.customers.draw(&mut self.rng, 1)))
        }
    }

    /// Another warehouse than `home`, this often, if there is one.
    fn remote(&mut self, home: WarehouseKey, percent: u32) -> Option<WarehouseKey> {
        (self.warehouses > 1 && self.rng.percent(percent)).then(|| {
            let other = self.rng.u16(1..self.warehouses);
            WarehouseKey::new(other + u16::from(other >= home.id.get()))
        })
    }
}
