//! What goes wrong for the users of a storage engine, with one module for each kind of fault. Crashes
//! have a test binary of their own.

#![allow(clippy::unwrap_used)]

mod backup;
mod bulk_load;
mod child;
mod compaction;
mod damage;
mod directory;
mod environment;
mod forged;
mod forgery;
mod full_disk;
mod hang;
mod host;
mod locks;
mod log;
mod making_room;
mod memory;
mod read_only;
mod resizing;
mod rig;
mod scans;
#[path = "../../../device/tests/device/seccomp.rs"]
mod seccomp;
mod sizes;
mod space;
mod system;
