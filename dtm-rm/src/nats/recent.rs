//! An answer of the server's that seldom changes.

use std::time::Duration;

use dtm_core::BoxError;
use parking_lot::Mutex;
use tokio::time::Instant;

const FRESH: Duration = Duration::from_secs(1);

pub(super) struct Recent<T>(Mutex<(Instant, T)>);

impl<T: Clone> Recent<T> {
    pub fn new(answer: T) -> Self {
        Self(Mutex::new((Instant::now(), answer)))
    }

    /// The answer, from `fetch` if the last one is over a second old.
    pub async fn get(
        &self,
        fetch: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, BoxError> {
        let (fetched, answer) = self.0.lock().clone();
        if fetched.elapsed() < FRESH {
            return Ok(answer);
        }
        let answer = fetch.await?;
        *self.0.lock() = (Instant::now(), answer.clone());
        Ok(answer)
    }
}
