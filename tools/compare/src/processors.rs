//! Where the processors' time went during a measurement, which tells a disturbed one.

use std::fs;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// In percent of all processors' time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shares {
    /// What this process and its finished children used.
    pub own: f64,
    /// What the host of a virtual machine kept from it.
    pub stolen: f64,
}

/// The kernel's counts so far.
struct Ticks {
    all: u64,
    own: u64,
    stolen: u64,
}

impl Shares {
    pub fn during<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Self)> {
        let before = Ticks::now()?;
        Ok((work()?, Ticks::now()?.since(&before)))
    }
}

impl Ticks {
    fn now() -> Result<Self> {
        let (machine, process) =
            (fs::read_to_string("/proc/stat")?, fs::read_to_string("/proc/self/stat")?);
        Self::parse(&machine, &process).context("cannot read the processor times in /proc")
    }

    fn parse(machine: &str, process: &str) -> Option<Self> {
        let numbers = |text: &str, skip, take| {
            let words = text.split_whitespace().skip(skip).take(take);
            words.map(|word| word.parse().ok()).collect::<Option<Vec<u64>>>()
        };
        // The eighth is the stolen time. Those after it repeat parts of the first two.
        let machine = numbers(machine, 1, 8)?;
        // The four times are the twelfth to fifteenth field after the name, which may hold anything.
        let own = numbers(process.rsplit_once(')')?.1, 11, 4)?;
        Some(Self { all: machine.iter().sum(), own: own.iter().sum(), stolen: *machine.get(7)? })
    }

    fn since(&self, earlier: &Self) -> Shares {
        let all = self.all.saturating_sub(earlier.all).max(1) as f64;
        let percent =
            |now: u64, then| (1000.0 * now.saturating_sub(then) as f64 / all).round() / 10.0;
        Shares { own: percent(self.own, earlier.own), stolen: percent(self.stolen, earlier.stolen) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_are_of_the_time_between_two_readings() {
        let ticks = |machine, own| {
            Ticks::parse(machine, &format!("7 (a) b) R 1 7 7 0 -1 0 9 9 9 9 {own} 20 0")).unwrap()
        };
        let before = ticks("cpu  10 0 10 10 0 0 0 10 5 0\ncpu0 1", "1 1 0 0");
        let after = ticks("cpu  90 0 50 40 0 0 0 60 9 0\ncpu0 2", "71 21 4 6");
        assert_eq!(after.since(&before), Shares { own: 50.0, stolen: 25.0 });
    }
}
