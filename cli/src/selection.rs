//! Which rows a scan gives, in `tercet scan` and in the shell.

use std::ops::Bound;

use tercet::{Iter, KeyRange};

#[derive(Default)]
pub struct Selection<'a> {
    pub from: Option<&'a [u8]>,
    /// Excluded.
    pub to: Option<&'a [u8]>,
    pub prefix: Option<&'a [u8]>,
    pub reverse: bool,
    pub limit: Option<u64>,
}

impl Selection<'_> {
    /// The keys that meet all the conditions; none if there is no condition.
    pub fn range(&self) -> Option<impl KeyRange + use<>> {
        self.from.or(self.to).or(self.prefix)?;
        let past_prefix = self.prefix.and_then(|prefix| match tercet::prefix_range(prefix).1 {
            Bound::Excluded(key) => Some(key),
            _ => None,
        });
        let lower = self.from.max(self.prefix).map(<[u8]>::to_vec);
        let upper = self.to.map(<[u8]>::to_vec).into_iter().chain(past_prefix).min();
        Some((
            lower.map_or(Bound::Unbounded, Bound::Included),
            upper.map_or(Bound::Unbounded, Bound::Excluded),
        ))
    }

    /// Lends `each` the rows of the [range](Self::range), in the direction and up to the limit.
    pub fn visit<E: From<tercet::Error>>(
        &self,
        mut rows: Iter<'_>,
        mut each: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        for _ in 0..self.limit.unwrap_or(u64::MAX) {
            let row = if self.reverse { rows.next_row_back() } else { rows.next_row() };
            let Some((key, value)) = row? else { break };
            each(key, value)?;
        }
        Ok(())
    }
}
