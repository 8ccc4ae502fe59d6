//! What a broker has said of its subjects, topics or routes. Callers share each question.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::{BoxError, FullText};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// It keeps those that were used last.
const MOST: NonZeroUsize = NonZeroUsize::new(10_000).expect("it is not 0");
/// While other transactions are publishing, a check that is this fresh serves again.
const FRESH_CHECK: Duration = Duration::from_millis(100);

pub(crate) struct Answers<V>(Mutex<LruCache<String, Arc<Slot<V>>>>);

struct Slot<V> {
    /// With the time at which it was asked for.
    answer: Mutex<Option<(Instant, V)>>,
    /// Held while asking. It has the end and the cause of the latest failure.
    asking: tokio::sync::Mutex<Option<(Instant, String)>>,
}

impl<V: Clone> Answers<V> {
    /// The latest answer about `name`, however old.
    pub fn latest(&self, name: &str) -> Option<V> {
        Some(self.0.lock().get(name)?.answer.lock().as_ref()?.1.clone())
    }

    /// An answer about `name` that was asked for at `since` or later. One caller at a time asks.
    pub async fn since<F>(
        &self,
        name: &str,
        since: Instant,
        ask: impl FnOnce() -> F,
    ) -> Result<V, BoxError>
    where
        F: Future<Output = Result<V, BoxError>>,
    {
        let new = || Arc::new(Slot { answer: None.into(), asking: None.into() });
        let slot = self.0.lock().get_or_insert_ref(name, new).clone();
        let fresh = || Some(slot.answer.lock().as_ref().filter(|it| it.0 >= since)?.1.clone());
        if let Some(answer) = fresh() {
            return Ok(answer);
        }
        let (came, mut failure) = (Instant::now(), slot.asking.lock().await);
        if let Some(answer) = fresh() {
            return Ok(answer);
        } else if let Some((_, why)) = failure.as_ref().filter(|(ended, _)| *ended > came) {
            return Err(why.clone().into());
        }
        let (asked, answer) = (Instant::now(), Box::pin(ask()).await);
        match &answer {
            Ok(answer) => *slot.answer.lock() = Some((asked, answer.clone())),
            Err(error) => *failure = Some((Instant::now(), error.full_text())),
        }
        answer
    }

    /// Drops an answer that a failure has put in doubt.
    pub fn forget(&self, name: &str) {
        self.0.lock().peek(name).inspect(|slot| *slot.answer.lock() = None);
    }
}

impl<V> Default for Answers<V> {
    fn default() -> Self {
        let mut slots = LruCache::unbounded();
        slots.resize(MOST);
        Self(slots.into())
    }
}

pub(crate) fn ago(time: Duration) -> Instant {
    Instant::now().checked_sub(time).unwrap_or_else(Instant::now)
}

/// Since when answers serve for a check that starts now.
pub(crate) fn fresh_for_check(is_busy: bool) -> Instant {
    ago(if is_busy { FRESH_CHECK } else { Duration::ZERO })
}
