//! How Payment and Order-Status find their customer.

use smallvec::SmallVec;

use crate::Reader;
use crate::schema::{CustomerByName, CustomerKey, DistrictKey, Text};
use crate::typed::{Fallible, ReadRows, missing};

/// Three customers share a name on average, and some dozens share the most common ones.
const USUAL_NAMESAKES: usize = 16;

#[derive(Clone, Copy)]
pub(crate) enum Choice {
    ById(CustomerKey),
    /// The middle one, by first name, of those with this last name.
    ByName(DistrictKey, Text<16>),
}

impl Choice {
    pub fn is_by_name(self) -> bool {
        matches!(self, Self::ByName(..))
    }

    pub fn district(self) -> DistrictKey {
        match self {
            Self::ById(CustomerKey { district, .. }) | Self::ByName(district, _) => district,
        }
    }

    pub(super) fn resolve<A: Reader>(self, reader: &A) -> Fallible<CustomerKey, A> {
        let (district, keys) = match self {
            Self::ById(key) => return Ok(key),
            Self::ByName(district, last) => (district, district.namesakes(last)),
        };
        let mut ids = SmallVec::<[u32; 256]>::new();
        reader.within(keys.clone(), USUAL_NAMESAKES, |key, CustomerByName {}| {
            ids.push(key.customer.get());
            Ok(())
        })?;
        let middle = ids.get(ids.len().saturating_sub(1) / 2);
        middle
            .map(|&id| district.customer(id))
            .ok_or_else(|| missing::<CustomerByName, _>(*keys.start()))
    }
}
