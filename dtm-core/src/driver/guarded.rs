//! Running users' code so that a panic or a hang is an error.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;

use crate::BoxError;

pub(super) async fn guarded<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let caught = tokio::time::timeout(limit, AssertUnwindSafe(work).catch_unwind()).await;
    caught.map_err(|_| no_answer(limit))?.map_err(|panic| panicked(&*panic))?
}

pub(super) fn no_answer(limit: Duration) -> String {
    format!("it gave no answer within {limit:?}")
}

pub(super) fn panicked(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    format!("it panicked: {}", text.or(panic.downcast_ref().copied()).unwrap_or("no message"))
}
