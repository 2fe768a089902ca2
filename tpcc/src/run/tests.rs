//! Whole runs on the store in memory.

use std::convert::Infallible;
use std::ops::RangeInclusive;

use super::*;
use crate::fixture::{rows, seed, small_scale, small_store, with, workers};
use crate::memory::Access;
use crate::schema::*;
use crate::typed::WriteRows;
use crate::{Kind, MemoryStore, Scale, Table, Verdict, check};

fn run_for(store: &impl Store, transactions: u64, workers: Workers) -> Report {
    run(store, Until::Transactions(transactions), workers, &Control::default()).unwrap()
}

/// Calls each transaction's work twice, as if the first time had met a conflict.
struct Retrying(MemoryStore);

impl Store for Retrying {
    type Error = Infallible;
    type Transaction<'a> = Access<'a>;
    type Snapshot<'a> = Access<'a>;

    fn transact(
        &self,
        mut work: impl FnMut(&mut Access<'_>) -> Result<Verdict, Infallible>,
    ) -> Result<(), Infallible> {
        self.0.transact(|tx| work(tx).map(|_| Verdict::RollBack))?;
        self.0.transact(work)
    }

    fn view<T>(&self, work: impl FnOnce(&Access<'_>) -> T) -> Result<T, Infallible> {
        self.0.view(work)
    }

    fn load<'r>(
        &self,
        table: Table,
        rows: impl Iterator<Item = (&'r [u8], &'r [u8])>,
    ) -> Result<(), Infallible> {
        self.0.load(table, rows)
    }

    fn settle(&self) -> Result<(), Infallible> {
        self.0.settle()
    }
}

#[test]
fn the_observed_rates_are_within_the_specified_ranges_and_match_the_rows() {
    let store = small_store(3);
    let (orders_before, lines_before) =
        (rows::<Order>(&store).len(), rows::<OrderLine>(&store).len());
    // The range for rollbacks reaches only two standard deviations, so the seed is fixed.
    let report = run_for(&store, 100_000, Workers::new(1).unwrap().seeded(1));
    assert_eq!(
        Kind::ALL.map(|kind| report.of(kind).completed()),
        [45_000, 43_000, 4000, 4000, 4000]
    );
    let rates = report.rates();
    let within =
        |rate: f64, range: RangeInclusive<f64>| assert!(range.contains(&rate), "{rates:?}");
    within(rates.rollbacks, 0.9..=1.1);
    within(rates.lines_per_order, 9.5..=10.5);
    within(rates.remote_lines, 0.95..=1.05);
    within(rates.remote_payments, 14.0..=16.0);
    within(rates.payments_by_name, 57.0..=63.0);
    within(rates.statuses_by_name, 57.0..=63.0);

    let entered = (rows::<Order>(&store).len() - orders_before) as f64;
    assert_eq!(entered, (450.0 * (100.0 - rates.rollbacks)).round());
    let lines = rows::<OrderLine>(&store);
    let remote = lines.iter().filter(|(key, line)| line.supplier != key.order.district.warehouse);
    let (lines, remote) = (lines.len() - lines_before, remote.count());
    within(100.0 * remote as f64 / lines as f64, 0.95..=1.05);
    let stock = rows::<Stock>(&store);
    assert_eq!(stock.iter().map(|(_, row)| row.orders.get() as usize).sum::<usize>(), lines);
    assert_eq!(
        stock.iter().map(|(_, row)| row.remote_orders.get() as usize).sum::<usize>(),
        remote
    );
    let history = rows::<History>(&store);
    let remote =
        history.iter().filter(|(_, h)| h.customer.district.warehouse != h.district.warehouse);
    assert_eq!(remote.count() as f64, (430.0 * rates.remote_payments).round());
    let deliveries = rows::<Account>(&store).into_iter().map(|(_, row)| u64::from(row.deliveries));
    assert_eq!(deliveries.sum::<u64>() + rates.skipped_districts, 40_000);
    assert!(check(&store, &Control::default()).unwrap().passed());
}

#[test]
fn a_retry_repeats_its_inputs_and_is_counted() {
    let (seed, control) = (seed(), Control::default());
    let workers = Workers::new(1).unwrap().seeded(seed);
    let (plain, retrying) = (MemoryStore::default(), Retrying(MemoryStore::default()));
    crate::load(&plain, small_scale(2), workers, &control).unwrap();
    crate::load(&retrying, small_scale(2), workers, &control).unwrap();
    assert_eq!(run_for(&plain, 1000, workers).retries(), 0);
    let report = run_for(&retrying, 1000, workers);
    assert_eq!(Kind::ALL.map(|kind| report.of(kind).retries()), [450, 430, 0, 40, 0]);
    assert!(rows::<Account>(&plain) == rows(&retrying.0));
    assert!(rows::<Stock>(&plain) == rows(&retrying.0));
}

#[test]
fn runs_with_one_seed_overwrite_none_of_each_others_history() {
    let (store, workers) = (small_store(1), workers(3));
    let payments = [0; 2].map(|_| run_for(&store, 1000, workers).of(Kind::Payment).completed());
    assert_eq!(rows::<History>(&store).len() as u64, 600 + payments[0] + payments[1]);
}

#[test]
fn failures_are_counted_apart_and_change_nothing() {
    let store = small_store(1);
    with(&store, |tx| tx.remove::<WarehouseYtd>(WarehouseKey::new(1)));
    let report = run_for(&store, 1000, workers(2));
    assert_eq!((report.completed(), report.failed()), (570, 430));
    assert_eq!((report.transactions(), report.of(Kind::Payment).transactions()), (1000, 430));
    assert_eq!(report.throughput(), per_second(1000, report.elapsed()));
    assert!(report.to_string().contains("[OVERALL], Transactions, 1000\n"));
    assert!(!report.interrupted());
    let expected = "PAYMENT: table tpcc_warehouse_ytd has no row for warehouse 1";
    assert_eq!(report.first_failure(), Some(expected));
    assert_eq!(rows::<History>(&store).len(), 600);

    store.load(Table::WarehouseYtd, [(&[0, 1][..], &b"odd"[..])].into_iter()).unwrap();
    let report = run_for(&store, 100, workers(1));
    assert!(report.first_failure().unwrap().ends_with("of 3 bytes, where 8 belong"));
}

#[test]
fn a_run_ends_at_its_count_or_when_stopped() {
    let (store, control) = (small_store(1), Control::default());
    let report = run(&store, Until::Transactions(1003), workers(17), &control).unwrap();
    assert_eq!((report.completed(), control.done()), (1003, 1003));
    assert!(!report.interrupted());
    let moment = Until::Elapsed(Duration::from_millis(1));
    assert!(!run(&store, moment, workers(2), &control).unwrap().interrupted());
    control.stop();
    assert!(run(&store, Until::Transactions(1), workers(2), &control).unwrap().interrupted());
    let report = run(&store, Until::Elapsed(Duration::MAX), workers(2), &control).unwrap();
    assert_eq!((report.completed(), report.interrupted()), (0, true));
    assert!(!report.to_string().contains("NaN"));
}

#[test]
fn any_number_of_threads_serves_all_terminals_evenly() {
    for warehouses in [1, 2, 3, 7, 100, Scale::MAX_WAREHOUSES] {
        let scale = Scale::new(warehouses).unwrap();
        for threads in [1, 2, 3, 8, 11, 64, Workers::MAX] {
            let mut served = vec![0_u32; scale.districts() as usize];
            for terminals in (0..threads).map(|thread| terminals_of(thread, threads, scale)) {
                assert!(!terminals.is_empty());
                assert!(terminals.len() as u32 <= scale.districts().div_ceil(threads));
                terminals.for_each(|terminal| served[terminal as usize] += 1);
            }
            let most = threads.div_ceil(scale.districts());
            assert!(served.iter().all(|count| (1..=most).contains(count)));
        }
    }
}
