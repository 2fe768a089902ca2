//! Use from Tokio. Any call can wait for the disk, so calls run on the blocking pool.
//!
//! `cargo run -p tercet --example tokio`

use tercet::typed::TypedTable;
use tercet::{Database, Index};
use tokio::task::{JoinSet, spawn_blocking};

type Error = Box<dyn std::error::Error + Send + Sync>;

const PAGES: [&str; 4] = ["/", "/about", "/docs", "/news"];
const VISITS_PER_PAGE: u64 = 25;

/// Handles are cheap to clone, and each task takes its own.
#[derive(Clone)]
struct Visits {
    db: Database,
    counts: TypedTable<String, u64>,
}

impl Visits {
    /// Counts a visit, durably. Commits that wait at the same time share one sync.
    async fn count(self, page: &'static str) -> Result<u64, Error> {
        let add_one = move || {
            self.db.transact(|tx| {
                let count = self.counts.get_in(tx, page)?.unwrap_or(0) + 1;
                self.counts.put_in(tx, page, &count).map(|()| count)
            })
        };
        Ok(spawn_blocking(add_one).await??)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().to_owned();
    let visits = spawn_blocking(move || {
        let db = Database::open(path)?;
        db.table("visits", Index::BTree).map(|table| Visits { counts: table.typed(), db })
    })
    .await??;

    let requests = (0..VISITS_PER_PAGE).flat_map(|_| PAGES).map(|page| visits.clone().count(page));
    requests
        .collect::<JoinSet<_>>()
        .join_all()
        .await
        .into_iter()
        .try_for_each(|count| count.map(drop))?;

    // Closing takes a checkpoint, so it does not belong on the runtime's threads either.
    let counts = spawn_blocking(move || {
        let counts = visits.counts.iter().collect::<Result<Vec<_>, _>>()?;
        visits.db.close().map(|()| counts)
    })
    .await??;
    for (page, count) in counts {
        println!("{count} visits to {page}");
        assert_eq!(count, VISITS_PER_PAGE);
    }
    Ok(())
}
