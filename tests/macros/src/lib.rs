//! Compiles only if the macros find `dtm-core` under the name that the manifest gives it.

#[derive(txn::rm::Participant)]
pub struct Manager;

#[txn::transactional(retries = 1)]
pub async fn id() -> Result<txn::TxnId, txn::Error> {
    Ok(txn::current()?.id())
}
