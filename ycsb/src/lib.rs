//! YCSB's core workload, for any key-value store.
//!
//! Gather [`Properties`], turn them into a [`Workload`], and [`execute`](Workload::execute) its
//! phases on a [`Store`]. Each phase returns a [`Report`], which displays in YCSB's text format.
//!
//! ```
//! use tercet_ycsb::{Control, MemoryStore, Operation, Phase, Properties, Workload};
//!
//! let mut properties = Properties::new();
//! properties.set_default("recordcount", "1000");
//! properties.set_default("operationcount", "5000");
//! properties.add_workload("c")?;
//! properties.set_pair("threadcount=2")?;
//! let workload = Workload::new(&properties)?;
//!
//! let (store, control) = (MemoryStore::default(), Control::new());
//! workload.execute(Phase::Load, &store, &control)?;
//! let report = workload.execute(Phase::Run, &store, &control)?;
//!
//! assert_eq!(report.failed(), 0);
//! assert_eq!(report.measurement(Operation::Read).map(|read| read.latency().count()), Some(5000));
//! println!("{report}");
//! # Ok::<(), tercet_ycsb::Error>(())
//! ```

#![forbid(unsafe_code)]

mod draw;
mod error;
mod key;
mod memory;
mod properties;
mod record;
mod report;
mod runner;
mod store;
mod workload;

pub use error::{Error, Origin, Warning};
pub use memory::MemoryStore;
pub use properties::Properties;
pub use report::{Latency, Measurement, Operation, Report, ReturnCode, Status};
pub use runner::{Control, Phase, Progress};
pub use store::{Capabilities, Client, Get, Part, Put, Store};
pub use workload::Workload;
