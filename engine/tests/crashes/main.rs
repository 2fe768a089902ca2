//! The crash simulator: random work on simulated media, ended by power cuts, kills and I/O faults.
//! After each, the database must match a model under the promise of each commit's durability, pass
//! `check`, and take more work. Commits of every size fail on the way, and the model is strict about
//! those: one that has failed without stopping the database has not happened.
//!
//! A *life* is one database, from its creation through many such endings. All its choices follow from
//! one seed; with a single client, so does everything that happens.

#![allow(clippy::unwrap_used)]

mod aimed;
mod client;
mod faults;
mod hard_commits;
mod inherited;
mod life;
mod model;
mod openings;
mod paced;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tercet_device::sim::SimFileSystem;

use crate::aimed::Aim;
use crate::life::{Coverage, Life};

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

/// Lives one life after another, on every core, until there have been this many crashes.
fn campaign(first_seed: u64, crashes: u64) -> Coverage {
    let (next_seed, coverage) = (AtomicU64::new(first_seed), Mutex::new(Coverage::default()));
    let failed = Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get().min(crashes as usize) {
            scope.spawn(|| {
                while coverage.lock().unwrap().crashes() < crashes
                    && failed.lock().unwrap().len() < crashes.min(5) as usize
                {
                    let seed = next_seed.fetch_add(1, Relaxed);
                    match catch_unwind(|| Life::new(seed, SimFileSystem::new(seed)).live()) {
                        Ok(lived) => coverage.lock().unwrap().add(lived),
                        Err(_) => failed.lock().unwrap().push(seed),
                    }
                }
            });
        }
    });
    let (failed, coverage) = (failed.into_inner().unwrap(), coverage.into_inner().unwrap());
    assert!(
        failed.is_empty(),
        "{coverage}these lives failed: {failed:?}; repeat one with SEED=N CRASHES=1"
    );
    coverage
}

#[test]
fn a_quick_campaign_loses_nothing() {
    let coverage = campaign(0, 600);
    for kind in [
        "power cut",
        "kill",
        "during creation",
        "during recovery",
        "during a checkpoint",
        "during an eviction",
        "opening on a full disk",
        "call failed by FullDisk, writing goes on",
        "call failed by Read, taken back",
    ] {
        assert!(coverage.count(kind) > 0, "no {kind} in {coverage}");
    }
}

#[test]
fn an_opening_can_be_cut_at_every_event() {
    openings::survive(&SimFileSystem::new(0), 2);
}

#[test]
fn a_copy_on_pmem_that_a_killed_process_made_can_become_a_home() {
    inherited::survive(&SimFileSystem::new(0));
}

#[test]
fn a_paced_commit_that_was_not_durable_stays_whole_through_a_cut_recovery() {
    paced::survive(&SimFileSystem::new(0));
}

#[test]
fn a_migration_and_an_eviction_from_pmem_can_be_cut() {
    let mut rng = fastrand::Rng::with_seed(0);
    for aim in [Aim::Migration, Aim::EvictionFromPmem] {
        assert!(aimed::survive(aim, 1, &mut rng) > 0);
    }
}

#[test]
#[ignore = "takes minutes; CRASHES and SEED set its length and start"]
fn a_long_campaign_loses_nothing() {
    let (seed, crashes) = (
        setting("SEED").unwrap_or_else(|| fastrand::u64(..1 << 40)),
        setting("CRASHES").unwrap_or(100_000),
    );
    println!("SEED={seed}");
    let coverage = campaign(seed, crashes);
    println!("{coverage}");
    assert!(coverage.crashes() >= crashes);
    for aim in [Aim::Migration, Aim::EvictionFromPmem] {
        let cuts =
            aimed::survive(aim, crashes as usize / 4000, &mut fastrand::Rng::with_seed(seed));
        println!("{cuts:>8} power cuts aimed at {aim:?}");
    }
}

/// Every flush, fence and sync that a run meets is made to do nothing, one at a time.
#[test]
#[ignore = "takes minutes; LIVES sets how long each omission is given to be caught"]
fn the_loss_of_any_barrier_is_caught() {
    let life = |seed, fs: &SimFileSystem| Life::new(seed, fs.clone()).without_emulation();
    let barriers_in = |seed| {
        let fs = SimFileSystem::new(seed);
        life(seed, &fs).live();
        fs.barriers()
    };
    let barriers: std::collections::BTreeSet<_> = (0..60).flat_map(barriers_in).collect();
    let only = std::env::var("BARRIER").unwrap_or_default();

    std::panic::set_hook(Box::new(|_| {}));
    let mut uncaught = Vec::new();
    for &(file, line) in
        barriers.iter().filter(|(file, line)| format!("{file}:{line}").contains(&only))
    {
        // The omission must be what makes the difference.
        let symptom_of = |seed, scenario: &dyn Fn(&SimFileSystem)| {
            let fs = SimFileSystem::new(seed);
            fs.omit((file, line));
            let panic = catch_unwind(AssertUnwindSafe(|| scenario(&fs))).err()?;
            catch_unwind(AssertUnwindSafe(|| scenario(&SimFileSystem::new(seed)))).ok()?;
            Some(
                panic
                    .downcast_ref::<String>()
                    .map_or(String::new(), |text| text.chars().take(130).collect()),
            )
        };
        let in_life = |seed| symptom_of(seed, &|fs| drop(life(seed, fs).live()));
        let in_openings = |seed| symptom_of(seed, &|fs| openings::survive(fs, 8));
        let in_lives = |mut seeds: std::ops::Range<u64>| seeds.find_map(in_life);
        match (symptom_of(0, &inherited::survive))
            .or_else(|| symptom_of(0, &paced::survive))
            .or_else(|| in_lives(0..60))
            .or_else(|| (0..8).find_map(in_openings))
            .or_else(|| in_lives(60..setting("LIVES").unwrap_or(1000)))
        {
            Some(symptom) => println!("{file}:{line} caught: {symptom}"),
            None => {
                println!("{file}:{line} NOT CAUGHT");
                uncaught.push((file, line));
            }
        }
    }
    drop(std::panic::take_hook());
    assert!(
        !barriers.is_empty() && uncaught.is_empty(),
        "{uncaught:?} are needless, or the simulator has a hole"
    );
}
