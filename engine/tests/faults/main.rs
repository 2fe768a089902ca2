//! What goes wrong for the users of a storage engine, with one module for each kind of fault. Crashes
//! have a test binary of their own.

#![allow(clippy::unwrap_used)]

mod child;
mod damage;
mod environment;
mod forged;
mod forgery;
mod full_disk;
mod hang;
mod locks;
mod memory;
mod resizing;
mod rig;
mod scans;
mod sizes;
mod space;
mod system;
