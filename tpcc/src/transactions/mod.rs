//! The five transactions. Each is a value that holds all its inputs, so that a retry repeats them,
//! and gives back what a terminal would display.

mod customer;
mod delivery;
mod new_order;
mod order_status;
mod payment;
mod stock_level;
#[cfg(test)]
mod tests;

pub(crate) use self::customer::Choice;
pub(crate) use self::delivery::{Delivery, Floors};
pub(crate) use self::new_order::{Line, OrderEntry};
pub(crate) use self::order_status::OrderStatus;
pub(crate) use self::payment::Payment;
pub(crate) use self::stock_level::StockLevel;

/// A type of transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Enters an order of 5 to 15 lines.
    NewOrder,
    /// Books a customer's payment.
    Payment,
    /// Reads a customer's last order.
    OrderStatus,
    /// Delivers the oldest order of each district of a warehouse.
    Delivery,
    /// Counts the recently sold items that are low in stock.
    StockLevel,
}

impl Kind {
    /// Every type.
    pub const ALL: [Self; 5] =
        [Self::NewOrder, Self::Payment, Self::OrderStatus, Self::Delivery, Self::StockLevel];

    /// The name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::NewOrder => "NEW-ORDER",
            Self::Payment => "PAYMENT",
            Self::OrderStatus => "ORDER-STATUS",
            Self::Delivery => "DELIVERY",
            Self::StockLevel => "STOCK-LEVEL",
        }
    }

    /// The type's share of the mix.
    pub(crate) fn percent(self) -> usize {
        match self {
            Self::NewOrder => 45,
            Self::Payment => 43,
            Self::OrderStatus | Self::Delivery | Self::StockLevel => 4,
        }
    }
}
