//! Whether a node has been unused for so long that it should leave its servers alone.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

pub(crate) struct Sleep {
    /// `None` if it never sleeps.
    after: Option<Duration>,
    last_use: watch::Sender<Instant>,
}

impl Sleep {
    pub fn new(after: Option<Duration>) -> Self {
        Self { after, last_use: watch::Sender::new(Instant::now()) }
    }

    pub fn note_use(&self) {
        if self.after.is_some() {
            self.last_use.send_replace(Instant::now());
        }
    }

    pub fn is_asleep(&self) -> bool {
        self.after.is_some_and(|after| self.last_use.borrow().elapsed() >= after)
    }

    /// Returns at once, unless it is asleep. Then it waits for the next use.
    pub fn awake(&self) -> impl Future<Output = ()> + use<> {
        let (mut uses, is_asleep) = (self.last_use.subscribe(), self.is_asleep());
        async move {
            if is_asleep && uses.changed().await.is_err() {
                std::future::pending().await
            }
        }
    }
}
