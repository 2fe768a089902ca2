//! Transfers between accounts from several threads, while an auditor adds them up.
//!
//! `cargo run --release -p tercet --example transfers`

use tercet::typed::TypedTable;
use tercet::{Database, Durability, Index};

const ACCOUNTS: u32 = 100;
const OPENING_BALANCE: u64 = 1000;
const TRANSFERS_PER_THREAD: u32 = 5000;

type Accounts = TypedTable<u32, u64>;

#[derive(Debug, thiserror::Error)]
enum TransferError {
    #[error("the account has too little")]
    Overdrawn,
    #[error(transparent)]
    Database(#[from] tercet::Error),
}

/// Moves all of the money or none. If another thread gets in between, the closure runs again.
fn transfer(
    db: &Database,
    accounts: &Accounts,
    from: u32,
    to: u32,
    amount: u64,
) -> Result<(), TransferError> {
    db.try_transact(|tx| {
        let balance = |account| accounts.get_in(tx, &account).map(Option::unwrap_or_default);
        let rest = balance(from)?.checked_sub(amount).ok_or(TransferError::Overdrawn)?;
        accounts.put_in(tx, &from, &rest)?;
        Ok(accounts.put_in(tx, &to, &(balance(to)? + amount))?)
    })
}

fn make_transfers(db: &Database, accounts: &Accounts) -> tercet::Result<()> {
    let mut refused = 0;
    for _ in 0..TRANSFERS_PER_THREAD {
        let [from, to] = [(); 2].map(|()| fastrand::u32(..ACCOUNTS));
        match transfer(db, accounts, from, to, fastrand::u64(..200)) {
            Ok(()) => {}
            Err(TransferError::Overdrawn) => refused += 1,
            Err(TransferError::Database(error)) => return Err(error),
        }
    }
    println!("{TRANSFERS_PER_THREAD} transfers, of which {refused} were refused");
    Ok(())
}

/// An iterator shows one moment, so it never sees half of a transfer.
fn total(accounts: &Accounts) -> tercet::Result<u64> {
    accounts.iter().map(|row| row.map(|(_, balance)| balance)).sum()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Database::builder().durability(Durability::Buffered).open(dir.path())?;
    let accounts: Accounts = db.table("accounts", Index::BTree)?.typed();
    db.transact(|tx| {
        (0..ACCOUNTS).try_for_each(|account| accounts.put_in(tx, &account, &OPENING_BALANCE))
    })?;

    let expected = u64::from(ACCOUNTS) * OPENING_BALANCE;
    std::thread::scope(|scope| {
        let tellers = [(); 4].map(|()| scope.spawn(|| make_transfers(&db, &accounts)));
        while !tellers.iter().all(|teller| teller.is_finished()) {
            assert_eq!(total(&accounts)?, expected);
        }
        tellers
            .into_iter()
            .try_for_each(|teller| teller.join().unwrap_or(Err(tercet::Error::Panicked)))
    })?;
    assert_eq!(total(&accounts)?, expected);
    println!("the accounts still hold {expected}");
    Ok(())
}
