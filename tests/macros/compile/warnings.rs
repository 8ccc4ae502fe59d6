#![deny(warnings)]

use txn::transactional;

struct Store;

impl Store {
    fn conn(&self, _: &txn::TxnRef) {}
}

struct Opaque;

impl From<txn::Error> for Opaque {
    fn from(_: txn::Error) -> Self {
        Self
    }
}

#[transactional(retries = 3)]
async fn blind(store: &Store) -> Result<(), Opaque> {
    store.conn(&txn::current()?);
    Ok(())
}

#[transactional(retries = 3)]
async fn one_line_and_no_loan() -> Result<(), Opaque> { Ok(()) }

fn main() {
    let _ = (blind(&Store), one_line_and_no_loan());
}
