//! The messages that a node is answering, which a shutdown waits for.

use tokio::sync::watch;

/// How many there are.
#[derive(Default)]
pub(crate) struct Answering(watch::Sender<usize>);

/// Counts as one message, until it is dropped.
pub(super) struct Entered<'a>(&'a Answering);

impl Answering {
    pub(super) fn enter(&self) -> Entered<'_> {
        self.0.send_modify(|count| *count += 1);
        Entered(self)
    }

    /// Waits for a moment at which there are none.
    pub async fn idle(&self) {
        let _ = self.0.subscribe().wait_for(|count| *count == 0).await;
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.0.send_modify(|count| *count -= 1);
    }
}
