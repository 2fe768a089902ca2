//! The buffer manager against a model of its pages, on the simulated file system.

#![allow(clippy::unwrap_used)]

mod crashes;
mod files;
mod races;
mod rig;
mod techniques;
