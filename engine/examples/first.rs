//! A first program: a table, a transaction, a scan, and finding it all again.
//!
//! `cargo run -p tercet --example first`

use tercet::{Database, Index};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;

    let db = Database::open(dir.path())?;
    let users = db.table("users", Index::BTree)?;
    users.put("ada", "1815")?;
    db.transact(|tx| {
        tx.put(&users, "alan", "1912")?;
        tx.put(&users, "grace", "1906")
    })?;
    db.close()?;

    let users = Database::open(dir.path())?.open_table("users")?.typed::<String, String>();
    for row in users.range("a".."b") {
        let (name, born) = row?;
        println!("{name} was born in {born}");
    }
    assert_eq!(users.get("grace")?.as_deref(), Some("1906"));
    Ok(())
}
