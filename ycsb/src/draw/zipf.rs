//! Two generators of Zipf-distributed ranks, and a bijection that scatters ranks.
//!
//! Ranks count from 0, the most frequent, and are always below the number of items.

use fastrand::Rng;

/// The skew of all of YCSB's own Zipfian distributions.
const THETA: f64 = 0.99;

/// 1 / (1 − θ). It is a whole number, which turns a power into a few multiplications.
const ALPHA: i32 = 100;

/// The sum of i^−θ for i from 1 to `n`, in constant time.
fn zeta(n: u64) -> f64 {
    /// Riemann's ζ(θ), the constant of the Euler–Maclaurin expansion.
    const RIEMANN: f64 = -99.423_512_977_728;
    if n <= 32 {
        return (1..=n).map(|i| (i as f64).powf(-THETA)).sum();
    }
    let n = n as f64;
    RIEMANN + n.powf(-THETA) * (n / (1.0 - THETA) + 0.5 - THETA / (12.0 * n))
}

/// The approximation by Gray and others that YCSB uses: exact for the first two ranks only.
#[derive(Clone, Debug)]
pub(crate) struct YcsbZipf {
    items: u64,
    zeta_items: f64,
    zeta_two: f64,
    /// The numerator of η. As in YCSB, it stays what it was for the first number of items.
    spread: f64,
    eta: f64,
}

impl YcsbZipf {
    /// Treats no items as one.
    pub fn new(items: u64) -> Self {
        // With fewer than three items η is never used, and its formula breaks down.
        let spread = 1.0 - (2.0 / items.max(3) as f64).powf(1.0 - THETA);
        let mut zipf = Self { items: 0, zeta_items: 0.0, zeta_two: zeta(2), spread, eta: 0.0 };
        zipf.resize(items);
        zipf
    }

    /// The generator behind `requestdistribution=zipfian`, the same for every table size.
    pub fn for_scrambling() -> Self {
        Self::new(10_000_000_001)
    }

    #[inline]
    pub fn resize(&mut self, items: u64) {
        if items.max(1) != self.items {
            self.items = items.max(1);
            self.zeta_items = zeta(self.items);
            self.eta = self.spread / (1.0 - self.zeta_two / self.zeta_items);
        }
    }

    #[inline]
    pub fn draw(&self, rng: &mut Rng) -> u64 {
        let u = rng.f64();
        let mass = u * self.zeta_items;
        let tail = self.items as f64 * (self.eta * (u - 1.0) + 1.0).powi(ALPHA);
        let rank = if mass < self.zeta_two { u64::from(mass >= 1.0) } else { tail as u64 };
        rank.min(self.items - 1)
    }
}

/// An exact Zipf distribution of any skew from 0 up, by Hörmann and Derflinger's
/// rejection-inversion: invert the integral of x^−θ, round, and keep the draw if it falls within
/// the rounded rank's true mass. Nearly all draws are kept.
#[derive(Clone, Debug)]
pub(crate) struct ExactZipf {
    items: u64,
    theta: f64,
    /// The ends of the integral's range that draws come from.
    low: f64,
    high: f64,
    /// A draw at most this far below its rank is kept without computing the mass.
    squeeze: f64,
}

impl ExactZipf {
    /// `items` must be positive.
    pub fn new(items: u64, theta: f64) -> Self {
        let mut zipf = Self { items: 0, theta, low: 0.0, high: 0.0, squeeze: 0.0 };
        zipf.low = zipf.integral(1.5) - 1.0;
        zipf.squeeze = 2.0 - zipf.inverse(zipf.integral(2.5) - 2f64.powf(-theta));
        zipf.resize(items);
        zipf
    }

    #[inline]
    pub fn resize(&mut self, items: u64) {
        if items != self.items {
            self.items = items;
            self.high = self.integral(items as f64 + 0.5);
        }
    }

    #[inline]
    pub fn draw(&self, rng: &mut Rng) -> u64 {
        loop {
            let area = self.low + rng.f64() * (self.high - self.low);
            let x = self.inverse(area);
            let nearest = ((x + 0.5) as u64).clamp(1, self.items);
            let k = nearest as f64;
            if k - x <= self.squeeze || area >= self.integral(k + 0.5) - k.powf(-self.theta) {
                return nearest - 1;
            }
        }
    }

    /// The integral of t^−θ from 1 to `x`, in a form that stays accurate for θ near 1.
    fn integral(&self, x: f64) -> f64 {
        let rise = 1.0 - self.theta;
        if rise == 0.0 { x.ln() } else { (rise * x.ln()).exp_m1() / rise }
    }

    #[inline]
    fn inverse(&self, area: f64) -> f64 {
        let rise = 1.0 - self.theta;
        if rise == 0.0 { area.exp() } else { ((rise * area).max(-1.0).ln_1p() / rise).exp() }
    }
}

/// Maps `0..items` onto itself, one to one and in no visible order.
///
/// Each step is a bijection on the enclosing power of two; repeating them until the result is in
/// range gives one on the range, after two rounds at most on average.
#[inline]
pub(crate) fn scatter(rank: u64, items: u64) -> u64 {
    let mask = items.next_power_of_two() - 1;
    let shift = mask.count_ones() / 2 + 1;
    let mut x = rank;
    loop {
        for odd in [0x9E37_79B9_7F4A_7C15_u64, 0xBF58_476D_1CE4_E5B9, 0x94D0_49BB_1331_11EB] {
            x = x.wrapping_add(odd >> 32).wrapping_mul(odd) & mask;
            x ^= x >> shift;
        }
        if x < items {
            return x;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeta_equals_the_sum_it_stands_for() {
        let mut sum = 0.0;
        for n in 1..=100_000 {
            sum += (n as f64).powf(-THETA);
            assert!((zeta(n) - sum).abs() < 1e-7, "n = {n}");
        }
        assert!((zeta(10_000_000_000) - 26.469_028_201_783_02).abs() < 1e-8);
    }

    #[test]
    fn exact_zipf_gives_each_rank_its_mass_at_any_skew() {
        const DRAWS: usize = 200_000;
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        for theta in [0.0, 0.5, 0.99, 1.0, 1.0 + 1e-12, 1.5, 4.0, 20.0] {
            for items in [1, 2, 50] {
                let zipf = ExactZipf::new(items, theta);
                let mut counts = vec![0.0; items as usize];
                (0..DRAWS).for_each(|_| counts[zipf.draw(&mut rng) as usize] += 1.0);
                let total: f64 = (1..=items).map(|k| (k as f64).powf(-theta)).sum();
                for (count, k) in counts.into_iter().zip(1..) {
                    let expected = DRAWS as f64 * f64::from(k).powf(-theta) / total;
                    let allowed = 6.0 * expected.sqrt() + 6.0;
                    assert!((count - expected).abs() < allowed, "θ {theta}, rank {k} of {items}");
                }
            }
        }
    }

    #[test]
    fn scatter_is_one_to_one() {
        for items in (1..300).chain([4095, 4096, 4097, 100_000]) {
            let mut images: Vec<_> = (0..items).map(|rank| scatter(rank, items)).collect();
            images.sort_unstable();
            assert!(images.into_iter().eq(0..items), "{items} items");
        }
    }

    #[test]
    fn scatter_spreads_the_hottest_ranks_over_the_table() {
        let mut tenths = [0; 10];
        (0..10_000).for_each(|rank| tenths[scatter(rank, 10_000_000) as usize / 1_000_000] += 1);
        assert!(tenths.iter().all(|count| (850..1150).contains(count)), "{tenths:?}");
    }
}
