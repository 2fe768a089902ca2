//! Rows, without the columns that are in their keys. Where only some columns change, those come
//! first. Taxes and discounts are in ten-thousandths.

use std::mem::offset_of;
use std::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};

use super::{Address, CustomerKey, Date, DistrictKey, ItemKey, Money, Text, WarehouseKey};
use crate::scale::DISTRICTS;

/// The most lines in an order.
pub(crate) const MAX_LINES: usize = 15;

/// Marks the data of a tenth of the items and of the stock.
pub(crate) const ORIGINAL: &[u8; 8] = b"ORIGINAL";

layouts! {
    22 bytes: struct Manifest {
        /// Names the layouts of all tables.
        pub format: Text<8>,
        pub warehouses: U32,
        pub divisor: U32,
        /// NURand's C for the last names that were loaded.
        pub name_constant: u8,
        pub is_finished: u8,
        /// The first series of HISTORY keys that nobody has taken.
        pub next_series: U32,
    }

    83 bytes: struct Warehouse { pub tax: U16, pub name: Text<10>, pub address: Address }
    8 bytes: struct WarehouseYtd { pub amount: Money }

    83 bytes: struct District { pub tax: U16, pub name: Text<10>, pub address: Address }
    8 bytes: struct DistrictYtd { pub amount: Money }
    4 bytes: struct NextOrder { pub id: U32 }

    141 bytes: struct Customer {
        pub discount: U16,
        pub credit: Text<2>,
        pub last: Text<16>,
        pub first: Text<16>,
        pub middle: Text<2>,
        pub address: Address,
        pub phone: Text<16>,
        pub since: Date,
        pub credit_limit: Money,
    }
    24 bytes: struct Account {
        pub balance: Money,
        pub ytd_payment: Money,
        pub payments: U32,
        pub deliveries: U32,
    }
    500 bytes: struct CustomerData { pub text: Text<500> }
    0 bytes: struct CustomerByName {}

    50 bytes: struct History {
        pub customer: CustomerKey,
        /// Where the payment was made.
        pub district: DistrictKey,
        pub date: Date,
        pub amount: Money,
        pub data: Text<24>,
    }

    0 bytes: struct NewOrder {}
    17 bytes: struct Order {
        /// Zero for null.
        pub carrier: U16,
        pub customer: U32,
        pub entered: Date,
        pub lines: U16,
        pub all_local: u8,
    }
    0 bytes: struct OrderByCustomer {}
    48 bytes: struct OrderLine {
        pub delivered: Date,
        pub item: ItemKey,
        pub supplier: WarehouseKey,
        pub quantity: U16,
        pub amount: Money,
        pub district_info: Text<24>,
    }

    86 bytes: struct Item {
        pub price: Money,
        pub image: U32,
        pub name: Text<24>,
        pub data: Text<50>,
    }
    308 bytes: struct Stock {
        pub quantity: U16,
        pub ytd: U64,
        pub orders: U32,
        pub remote_orders: U32,
        pub data: Text<50>,
        pub district_info: [Text<24>; DISTRICTS as usize],
    }
}

impl Customer {
    pub const BAD_CREDIT: Text<2> = Text(*b"BC");
    pub const GOOD_CREDIT: Text<2> = Text(*b"GC");
}

impl Order {
    pub const CHANGING: Range<usize> = 0..offset_of!(Self, customer);

    pub fn is_delivered(&self) -> bool {
        self.carrier != 0
    }
}

impl OrderLine {
    pub const CHANGING: Range<usize> = 0..offset_of!(Self, item);

    pub fn is_delivered(&self) -> bool {
        self.delivered != Date::NULL
    }
}

impl Stock {
    pub const CHANGING: Range<usize> = 0..offset_of!(Self, data);
}

/// Adds one to a count, which wraps around.
#[inline]
pub(crate) fn increment(count: &mut U32) {
    count.set(count.get().wrapping_add(1));
}
