//! What opening costs, and what it tells `tracing`.

use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use tercet::{Database, Index};
use tercet_device::sim::SimFileSystem;

use crate::rig::*;

#[test]
fn a_new_database_takes_a_few_mib_of_disk_whatever_its_budget() {
    let dir = TempDir::new().unwrap();
    let db = Database::builder().dram(16 << 30).open(&dir).unwrap();
    for &index in Index::ALL {
        db.table(index.name(), index).unwrap().put([0; 8], "value").unwrap();
    }
    let size: usize = files(dir.path()).values().map(Vec::len).sum();
    assert!(size as u64 <= 5 * MIB, "{size} bytes");
    assert!(db.stats().unwrap().dram.used <= MIB);
}

/// These are promises to every program, and a private field could break them unnoticed.
const _: () = {
    const fn shared<T: Send + Sync>() {}
    const fn handle<T: Clone + Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {
    }
    handle::<(Database, tercet::Table, tercet::typed::TypedTable<u64, String>)>();
    shared::<(tercet::Snapshot, tercet::Transaction, tercet::Iter<'_>, tercet::BulkLoad)>();
    shared::<(tercet::Builder, tercet::Error, tercet::typed::TypedIter<'_, u64, String>)>();
};

/// What a subscriber has printed.
#[derive(Clone, Default)]
struct Transcript(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn opening_recovery_checkpoints_and_upkeep_are_traced() {
    let transcript = Transcript::default();
    let writer = transcript.clone();
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_writer(move || writer.clone());
    // With only one subscriber, another test's thread could have an event switched off for all.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    tracing::subscriber::with_default(subscriber.finish(), || {
        let fs = SimFileSystem::new(1);
        let db = tiny(None).simulated(&fs, false).open("/db").unwrap();
        db.table("table", Index::BTree).unwrap().put("key", "value").unwrap();
        let db =
            tiny(Some(tercet::PmemMode::Auto)).simulated(&fs.kill(), false).open("/db").unwrap();
        db.compact().and_then(|()| db.backup("/backup")).and_then(|()| db.close()).unwrap();
    });
    let text = String::from_utf8(transcript.0.lock().unwrap().clone()).unwrap();
    for event in [
        "opened path=\"/db\"",
        "recovered commits=2",
        "checkpoint commit=2",
        "PMem has fallen back",
        "compacted",
        "backed up path=\"/backup\"",
        "closed",
    ] {
        assert!(text.contains(event), "no {event:?} in\n{text}");
    }
}
