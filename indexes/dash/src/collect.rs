//! The table's side of collecting the payload log.

use tercet_bufmgr::{Attempt, Result, Step, retry};
use tercet_records::{Address, Content, Owner, Record};

use crate::{DashTable, batch, chain};

pub(crate) struct Collector<'a>(pub(crate) &'a DashTable);

impl Owner for Collector<'_> {
    /// No other record can come to equal it: its address is in the chunk that is being collected.
    type Sighting = Record;

    fn prefetch(&self, keys: &[&[u8]]) -> Result<()> {
        batch::run(self.0, keys, batch::Goal::Record)
    }

    fn sight(&self, key: &[u8], address: Address) -> Attempt<Option<Record>> {
        let key = self.0.hasher.key(key);
        let names_it = |record: Record| Ok((record.address() == Some(address)).then_some(record));
        chain::search(&self.0.segment_for(&key)?, &key, names_it)
    }

    fn repoint(&self, step: &Step<'_>, key: &[u8], old: Record, new: Address) -> Result<bool> {
        let (table, key) = (self.0, self.0.hasher.key(key));
        let new = Record::new(key.form, key.word, Content::Payload(new));
        let replaced = retry(|| table.replace(step, table.segment_for(&key)?, &key, &old, &new))?;
        if replaced { table.release(step, &old).map(|()| true) } else { Ok(false) }
    }
}
