//! The types of columns: exact money, dates and text.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::time::{Duration, SystemTime};

use zerocopy::little_endian::{I64, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

layouts! {
    /// Sums wrap around, so that no stored value can cause a panic.
    #[derive(Default)]
    8 bytes: struct Money { cents: I64 }

    /// Microseconds since 1970.
    8 bytes: struct Date { micros: U64 }

    71 bytes: struct Address {
        pub street_1: Text<20>,
        pub street_2: Text<20>,
        pub city: Text<20>,
        pub state: Text<2>,
        pub zip: Text<9>,
    }
}

/// Up to `N` characters, then zeros. It always takes its full width.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Text<const N: usize>(pub [u8; N]);

impl Money {
    pub const ZERO: Self = Self::from_cents(0);

    #[inline]
    pub const fn from_cents(cents: i64) -> Self {
        Self { cents: I64::new(cents) }
    }

    #[inline]
    pub fn cents(self) -> i64 {
        self.cents.get()
    }

    #[inline]
    pub fn times(self, factor: u32) -> Self {
        Self::from_cents(self.cents().wrapping_mul(factor.into()))
    }
}

impl Add for Money {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self::from_cents(self.cents().wrapping_add(other.cents()))
    }
}

impl Sub for Money {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self::from_cents(self.cents().wrapping_sub(other.cents()))
    }
}

impl AddAssign for Money {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Money {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Money {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, cents) = (if self.cents() < 0 { "-" } else { "" }, self.cents().unsigned_abs());
        write!(f, "{sign}{}.{:02}", cents / 100, cents % 100)
    }
}

impl Date {
    pub const NULL: Self = Self { micros: U64::ZERO };

    /// Never null, whatever the system's clock says.
    pub fn now() -> Self {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self::NULL.after(since_1970.max(Duration::from_micros(1)))
    }

    #[inline]
    pub fn after(self, time: Duration) -> Self {
        Self { micros: self.micros + time.as_micros() as u64 }
    }
}

impl<const N: usize> Text<N> {
    /// The parts one after the other, as far as they fit.
    #[inline]
    pub fn join(parts: &[&[u8]]) -> Self {
        let (mut text, mut len) = ([0; N], 0);
        for part in parts {
            let taken = part.len().min(N - len);
            text[len..len + taken].copy_from_slice(&part[..taken]);
            len += taken;
        }
        Self(text)
    }

    #[inline]
    pub fn characters(&self) -> &[u8] {
        &self.0[..self.0.iter().position(|&byte| byte == 0).unwrap_or(N)]
    }

    #[inline]
    pub fn contains<const LEN: usize>(&self, word: &[u8; LEN]) -> bool {
        self.0.windows(LEN).any(|window| window == word)
    }
}
