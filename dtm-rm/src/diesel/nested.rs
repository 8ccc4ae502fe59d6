//! Diesel's own transaction, with a savepoint of dtm's for the other stores.

use std::ops::DerefMut;

use diesel::result::Error as DieselError;
use diesel_async::{AsyncConnection, TransactionManager};
use dtm_core::kit::library_savepoint;
use dtm_core::{AbortKind, AbortReason, FullText, Name, TxnRef};

use crate::sql::Failure;

/// Any async closure. It names the closure's future, so that a bound can say that this is `Send`.
pub trait Callback<T, R>:
    AsyncFnOnce(T) -> R + FnOnce(T) -> <Self as Callback<T, R>>::Future
{
    /// What calling it gives.
    type Future: Future<Output = R>;
}

impl<F, T, R, Called: Future<Output = R>> Callback<T, R> for F
where
    F: AsyncFnOnce(T) -> R + FnOnce(T) -> Called,
{
    type Future = Called;
}

/// `guard` is that of `store`.
#[expect(clippy::manual_async_fn, reason = "a caller cannot prove by itself that it is `Send`")]
pub(super) fn run<G, C, R, E, F>(
    guard: &mut G,
    txn: &TxnRef,
    store: Name,
    callback: F,
) -> impl Future<Output = Result<R, E>> + Send
where
    G: DerefMut<Target = C> + Send,
    C: AsyncConnection,
    for<'r> F: Callback<&'r mut G, Result<R, E>, Future: Send> + Send,
    R: Send,
    E: From<DieselError> + Send,
{
    async move {
        C::TransactionManager::begin_transaction(&mut **guard).await?;
        let work = async { callback(guard).await.map_err(Failure::Own) };
        let error = match library_savepoint(txn, Some(store), work).await {
            Ok(value) => {
                let kept = C::TransactionManager::commit_transaction(&mut **guard).await;
                // The other stores have kept their parts by now.
                if let Err(error) = &kept {
                    let reason = AbortReason::new(AbortKind::Vetoed).with_participant(store);
                    txn.doom(reason.with_source(error.full_text()));
                }
                return Ok(kept.map(|()| value)?);
            }
            Err(Failure::Own(error)) => error,
            Err(Failure::Savepoint(error)) => DieselError::QueryBuilderError(error.into()).into(),
        };
        match C::TransactionManager::rollback_transaction(&mut **guard).await {
            Ok(()) | Err(DieselError::BrokenTransactionManager) => Err(error),
            Err(failure) => Err(failure.into()),
        }
    }
}
