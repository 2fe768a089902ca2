//! The specification's random values: NURand, names and strings.

use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::schema::{Address, Money, ORIGINAL, Text};

const ALPHANUMERIC: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
const LETTERS: &[u8] = ALPHANUMERIC.split_at(26).0;
const DIGITS: &[u8] = ALPHANUMERIC.split_at(52).1;

const SYLLABLES: [&str; 10] =
    ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];

/// One of many independent generators that a seed stands for.
pub(crate) fn stream(seed: u64, number: u32) -> Rng {
    Rng::with_seed(Rng::with_seed(Rng::with_seed(seed).u64(..) ^ u64::from(number)).u64(..))
}

/// NURand(`A`, 0, `count` − 1), with `constant` as its C.
#[derive(Clone, Copy)]
pub(crate) struct NuRand<const A: u32> {
    pub constant: u32,
    pub count: u32,
}

impl<const A: u32> NuRand<A> {
    pub fn new(rng: &mut Rng, count: u32) -> Self {
        Self { constant: rng.u32(0..=A), count }
    }

    /// NURand(`A`, `first`, `first` + `count` − 1).
    #[inline]
    pub fn draw(self, rng: &mut Rng, first: u32) -> u32 {
        ((rng.u32(0..=A) | rng.u32(first..first + self.count)) + self.constant) % self.count + first
    }
}

/// A run's C for last names, at a permitted distance from the load's.
pub(crate) fn name_constant_for_run(rng: &mut Rng, loaded: u8) -> u8 {
    loop {
        let constant = rng.u8(..);
        if matches!(constant.abs_diff(loaded), 65..=95 | 97..=111 | 113..=119) {
            return constant;
        }
    }
}

/// The last name with this number, which is below 1000.
#[inline]
pub(crate) fn last_name(number: u32) -> Text<16> {
    let digits = [number / 100, number / 10 % 10, number % 10];
    Text::join(&digits.map(|digit| SYLLABLES[digit as usize].as_bytes()))
}

pub(crate) trait Draw {
    fn percent(&mut self, percent: u32) -> bool;
    fn money(&mut self, cents: RangeInclusive<i64>) -> Money;
    /// From `min` to `N` characters of `alphabet`.
    fn string<const N: usize>(&mut self, min: usize, alphabet: &[u8]) -> Text<N>;

    fn text<const N: usize>(&mut self, min: usize) -> Text<N> {
        self.string(min, ALPHANUMERIC)
    }

    fn letters<const N: usize>(&mut self) -> Text<N> {
        self.string(N, LETTERS)
    }

    fn digits<const N: usize>(&mut self) -> Text<N> {
        self.string(N, DIGITS)
    }

    fn address(&mut self) -> Address {
        Address {
            street_1: self.text(10),
            street_2: self.text(10),
            city: self.text(10),
            state: self.letters(),
            zip: Text::join(&[&self.digits::<4>().0, b"11111"]),
        }
    }

    /// I_DATA or S_DATA.
    fn product_data(&mut self) -> Text<50>;
}

impl Draw for Rng {
    #[inline]
    fn percent(&mut self, percent: u32) -> bool {
        self.u32(..100) < percent
    }

    #[inline]
    fn money(&mut self, cents: RangeInclusive<i64>) -> Money {
        Money::from_cents(self.i64(cents))
    }

    #[inline]
    fn string<const N: usize>(&mut self, min: usize, alphabet: &[u8]) -> Text<N> {
        let mut text = [0; N];
        // Sixteen random bits for each character.
        for four in text[..self.usize(min..=N)].chunks_mut(4) {
            let mut bits = self.u64(..);
            for character in four {
                *character = alphabet[(usize::from(bits as u16) * alphabet.len()) >> 16];
                bits >>= 16;
            }
        }
        Text(text)
    }

    fn product_data(&mut self) -> Text<50> {
        let mut data = self.text(26);
        if self.percent(10) {
            let start = self.usize(..=data.characters().len() - ORIGINAL.len());
            data.0[start..][..ORIGINAL.len()].copy_from_slice(ORIGINAL);
        }
        data
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::seed;

    #[test]
    fn last_names_join_one_syllable_for_each_digit() {
        assert_eq!(last_name(371).characters(), b"PRICALLYOUGHT");
        assert_eq!(last_name(40).characters(), b"BARPRESBAR");
        assert_eq!(last_name(888).characters(), b"ATIONATIONATION");
    }

    #[test]
    fn a_runs_name_constant_keeps_its_distance_from_any_loads() {
        let mut rng = Rng::with_seed(seed());
        for loaded in (0..=u8::MAX).cycle().take(10_000) {
            let distance = name_constant_for_run(&mut rng, loaded).abs_diff(loaded);
            assert!((65..=119).contains(&distance) && distance != 96 && distance != 112);
        }
    }

    #[test]
    fn nurand_has_the_distribution_of_its_formula() {
        let mut expected = [0_u32; 3001];
        for (a, x) in (0..=1023).flat_map(|a| (1..=3000).map(move |x| (a, x))) {
            expected[((a | x) + 259) % 3000 + 1] += 1;
        }
        let (mut rng, mut found) = (Rng::with_seed(seed()), [0_u32; 3001]);
        let nurand = NuRand::<1023> { constant: 259, count: 3000 };
        (0..1024 * 3000).for_each(|_| found[nurand.draw(&mut rng, 1) as usize] += 1);
        assert_eq!(found[0], 0);
        for (found, expected) in found.into_iter().zip(expected) {
            assert!(found.abs_diff(expected) <= 7 * expected.isqrt() + 10, "{found} {expected}");
        }
    }
}
