//! How many rows of each kind a load makes.

use crate::OutOfRange;

/// The districts of a warehouse.
pub(crate) const DISTRICTS: u8 = 10;

/// The size of a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scale {
    pub(crate) warehouses: u16,
    pub(crate) divisor: u32,
}

impl Scale {
    /// The most warehouses.
    pub const MAX_WAREHOUSES: u32 = 30_000;

    /// This many warehouses, at full cardinality.
    ///
    /// # Errors
    /// If that is none, or more than [`MAX_WAREHOUSES`](Self::MAX_WAREHOUSES).
    pub fn new(warehouses: u32) -> Result<Self, OutOfRange> {
        OutOfRange::check("the number of warehouses", warehouses, Self::MAX_WAREHOUSES)?;
        Ok(Self { warehouses: warehouses as u16, divisor: 1 })
    }

    /// For tests and sweeps: the numbers of items, customers and orders are divided by `divisor`.
    ///
    /// # Errors
    /// If it is not from 1 to 100.
    pub fn reduced(self, divisor: u32) -> Result<Self, OutOfRange> {
        Ok(Self { divisor: OutOfRange::check("the divisor", divisor, 100)?, ..self })
    }

    /// The number of warehouses.
    pub fn warehouses(self) -> u32 {
        self.warehouses.into()
    }

    /// The number of districts in all warehouses.
    pub fn districts(self) -> u32 {
        self.warehouses() * u32::from(DISTRICTS)
    }

    pub(crate) fn items(self) -> u32 {
        100_000 / self.divisor
    }

    /// The customers of a district. Each begins with one order.
    pub(crate) fn customers(self) -> u32 {
        3000 / self.divisor
    }

    /// The orders of a district that are loaded as delivered.
    pub(crate) fn delivered(self) -> u32 {
        2100 / self.divisor
    }

    /// The last names in use. Every district has each of them.
    pub(crate) fn last_names(self) -> u32 {
        1000 / self.divisor
    }
}
