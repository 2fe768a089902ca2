//! Payment.

use std::io::Write;

use super::Choice;
use crate::Writer;
use crate::schema::*;
use crate::typed::{Fallible, ReadRows, WriteRows};

pub(crate) struct Payment {
    /// Where the payment is made.
    pub district: DistrictKey,
    pub customer: Choice,
    pub amount: Money,
    pub history: HistoryKey,
    pub date: Date,
}

impl Payment {
    pub fn is_remote(&self) -> bool {
        self.customer.district().warehouse != self.district.warehouse
    }

    pub fn execute<A: Writer>(&self, tx: &mut A) -> Fallible<(Customer, Account), A> {
        let Self { district, amount, date, .. } = *self;
        let names =
            [tx.row::<Warehouse>(district.warehouse)?.name, tx.row::<District>(district)?.name];
        let key = self.customer.resolve(tx)?;
        let customer: Customer = tx.row(key)?;
        let account = tx.update(key, |account: &mut Account| {
            account.balance -= amount;
            account.ytd_payment += amount;
            increment(&mut account.payments);
        })?;
        if customer.credit == Customer::BAD_CREDIT {
            let note = self.note(key);
            tx.update(key, |data: &mut CustomerData| {
                data.text = Text::join(&[note.characters(), &data.text.0]);
            })?;
        }
        let data = Text::join(&[names[0].characters(), b"    ", names[1].characters()]);
        tx.set(self.history, &History { customer: key, district, date, amount, data })?;

        // The contended rows come last, so that a store that locks them holds them briefly.
        tx.update(district, |ytd: &mut DistrictYtd| ytd.amount += amount)?;
        tx.update(district.warehouse, |ytd: &mut WarehouseYtd| ytd.amount += amount)?;
        Ok((customer, account))
    }

    /// What is put in front of the data of a customer with bad credit.
    fn note(&self, CustomerKey { district: home, id }: CustomerKey) -> Text<64> {
        let (Self { district, amount, .. }, mut note) = (self, [0; 64]);
        let (here, there) = (district.warehouse.id, home.warehouse.id);
        // The longest numbers that these types hold fit.
        let _ = write!(&mut note[..], "{id} {} {there} {} {here} {amount}|", home.id, district.id);
        Text(note)
    }
}
