//! Keys. Their numbers are big-endian, so that they sort as their bytes do. Ids start at 1.

use std::fmt;
use std::ops::RangeInclusive;

use zerocopy::big_endian::{U16, U32, U64};

use super::Text;
use crate::scale::DISTRICTS;

layouts! {
    1 bytes: struct ManifestKey { zero: u8 }
    2 bytes: struct WarehouseKey { pub id: U16 }
    3 bytes: struct DistrictKey { pub warehouse: WarehouseKey, pub id: u8 }
    7 bytes: struct CustomerKey { pub district: DistrictKey, pub id: U32 }
    7 bytes: struct OrderKey { pub district: DistrictKey, pub id: U32 }
    8 bytes: struct LineKey { pub order: OrderKey, pub number: u8 }
    4 bytes: struct ItemKey { pub id: U32 }
    6 bytes: struct StockKey { pub warehouse: WarehouseKey, pub item: ItemKey }
    11 bytes: struct CustomerOrderKey { pub customer: CustomerKey, pub order: U32 }

    39 bytes: struct NameKey {
        pub district: DistrictKey,
        pub last: Text<16>,
        pub first: Text<16>,
        pub customer: U32,
    }

    /// HISTORY has no key of its own. Each thread of each run numbers its rows in a series that no
    /// other uses, so that they share no counter.
    12 bytes: struct HistoryKey { pub series: U32, pub number: U64 }
}

impl ManifestKey {
    pub const ONLY: Self = Self { zero: 0 };
}

impl WarehouseKey {
    #[inline]
    pub fn new(id: u16) -> Self {
        Self { id: id.into() }
    }

    #[inline]
    pub fn district(self, id: u8) -> DistrictKey {
        DistrictKey { warehouse: self, id }
    }

    pub fn districts(self) -> impl Iterator<Item = DistrictKey> {
        (1..=DISTRICTS).map(move |id| self.district(id))
    }

    #[inline]
    pub fn stock(self, item: ItemKey) -> StockKey {
        StockKey { warehouse: self, item }
    }
}

impl DistrictKey {
    /// The district at this position among those of all warehouses, from 0.
    #[inline]
    pub fn at(position: u32) -> Self {
        let per_warehouse = u32::from(DISTRICTS);
        WarehouseKey::new((position / per_warehouse) as u16 + 1)
            .district((position % per_warehouse) as u8 + 1)
    }

    /// The inverse of [`at`](Self::at), for a key whose ids are possible.
    pub fn position(self) -> Option<u32> {
        let before = u32::from(self.warehouse.id.get().checked_sub(1)?) * u32::from(DISTRICTS);
        (1..=DISTRICTS).contains(&self.id).then(|| before + u32::from(self.id) - 1)
    }

    #[inline]
    pub fn customer(self, id: u32) -> CustomerKey {
        CustomerKey { district: self, id: id.into() }
    }

    #[inline]
    pub fn order(self, id: u32) -> OrderKey {
        OrderKey { district: self, id: id.into() }
    }

    /// The keys of all lines of these orders.
    #[inline]
    pub fn lines(self, orders: RangeInclusive<u32>) -> RangeInclusive<LineKey> {
        self.order(*orders.start()).line(0)..=self.order(*orders.end()).line(u8::MAX)
    }

    /// The keys of all customers with this last name.
    #[inline]
    pub fn namesakes(self, last: Text<16>) -> RangeInclusive<NameKey> {
        let key = |fill| NameKey {
            district: self,
            last,
            first: Text([fill; 16]),
            customer: [fill; 4].into(),
        };
        key(0)..=key(u8::MAX)
    }
}

impl CustomerKey {
    #[inline]
    pub fn order(self, id: u32) -> CustomerOrderKey {
        CustomerOrderKey { customer: self, order: id.into() }
    }
}

impl OrderKey {
    #[inline]
    pub fn line(self, number: u8) -> LineKey {
        LineKey { order: self, number }
    }

    #[inline]
    pub fn lines(self) -> RangeInclusive<LineKey> {
        self.line(0)..=self.line(u8::MAX)
    }
}

impl ItemKey {
    #[inline]
    pub fn new(id: u32) -> Self {
        Self { id: id.into() }
    }
}

macro_rules! in_words {
    ($key:ident; $($type:ty => ($($words:tt)*),)*) => {$(
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let $key = self;
                write!(f, $($words)*)
            }
        }
    )*};
}

in_words! {
    key;
    ManifestKey => ("key {}", key.zero),
    WarehouseKey => ("warehouse {}", key.id),
    DistrictKey => ("{}, district {}", key.warehouse, key.id),
    CustomerKey => ("{}, customer {}", key.district, key.id),
    OrderKey => ("{}, order {}", key.district, key.id),
    LineKey => ("{}, line {}", key.order, key.number),
    ItemKey => ("item {}", key.id),
    StockKey => ("{}, {}", key.warehouse, key.item),
    CustomerOrderKey => ("{}, order {}", key.customer, key.order),
    NameKey => ("{}, name {}", key.district, key.last.characters().escape_ascii()),
    HistoryKey => ("history row {} of series {}", key.number, key.series),
}
