//! A workload derived from TPC-C, for any transactional key-value store. It is not compliant with
//! the specification, and its figures are not comparable with published TPC-C results.
//!
//! Implement [`Store`], then [`load`], [`run`] and [`check`] it. The three share nothing but the
//! store, so each can be a process of its own.
//!
//! ```
//! use tercet_tpcc::{Control, Kind, MemoryStore, Scale, Until, Workers, check, load, run};
//!
//! let (store, control) = (MemoryStore::default(), Control::default());
//! load(&store, Scale::new(1)?.reduced(100)?, Workers::new(2)?, &control)?;
//!
//! let report = run(&store, Until::Transactions(1000), Workers::new(2)?, &control)?;
//! assert_eq!(report.of(Kind::NewOrder).completed(), 450);
//! println!("{report}");
//!
//! assert!(check(&store, &control)?.passed());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod check;
mod control;
mod error;
#[cfg(test)]
mod fixture;
mod load;
mod manifest;
mod memory;
mod random;
mod run;
mod scale;
mod schema;
mod store;
mod transactions;
mod typed;
mod workers;

pub use check::{Condition, Findings, check};
pub use control::Control;
pub use error::{Error, OutOfRange};
pub use load::{Loaded, load};
pub use manifest::stored_scale;
pub use memory::MemoryStore;
pub use run::{Measurement, Rates, Report, Until, run};
pub use scale::Scale;
pub use schema::Table;
pub use store::{Direction, Reader, Scan, Store, Verdict, Writer};
pub use transactions::Kind;
pub use workers::Workers;
