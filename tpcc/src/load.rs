//! The initial population. Threads take one district at a time, each with a tenth of its
//! warehouse's stock. A district's rows depend on the seed alone, not on the thread that makes them.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{array, fmt};

use fastrand::Rng;
use zerocopy::IntoBytes;

use crate::random::{Draw, NuRand, last_name, stream};
use crate::run::{DISCLAIMER, per_second};
use crate::scale::DISTRICTS;
use crate::schema::*;
use crate::{Control, Error, Scale, Store, Workers};

/// The rows in one call to the store.
const BATCH: usize = 1000;

/// What each customer has paid so far. All year-to-date totals follow from it.
const FIRST_PAYMENT: Money = Money::from_cents(1000);

/// What a load did. It displays as lines in the style of YCSB's report.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Loaded {
    /// The scale.
    pub scale: Scale,
    /// The number of threads.
    pub threads: usize,
    /// The rows stored in all of the store's tables, indexes included.
    pub rows: u64,
    /// The bytes of their keys and values.
    pub bytes: u64,
    /// The time until they were durable.
    pub elapsed: Duration,
}

/// Fills an empty store.
///
/// # Errors
/// If the store is not empty, which changes nothing. If it fails or `control` is stopped, the load
/// stays unfinished, and later phases refuse the store.
pub fn load<S: Store>(
    store: &S,
    scale: Scale,
    workers: Workers,
    control: &Control,
) -> Result<Loaded, Error<S::Error>> {
    control.begin();
    let (start, now) = (Instant::now(), Date::now());
    let names = NuRand::<255>::new(&mut Rng::with_seed(workers.seed), scale.last_names());
    let manifest = Manifest::begin_load(store, scale, names.constant as u8)?;

    let next = AtomicU32::new(0);
    let give_up = || next.store(scale.districts(), Relaxed);
    let work = |_| {
        let mut loader = Loader { store, control, scale, names, now, rows: 0, bytes: 0 };
        loop {
            let position = next.fetch_add(1, Relaxed);
            if position >= scale.districts() {
                return Ok::<_, Error<S::Error>>((loader.rows, loader.bytes));
            }
            loader
                .share(position, &mut stream(workers.seed, position))
                .inspect_err(|_| give_up())?;
            control.advance(1);
        }
    };
    let shares = workers.spread(work, give_up).map_err(Error::Thread)?;
    let shares = shares.into_iter().collect::<Result<Vec<_>, _>>()?;
    manifest.finish_load(store)?;
    Ok(Loaded {
        scale,
        threads: shares.len(),
        rows: shares.iter().map(|(rows, _)| rows).sum(),
        bytes: shares.iter().map(|(_, bytes)| bytes).sum(),
        elapsed: start.elapsed(),
    })
}

struct Loader<'a, S> {
    store: &'a S,
    control: &'a Control,
    scale: Scale,
    names: NuRand<255>,
    now: Date,
    rows: u64,
    bytes: u64,
}

type Stored<S> = Result<(), Error<<S as Store>::Error>>;

impl<S: Store> Loader<'_, S> {
    /// Loads the district at `position`, and its share of what belongs to no district.
    fn share(&mut self, position: u32, rng: &mut Rng) -> Stored<S> {
        let key = DistrictKey::at(position);
        let tenths = |count: u8| self.scale.items() * u32::from(count) / u32::from(DISTRICTS);
        let items = (tenths(key.id - 1) + 1..=tenths(key.id)).map(ItemKey::new);
        if key.warehouse.id == 1 {
            self.insert(items.clone().map(|key| (key, item(rng))))?;
        }
        self.insert(items.map(|item| (key.warehouse.stock(item), stock(rng))))?;

        let amount = FIRST_PAYMENT.times(self.scale.customers());
        if key.id == 1 {
            let (tax, name, address) = (rng.u16(..=2000).into(), rng.text(6), rng.address());
            self.insert([(key.warehouse, Warehouse { tax, name, address })])?;
            self.insert([(
                key.warehouse,
                WarehouseYtd { amount: amount.times(DISTRICTS.into()) },
            )])?;
        }
        let (tax, name, address) = (rng.u16(..=2000).into(), rng.text(6), rng.address());
        self.insert([(key, District { tax, name, address })])?;
        self.insert([(key, DistrictYtd { amount })])?;
        self.insert([(key, NextOrder { id: (self.scale.customers() + 1).into() })])?;

        self.customers(key, position, rng)?;
        self.orders(key, rng)
    }

    fn customers(&mut self, district: DistrictKey, series: u32, rng: &mut Rng) -> Stored<S> {
        let keys = (1..=self.scale.customers()).map(|id| district.customer(id));
        let customers: Vec<_> = keys.clone().map(|key| (key, self.customer(key, rng))).collect();
        self.insert_index(
            CustomerByName {},
            customers.iter().map(|&(key, Customer { last, first, .. })| NameKey {
                district,
                last,
                first,
                customer: key.id,
            }),
        )?;
        self.insert(customers)?;

        let account = Account {
            balance: Money::ZERO - FIRST_PAYMENT,
            ytd_payment: FIRST_PAYMENT,
            payments: 1.into(),
            deliveries: 0.into(),
        };
        self.insert(keys.clone().map(|key| (key, account)))?;
        self.insert(keys.clone().map(|key| (key, CustomerData { text: rng.text(300) })))?;

        let date = self.now;
        self.insert(keys.zip(0..).map(|(customer, number)| {
            let key = HistoryKey { series: series.into(), number: number.into() };
            (key, History { customer, district, date, amount: FIRST_PAYMENT, data: rng.text(12) })
        }))
    }

    fn customer(&self, key: CustomerKey, rng: &mut Rng) -> Customer {
        let in_turn = Some(key.id.get() - 1).filter(|&name| name < self.names.count);
        Customer {
            discount: rng.u16(..=5000).into(),
            credit: if rng.percent(10) { Customer::BAD_CREDIT } else { Customer::GOOD_CREDIT },
            last: last_name(in_turn.unwrap_or_else(|| self.names.draw(rng, 0))),
            first: rng.text(8),
            middle: Text(*b"OE"),
            address: rng.address(),
            phone: rng.digits(),
            since: self.now,
            credit_limit: Money::from_cents(5_000_000),
        }
    }

    fn orders(&mut self, district: DistrictKey, rng: &mut Rng) -> Stored<S> {
        let Self { scale, now, .. } = *self;
        let mut customers: Vec<_> = (1..=scale.customers()).collect();
        rng.shuffle(&mut customers);
        let order = |(id, customer): (u32, u32)| {
            let order = Order {
                carrier: if id <= scale.delivered() { rng.u16(1..=10) } else { 0 }.into(),
                customer: customer.into(),
                entered: now,
                lines: rng.u16(5..=MAX_LINES as u16).into(),
                all_local: 1,
            };
            (district.order(id), order)
        };
        let orders: Vec<_> = (1..).zip(customers).map(order).collect();
        self.insert(orders.iter().copied())?;
        self.insert_index(
            OrderByCustomer {},
            (orders.iter())
                .map(|(key, order)| district.customer(order.customer.get()).order(key.id.get())),
        )?;
        let waiting = orders.iter().filter(|(_, order)| !order.is_delivered());
        self.insert(waiting.map(|&(key, _)| (key, NewOrder {})))?;

        let lines = orders.iter().flat_map(|(key, order)| {
            (1..=order.lines.get() as u8).map(|number| (key.line(number), order.is_delivered()))
        });
        self.insert(lines.map(|(key, is_delivered)| {
            let line = OrderLine {
                delivered: if is_delivered { now } else { Date::NULL },
                item: ItemKey::new(rng.u32(1..=scale.items())),
                supplier: district.warehouse,
                quantity: 5.into(),
                amount: if is_delivered { Money::ZERO } else { rng.money(1..=999_999) },
                district_info: rng.letters(),
            };
            (key, line)
        }))
    }

    fn insert_index<R: Row>(&mut self, row: R, keys: impl Iterator<Item = R::Key>) -> Stored<S> {
        let mut keys: Vec<_> = keys.collect();
        keys.sort_unstable_by(|a, b| a.as_bytes().cmp(b.as_bytes()));
        self.insert(keys.into_iter().map(|key| (key, row)))
    }

    /// Stores all of `rows`, which ascend, before it returns.
    fn insert<R: Row>(&mut self, rows: impl IntoIterator<Item = (R::Key, R)>) -> Stored<S> {
        let mut rows = rows.into_iter().peekable();
        while rows.peek().is_some() {
            if self.control.is_stopped() {
                return Err(Error::Stopped);
            }
            let batch: Vec<_> = rows.by_ref().take(BATCH).collect();
            self.store
                .load(R::TABLE, batch.iter().map(|(k, row)| (k.as_bytes(), row.as_bytes())))?;
            self.rows += batch.len() as u64;
            self.bytes += size_of_val(&batch[..]) as u64;
        }
        Ok(())
    }
}

fn item(rng: &mut Rng) -> Item {
    Item {
        price: rng.money(100..=10_000),
        image: rng.u32(1..=10_000).into(),
        name: rng.text(14),
        data: rng.product_data(),
    }
}

fn stock(rng: &mut Rng) -> Stock {
    Stock {
        quantity: rng.u16(10..=100).into(),
        ytd: 0.into(),
        orders: 0.into(),
        remote_orders: 0.into(),
        data: rng.product_data(),
        district_info: array::from_fn(|_| rng.letters()),
    }
}

impl fmt::Display for Loaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "[OVERALL], Workload, {DISCLAIMER}")?;
        writeln!(f, "[OVERALL], Warehouses, {}", self.scale.warehouses())?;
        writeln!(f, "[OVERALL], RunTime(ms), {}", self.elapsed.as_millis())?;
        writeln!(f, "[OVERALL], Rows, {}", self.rows)?;
        writeln!(f, "[OVERALL], Rows(bytes), {}", self.bytes)?;
        writeln!(f, "[OVERALL], Throughput(rows/sec), {:.1}", per_second(self.rows, self.elapsed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::{rows, seed, small_scale, workers};
    use crate::{MemoryStore, Table, Until, check, run, stored_scale};

    #[test]
    fn a_warehouse_has_the_specified_population() {
        let (store, control) = (MemoryStore::default(), Control::default());
        let loaded = load(&store, Scale::new(1).unwrap(), workers(3), &control).unwrap();
        assert_eq!(control.done(), 10);
        let (items, stock) = (rows::<Item>(&store), rows::<Stock>(&store));
        let (customers, lines) = (rows::<Customer>(&store), rows::<OrderLine>(&store).len());
        assert!(items.iter().map(|(key, _)| key.id.get()).eq(1..=100_000));
        assert!(stock.iter().map(|(key, _)| key.item.id.get()).eq(1..=100_000));
        assert_eq!(customers.len(), 30_000);
        assert_eq!(rows::<CustomerData>(&store).len(), 30_000);
        assert_eq!(rows::<CustomerByName>(&store).len(), 30_000);
        assert_eq!(rows::<History>(&store).len(), 30_000);
        assert_eq!(rows::<NewOrder>(&store).len(), 9000);
        assert!((296_000..304_000).contains(&lines));
        assert_eq!(loaded.rows, 2 + 30 + 200_000 + 7 * 30_000 + 9000 + lines as u64);
        assert_eq!(rows::<WarehouseYtd>(&store)[0].1.amount.to_string(), "300000.00");

        let originals = items.iter().filter(|(_, item)| item.data.contains(ORIGINAL)).count();
        assert!((9400..10_600).contains(&originals));
        let bad = customers.iter().filter(|(_, row)| row.credit == Customer::BAD_CREDIT).count();
        assert!((2700..3300).contains(&bad));
        assert!((0..1000).all(|name| customers[name as usize].1.last == last_name(name)));
        let buyers = rows::<OrderByCustomer>(&store).into_iter().map(|(key, _)| key.customer);
        assert!(buyers.eq(customers.iter().map(|&(key, _)| key)));
        assert!(check(&store, &control).unwrap().passed());
    }

    #[test]
    fn the_rows_do_not_depend_on_the_number_of_threads() {
        let seed = seed();
        let [one, many] = [1, 37].map(|threads| {
            let (store, workers) = (MemoryStore::default(), Workers::new(threads).unwrap());
            load(&store, small_scale(2), workers.seeded(seed), &Control::default()).unwrap();
            (rows::<Stock>(&store), rows::<CustomerByName>(&store))
        });
        assert!(one == many);
    }

    #[test]
    fn only_a_finished_load_is_used_and_none_is_overwritten() {
        let (control, stopped) = (Control::default(), Control::default());
        stopped.stop();
        let load = |store, control| load(store, small_scale(1), workers(2), control);
        let run = |store| run(store, Until::Transactions(1), workers(1), &control);
        let [cut, whole, occupied] = &array::from_fn(|_| MemoryStore::default());

        assert!(matches!(run(cut), Err(Error::NotLoaded)));
        assert!(matches!(check(cut, &control), Err(Error::NotLoaded)));
        assert!(matches!(load(cut, &stopped), Err(Error::Stopped)));
        assert!(matches!(run(cut), Err(Error::Unfinished)));
        assert!(matches!(check(cut, &control), Err(Error::Unfinished)));
        assert!(matches!(load(cut, &control), Err(Error::Unfinished)));

        load(whole, &control).unwrap();
        assert!(matches!(load(whole, &control), Err(Error::NotEmpty(_))));
        assert_eq!(stored_scale(whole).unwrap(), small_scale(1));
        assert!(matches!(check(whole, &stopped), Err(Error::Stopped)));
        for value in [&[7; 22][..], b"short"] {
            whole.load(Table::Manifest, [(&[0][..], value)].into_iter()).unwrap();
            assert!(matches!(run(whole), Err(Error::Foreign)));
        }

        occupied.load(Table::Stock, [(&b"key"[..], &b"value"[..])].into_iter()).unwrap();
        assert!(matches!(load(occupied, &control), Err(Error::NotEmpty(Table::Stock))));
    }
}
