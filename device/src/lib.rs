//! Files, mappings and barriers for Tercet, with simulated twins.
