//! Each transaction's effects and results, against what the rows before it say they must be.

use std::collections::BTreeSet;

use super::*;
use crate::fixture::{row, rows, small_store, with};
use crate::random::last_name;
use crate::schema::*;
use crate::typed::{WriteRows, transact};
use crate::{Control, MemoryStore, check};

fn home() -> DistrictKey {
    WarehouseKey::new(1).district(3)
}

fn stock_key(warehouse: u16, item: u32) -> StockKey {
    WarehouseKey::new(warehouse).stock(ItemKey::new(item))
}

/// An order of customer 7, from each line's supplier, item and quantity.
fn entry(lines: &[(u16, u32, u16)]) -> OrderEntry {
    let line = |&(supplier, item, quantity)| Line { stock: stock_key(supplier, item), quantity };
    let lines = lines.iter().map(line).collect();
    OrderEntry { customer: home().customer(7), lines, is_mistyped: false, date: Date::now() }
}

fn lines_of(store: &MemoryStore, order: OrderKey) -> Vec<OrderLine> {
    let lines = rows::<OrderLine>(store).into_iter();
    lines.filter(|(key, _)| key.order == order).map(|(_, line)| line).collect()
}

#[test]
fn a_new_order_takes_its_stock_line_by_line_and_totals_exactly() {
    let store = small_store(2);
    let data = Text::join(&[b"an ORIGINAL"]);
    with(&store, |tx| {
        tx.update(home().warehouse, |row: &mut Warehouse| row.tax.set(1000))?;
        tx.update(home(), |row: &mut District| row.tax.set(525))?;
        tx.update(home().customer(7), |row: &mut Customer| row.discount.set(2500))?;
        tx.update(ItemKey::new(5), |row: &mut Item| {
            (row.price, row.data) = (Money::from_cents(1999), data);
        })?;
        tx.update(stock_key(1, 5), |row: &mut Stock| {
            (row.quantity, row.data) = (20.into(), Text([b'x'; 50]));
        })?;
        tx.update(stock_key(2, 5), |row: &mut Stock| (row.quantity, row.data) = (14.into(), data))
    });
    let entry = entry(&[(1, 5, 10), (2, 5, 4), (1, 5, 1)]);
    let confirmation = with(&store, |tx| entry.execute(tx)).unwrap();
    // 15 x 19.99 x 0.75 x 1.1525 = 259.1828
    assert_eq!((confirmation.order, confirmation.total.cents()), (61, 25_918));
    assert_eq!(confirmation.brands, 0b010);

    let [local, remote] = [1, 2].map(|warehouse| row::<Stock>(&store, stock_key(warehouse, 5)));
    let counts = |s: Stock| (s.quantity.get(), s.ytd.get(), s.orders.get(), s.remote_orders.get());
    assert_eq!([counts(local), counts(remote)], [(100, 11, 2, 0), (10, 4, 1, 1)]);
    assert_eq!(row::<Order>(&store, home().order(61)).all_local, 0);
    let lines = lines_of(&store, home().order(61));
    assert!(lines.iter().map(|line| line.amount.cents()).eq([19_990, 7996, 1999]));
    assert_eq!(lines[1].district_info, remote.district_info[2]);
}

#[test]
fn a_mistyped_order_leaves_no_trace() {
    let store = small_store(1);
    let state = || (rows::<Stock>(&store), rows::<NextOrder>(&store), rows::<OrderLine>(&store));
    let before = state();
    let entry = OrderEntry { is_mistyped: true, ..entry(&[(1, 5, 1), (1, 2001, 1)]) };
    assert_eq!(transact(&store, &mut 0, |tx| entry.execute(tx)).unwrap(), None);
    assert!(state() == before);
}

#[test]
fn a_name_selects_the_middle_customer_by_first_name() {
    let store = small_store(1);
    let customers = rows::<Customer>(&store);
    for (district, last) in
        home().warehouse.districts().flat_map(|key| (0..20).map(move |n| (key, last_name(n))))
    {
        let mut matches: Vec<_> = customers
            .iter()
            .filter(|(key, c)| key.district == district && c.last == last)
            .collect();
        matches.sort_by_key(|(_, customer)| customer.first.characters());
        let found = with(&store, |tx| Choice::ByName(district, last).resolve(tx));
        assert_eq!(found, matches[matches.len().div_ceil(2) - 1].0);
    }
}

#[test]
fn a_payment_is_noted_only_in_the_data_of_a_customer_with_bad_credit() {
    let store = small_store(2);
    let (key, amount) = (WarehouseKey::new(2).district(9).customer(11), Money::from_cents(123_405));
    with(&store, |tx| tx.set(key, &CustomerData { text: Text([b'x'; 500]) }));
    let cases = [(Customer::GOOD_CREDIT, ""), (Customer::BAD_CREDIT, "11 9 2 3 1 1234.05|")];
    for (number, (credit, note)) in (0..).zip(cases) {
        with(&store, |tx| tx.update(key, |row: &mut Customer| row.credit = credit));
        let history = HistoryKey { series: 99.into(), number: number.into() };
        let customer = Choice::ById(key);
        let payment = Payment { district: home(), customer, amount, history, date: Date::now() };
        with(&store, |tx| payment.execute(tx));
        assert_eq!(row::<CustomerData>(&store, key).text.0, format!("{note:x<500}").as_bytes());

        let names =
            [row::<Warehouse>(&store, home().warehouse).name, row::<District>(&store, home()).name];
        let expected = [names[0].characters(), names[1].characters()].join(&b"    "[..]);
        assert_eq!(row::<History>(&store, history).data.characters(), expected);
    }
    let account = row::<Account>(&store, key);
    assert_eq!((account.balance.to_string(), account.payments.get()), ("-2478.10".into(), 3));
    assert!(check(&store, &Control::default()).unwrap().passed());
}

#[test]
fn the_status_is_that_of_the_customers_last_order() {
    let store = small_store(1);
    with(&store, |tx| entry(&[(1, 5, 1)]).execute(tx));
    with(&store, |tx| entry(&[(1, 6, 2), (1, 7, 3)]).execute(tx));
    let query = OrderStatus { customer: Choice::ById(home().customer(7)) };
    let status = with(&store, |tx| query.execute(tx));
    assert_eq!((status.key, status.lines.len()), (home().order(62), 2));
    assert_eq!(status.lines[..], lines_of(&store, status.key));
}

#[test]
fn a_delivery_takes_the_oldest_order_of_each_district_that_has_one() {
    let store = small_store(1);
    let deliver = |floors| {
        let delivery =
            Delivery { warehouse: home().warehouse, carrier: 4, floors, date: Date::now() };
        with(&store, |tx| delivery.execute(tx))
    };
    let mut floors = Floors::default();
    for id in 43..=60 {
        floors = deliver(if id % 2 == 0 { floors } else { Floors::default() });
        assert_eq!(floors, [id + 1; 10]);
        assert_eq!(row::<Order>(&store, home().order(id)).carrier, 4);
    }
    with(&store, |tx| entry(&[(1, 5, 1)]).execute(tx));
    assert_eq!(deliver(floors), [61, 61, 62, 61, 61, 61, 61, 61, 61, 61]);
    assert!(rows::<NewOrder>(&store).is_empty());
    assert!(check(&store, &Control::default()).unwrap().passed());
}

#[test]
fn the_stock_level_counts_distinct_items_of_the_last_twenty_orders_at_home() {
    let store = small_store(2);
    with(&store, |tx| entry(&[(2, 5, 1), (1, 6, 1), (1, 6, 1)]).execute(tx));
    let lines = (42..=61).flat_map(|id| lines_of(&store, home().order(id)));
    let items: BTreeSet<_> = lines.map(|line| line.item.id.get()).collect();
    for threshold in 10..=101 {
        let is_low = |&&item: &&u32| row::<Stock>(&store, stock_key(1, item)).quantity < threshold;
        let found = with(&store, |tx| StockLevel { district: home(), threshold }.execute(tx));
        assert_eq!(found as usize, items.iter().filter(is_low).count());
    }
}
