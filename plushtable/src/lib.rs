//! The Plush leveled hash table on Tercet's pages.
