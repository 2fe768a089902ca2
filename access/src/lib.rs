//! The contract that Tercet's indexes implement, and what they share.
