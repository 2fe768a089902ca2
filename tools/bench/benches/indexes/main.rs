//! What each index costs in writes, reads, space and time, with another beside it.
//!
//! `cargo bench -p tercet-bench --bench indexes -- [INDEX | INDEX/SECTION]...`

mod dash;
mod plush;
mod rig;
mod sptree;
mod walsh;

use crate::rig::{Result, Section};

const INDEXES: [(&str, &[Section]); 4] = [
    ("plush", plush::SECTIONS),
    ("dash", dash::SECTIONS),
    ("walsh", walsh::SECTIONS),
    ("sptree", sptree::SECTIONS),
];

fn main() -> Result {
    let chosen: Vec<_> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (index, sections) in INDEXES {
        for (section, run) in sections {
            let name = format!("{index}/{section}");
            if chosen.is_empty() || chosen.iter().any(|chosen| *chosen == index || *chosen == name)
            {
                print!("{name}: ");
                run()?;
            }
        }
    }
    Ok(())
}
