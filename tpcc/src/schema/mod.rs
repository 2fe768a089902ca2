//! The tables, and the byte layouts of their keys and rows.
//!
//! WAREHOUSE, DISTRICT and CUSTOMER are split by column, so that two transactions touch the same key
//! only if they touch the same column.

/// Declares types whose bytes are stored as they are, and checks their sizes.
macro_rules! layouts {
    ($($(#[$meta:meta])* $size:literal bytes: struct $name:ident $fields:tt)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[repr(C)]
        pub(crate) struct $name $fields

        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

mod columns;
mod keys;
mod rows;

use std::fmt;

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) use self::columns::*;
pub(crate) use self::keys::*;
pub(crate) use self::rows::*;

/// The value of a row in one table.
pub(crate) trait Row: FromBytes + IntoBytes + Immutable + Copy {
    const TABLE: Table;
    type Key: FromBytes + IntoBytes + Immutable + Copy + fmt::Display;
}

/// Declares each table: its row type, key type and name.
macro_rules! tables {
    ($($(#[$meta:meta])* $row:ident by $key:ident in $name:literal,)*) => {
        /// A table of the store. All keys in one table have one length, and so have all values.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Table {
            $($(#[$meta])* $row,)*
        }

        impl Table {
            /// Every table.
            pub const ALL: &[Self] = &[$(Self::$row),*];

            /// The table's name in a store.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$row => concat!("tpcc_", $name),)*
                }
            }

            /// The length of the table's keys.
            pub fn key_len(self) -> usize {
                match self {
                    $(Self::$row => size_of::<$key>(),)*
                }
            }
        }

        $(impl Row for $row {
            const TABLE: Table = Table::$row;
            type Key = $key;
        })*
    };
}

tables! {
    /// One row that says what was loaded.
    Manifest by ManifestKey in "manifest",
    /// WAREHOUSE, but for W_YTD.
    Warehouse by WarehouseKey in "warehouse",
    /// W_YTD.
    WarehouseYtd by WarehouseKey in "warehouse_ytd",
    /// DISTRICT, but for D_YTD and D_NEXT_O_ID.
    District by DistrictKey in "district",
    /// D_YTD.
    DistrictYtd by DistrictKey in "district_ytd",
    /// D_NEXT_O_ID.
    NextOrder by DistrictKey in "district_next_order",
    /// The columns of CUSTOMER that never change.
    Customer by CustomerKey in "customer",
    /// C_BALANCE, C_YTD_PAYMENT and the two counts.
    Account by CustomerKey in "customer_account",
    /// C_DATA.
    CustomerData by CustomerKey in "customer_data",
    /// The index of CUSTOMER by last and first name.
    CustomerByName by NameKey in "customer_by_name",
    /// HISTORY.
    History by HistoryKey in "history",
    /// NEW-ORDER.
    NewOrder by OrderKey in "new_order",
    /// ORDER.
    Order by OrderKey in "order",
    /// The index of ORDER by customer.
    OrderByCustomer by CustomerOrderKey in "order_by_customer",
    /// ORDER-LINE.
    OrderLine by LineKey in "order_line",
    /// ITEM.
    Item by ItemKey in "item",
    /// STOCK.
    Stock by StockKey in "stock",
}

impl Table {
    /// The table's place in [`ALL`](Self::ALL).
    #[inline]
    pub fn position(self) -> usize {
        self as usize
    }

    /// Whether the workload [scans ranges](crate::Reader::scan) of it. Any other can be a hash table.
    pub fn is_ordered(self) -> bool {
        matches!(
            self,
            Self::CustomerByName | Self::NewOrder | Self::OrderByCustomer | Self::OrderLine
        )
    }

    /// Whether only the load writes it. A read-write transaction reads a row of any other table in
    /// order to change it, so a store that locks rows should lock those exclusively at once.
    pub fn is_constant(self) -> bool {
        matches!(
            self,
            Self::Warehouse | Self::District | Self::Customer | Self::CustomerByName | Self::Item
        )
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
