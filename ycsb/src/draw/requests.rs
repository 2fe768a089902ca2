//! Which record an operation goes to.
//!
//! A draw is a *position*: the loaded records come first, and the run's own inserts follow in
//! order. It is always below the number of records that exist, which the caller passes in.

use fastrand::Rng;

use super::zipf::{ExactZipf, YcsbZipf, scatter};
use crate::key::fnv;

/// A request distribution. Each thread has a copy of its own, so that drawing shares nothing.
#[derive(Clone, Debug)]
pub(crate) enum Requests {
    Uniform {
        loaded: u64,
    },
    Hotspot {
        loaded: u64,
        hot: u64,
        hot_share: f64,
    },
    Sequential {
        loaded: u64,
        next: u64,
        stride: u64,
    },
    /// Ranks hashed into `span` positions, which leave room for inserts to come.
    Zipfian {
        zipf: YcsbZipf,
        span: u64,
    },
    ExactZipfian {
        zipf: ExactZipf,
        span: u64,
    },
    Latest(YcsbZipf),
    ExactLatest(ExactZipf),
    Exponential {
        mean_age: f64,
    },
}

impl Requests {
    pub fn hotspot(loaded: u64, data_share: f64, hot_share: f64) -> Self {
        match (loaded as f64 * data_share) as u64 {
            hot if hot == 0 || hot >= loaded => Self::Uniform { loaded },
            hot => Self::Hotspot { loaded, hot, hot_share },
        }
    }

    /// YCSB's scrambled Zipfian distribution or, given a `theta`, an exact one.
    pub fn zipfian(loaded: u64, expected_inserts: f64, theta: Option<f64>) -> Self {
        let span = loaded + (2.0 * expected_inserts) as u64;
        match theta {
            None => Self::Zipfian { zipf: YcsbZipf::for_scrambling(), span: span + 1 },
            Some(theta) => Self::ExactZipfian { zipf: ExactZipf::new(span, theta), span },
        }
    }

    pub fn latest(loaded: u64, theta: Option<f64>) -> Self {
        match theta {
            None => Self::Latest(YcsbZipf::new(loaded - 1)),
            Some(theta) => Self::ExactLatest(ExactZipf::new(loaded, theta)),
        }
    }

    /// `percentile` percent of the draws go to the newest `range` records.
    pub fn exponential(percentile: f64, range: f64) -> Self {
        Self::Exponential { mean_age: range / -(-percentile / 100.0).ln_1p() }
    }

    /// The copy for one of `threads`. Sequential threads interleave, and so cover what one shared
    /// counter would.
    pub fn for_thread(&self, thread: usize, threads: usize) -> Self {
        match *self {
            Self::Sequential { loaded, .. } => {
                Self::Sequential { loaded, next: thread as u64, stride: threads as u64 }
            }
            _ => self.clone(),
        }
    }

    /// A position below `existing`, which is at least the number of loaded records.
    #[inline]
    pub fn draw(&mut self, rng: &mut Rng, existing: u64) -> u64 {
        let newest = existing - 1;
        match self {
            Self::Uniform { loaded } => rng.u64(..*loaded),
            Self::Hotspot { loaded, hot, hot_share } => {
                let range = if rng.f64() < *hot_share { 0..*hot } else { *hot..*loaded };
                rng.u64(range)
            }
            Self::Sequential { loaded, next, stride } => {
                let position = *next % *loaded;
                *next = position + *stride;
                position
            }
            Self::Zipfian { zipf, span } => below(existing, || fnv(zipf.draw(rng)) % *span),
            Self::ExactZipfian { zipf, span } => below(existing, || scatter(zipf.draw(rng), *span)),
            Self::Latest(zipf) => {
                zipf.resize(newest);
                newest - zipf.draw(rng)
            }
            Self::ExactLatest(zipf) => {
                zipf.resize(existing);
                newest - zipf.draw(rng)
            }
            Self::Exponential { mean_age } => {
                newest - below(existing, || (-(1.0 - rng.f64()).ln() * *mean_age) as u64)
            }
        }
    }
}

/// Draws until the result is below `limit`. Where that is very unlikely, as with a tiny table and
/// room for a billion inserts, the last draw is folded into range instead.
#[inline]
fn below(limit: u64, mut draw: impl FnMut() -> u64) -> u64 {
    const ATTEMPTS: usize = 100;
    (0..ATTEMPTS).map(|_| draw()).find(|drawn| *drawn < limit).unwrap_or_else(|| draw() % limit)
}
