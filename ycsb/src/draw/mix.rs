//! The operations of the run phase and their proportions.

use fastrand::Rng;

use super::weighted::Weighted;

/// What one operation of a workload does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Read,
    /// A read of a key that no record has.
    Miss,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
    Delete,
}

#[derive(Clone, Debug)]
pub(crate) struct Mix {
    actions: Weighted<Action>,
    insert_share: f64,
}

impl Mix {
    /// `None` if no weight is positive.
    pub fn new(weights: &[(Action, f64)]) -> Option<Self> {
        let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
        let inserts = weights.iter().find(|(action, _)| *action == Action::Insert);
        let insert_share = inserts.map_or(0.0, |(_, weight)| weight / total);
        Some(Self { actions: Weighted::new(weights)?, insert_share })
    }

    #[inline]
    pub fn draw(&self, rng: &mut Rng) -> Action {
        self.actions.draw(rng)
    }

    pub fn has(&self, action: Action) -> bool {
        self.actions.choices().any(|choice| choice == action)
    }

    pub fn only_inserts(&self) -> bool {
        self.actions.choices().all(|choice| choice == Action::Insert)
    }

    /// The share of operations that insert, from 0 to 1.
    pub fn insert_share(&self) -> f64 {
        self.insert_share
    }
}
