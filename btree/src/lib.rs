//! Tercet's B+-tree.
