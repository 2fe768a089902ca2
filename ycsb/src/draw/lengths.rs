//! The lengths of fields and of scans.

use std::ops::RangeInclusive;

use fastrand::Rng;

use super::weighted::Weighted;
use super::zipf::YcsbZipf;

#[derive(Clone, Debug)]
pub(crate) enum Lengths {
    Constant(usize),
    Uniform(RangeInclusive<usize>),
    /// The shortest length is the most frequent.
    Zipfian(RangeInclusive<usize>, YcsbZipf),
    Histogram(Weighted<usize>),
}

impl Lengths {
    /// `range` must not be empty.
    pub fn zipfian(range: RangeInclusive<usize>) -> Self {
        let zipf = YcsbZipf::new((range.end() - range.start()) as u64 + 1);
        Self::Zipfian(range, zipf)
    }

    /// `None` if no length has a positive weight.
    pub fn histogram(weights: &[(usize, f64)]) -> Option<Self> {
        Weighted::new(weights).map(Self::Histogram)
    }

    #[inline]
    pub fn draw(&self, rng: &mut Rng) -> usize {
        match self {
            Self::Constant(len) => *len,
            Self::Uniform(range) => rng.usize(range.clone()),
            Self::Zipfian(range, zipf) => range.start() + zipf.draw(rng) as usize,
            Self::Histogram(lengths) => lengths.draw(rng),
        }
    }

    pub fn max(&self) -> usize {
        match self {
            Self::Constant(len) => *len,
            Self::Uniform(range) | Self::Zipfian(range, _) => *range.end(),
            Self::Histogram(lengths) => lengths.choices().max().unwrap_or_default(),
        }
    }
}
