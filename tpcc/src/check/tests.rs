//! Each test breaks a store that has been run on, and expects exactly the conditions that this
//! breaks, with the rows named.

use super::*;
use crate::fixture::{row, rows, small_store, with, workers};
use crate::memory::Access;
use crate::typed::WriteRows;
use crate::{MemoryStore, Until, run};

const CENT: Money = Money::from_cents(1);

const WAREHOUSE: &str = "warehouse 2";
const DISTRICT: &str = "warehouse 2, district 4";
const CUSTOMER: &str = "warehouse 2, district 4, customer 9";
const DELIVERED: &str = "warehouse 2, district 4, order 5";
const WAITING: &str = "warehouse 2, district 4, order 59";

fn district() -> DistrictKey {
    WarehouseKey::new(2).district(4)
}

/// The run has 16 deliveries, so the orders from 59 on are still new.
fn used_store() -> MemoryStore {
    let (store, control) = (small_store(3), Control::default());
    run(&store, Until::Transactions(400), workers(1), &control).unwrap();
    assert!(check(&store, &control).unwrap().passed());
    store
}

fn expect_in(store: &MemoryStore, expected: &[(usize, &str)]) {
    for group in [1, 2, GROUP] {
        let findings = with(store, |reader| check_in_groups(reader, group, &Control::default()));
        let mut named: Vec<_> = (findings.conditions().iter())
            .flat_map(|c| c.examples.iter().map(|text| (c.number, text.split(':').next().unwrap())))
            .collect();
        named.dedup();
        assert_eq!(named, expected, "{findings}");
        assert!(!findings.passed());
    }
}

fn expect<T>(
    damage: impl FnMut(&mut Access<'_>) -> Fallible<T, Access<'static>>,
    expected: &[(usize, &str)],
) {
    let store = used_store();
    with(&store, damage);
    expect_in(&store, expected);
}

#[test]
fn conditions_1_8_and_9_see_a_cent_in_a_total() {
    let warehouse = district().warehouse;
    expect(
        |tx| tx.update(warehouse, |ytd: &mut WarehouseYtd| ytd.amount += CENT),
        &[(1, WAREHOUSE), (8, WAREHOUSE)],
    );
    expect(
        |tx| tx.update(district(), |ytd: &mut DistrictYtd| ytd.amount -= CENT),
        &[(1, WAREHOUSE), (9, DISTRICT)],
    );
    expect(|tx| tx.remove::<WarehouseYtd>(warehouse), &[(1, WAREHOUSE), (8, WAREHOUSE)]);
}

#[test]
fn condition_2_sees_a_wrong_next_id_and_a_lost_last_new_order() {
    expect(|tx| tx.update(district(), |next: &mut NextOrder| next.id += 1), &[(2, DISTRICT)]);
    expect(|tx| tx.set(district(), &NextOrder { id: 0.into() }), &[(2, DISTRICT)]);

    let store = used_store();
    let last = district().order(row::<NextOrder>(&store, district()).id.get() - 1);
    with(&store, |tx| tx.remove::<NewOrder>(last));
    expect_in(&store, &[(2, DISTRICT), (5, &last.to_string()), (11, DISTRICT)]);
}

#[test]
fn conditions_3_5_and_11_see_a_delivered_order_that_is_new() {
    expect(
        |tx| tx.set(district().order(5), &NewOrder {}),
        &[(3, DISTRICT), (5, DELIVERED), (11, DISTRICT)],
    );
}

#[test]
fn conditions_4_and_6_see_lost_lines_and_a_wrong_count() {
    let (order, expected) = (district().order(59), [(4, DISTRICT), (6, WAITING)]);
    expect(|tx| tx.remove::<OrderLine>(order.line(2)), &expected);
    expect(|tx| (1..=15).try_for_each(|n| tx.remove::<OrderLine>(order.line(n))), &expected);
    expect(|tx| tx.update(order, |order: &mut Order| order.lines += 1), &expected);
}

#[test]
fn a_lost_order_is_named() {
    expect(
        |tx| tx.remove::<Order>(district().order(59)),
        &[(4, DISTRICT), (5, WAITING), (6, WAITING), (11, DISTRICT)],
    );
}

#[test]
fn condition_7_sees_a_date_too_few_or_too_many() {
    for (order, delivered, name) in [(5, Date::NULL, DELIVERED), (59, Date::now(), WAITING)] {
        let stamp = |line: &mut OrderLine| (line.delivered, line.amount) = (delivered, Money::ZERO);
        expect(
            |tx| tx.update(district().order(order).line(3), stamp),
            &[(7, &format!("{name}, line 3"))],
        );
    }
}

#[test]
fn conditions_8_9_and_10_see_a_lost_payment() {
    let key = HistoryKey { series: 13.into(), number: 8.into() };
    expect(|tx| tx.remove::<History>(key), &[(8, WAREHOUSE), (9, DISTRICT), (10, CUSTOMER)]);
}

#[test]
fn conditions_10_11_and_12_see_each_column_of_an_account() {
    let key = district().customer(9);
    let both = [(10, CUSTOMER), (12, CUSTOMER)];
    expect(|tx| tx.update(key, |row: &mut Account| row.balance += CENT), &both);
    expect(
        |tx| tx.update(key, |row: &mut Account| row.balance = Money::from_cents(i64::MAX)),
        &both,
    );
    expect(|tx| tx.update(key, |row: &mut Account| row.ytd_payment += CENT), &[(12, CUSTOMER)]);
    expect(|tx| tx.update(key, |row: &mut Account| row.deliveries += 1), &[(11, DISTRICT)]);
}

#[test]
fn rows_that_belong_to_nothing_are_named() {
    let (nowhere, store) = (WarehouseKey::new(4).district(1), used_store());
    let (history, order) = (rows::<History>(&store)[0].1, rows::<Order>(&store)[0].1);
    let key = HistoryKey { series: 999.into(), number: 1.into() };
    let stray = History { district: nowhere, customer: district().customer(0), ..history };
    with(&store, |tx| tx.set(key, &stray).and(tx.set(nowhere.order(1), &order)));
    let name = "history row 1 of series 999";
    expect_in(&store, &[(2, "warehouse 4, district 1, order 1"), (9, name), (10, name)]);
}

#[test]
fn all_breaches_are_counted_and_ten_are_named() {
    let store = used_store();
    for (key, _) in rows::<Account>(&store) {
        with(&store, |tx| tx.update(key, |row: &mut Account| row.ytd_payment += CENT));
    }
    let findings = check(&store, &Control::default()).unwrap();
    assert_eq!((findings.breaches(), findings.conditions()[11].examples.len()), (1800, 10));
    assert!(findings.to_string().ends_with("    and 1790 more\n"));
}
