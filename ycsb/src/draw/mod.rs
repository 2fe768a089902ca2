//! The random choices of a workload: which operation, on which record, of what length.
//!
//! Every distribution takes constant time and space to set up, whatever the number of records,
//! and a bounded expected time to draw from.

mod lengths;
mod mix;
mod requests;
mod weighted;
mod zipf;

pub(crate) use lengths::Lengths;
pub(crate) use mix::{Action, Mix};
pub(crate) use requests::Requests;
