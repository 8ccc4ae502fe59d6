//! Keeping rdkafka's blocking calls off the runtime.
//!
//! They get threads of their own and not tokio's, since a runtime that shuts down waits for those.

use std::ops::Deref;

use dtm_core::BoxError;
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use tokio::sync::oneshot;

/// Runs `work` to its end, even if this future is dropped.
pub(super) async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, BoxError> + Send + 'static,
) -> Result<T, BoxError> {
    let (sender, result) = oneshot::channel();
    std::thread::Builder::new().name("dtm-kafka".into()).spawn(|| sender.send(work()))?;
    result.await.map_err(|_| "its client panicked")?
}

/// A client whose `Drop`, which waits for its threads, runs on a thread of its own.
pub(super) struct Detached<C: Send + 'static>(Option<C>);

impl<C: Send + 'static> Detached<C> {
    pub fn new(client: C) -> Self {
        Self(Some(client))
    }
}

impl<C: Send + 'static> Deref for Detached<C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.0.as_ref().expect("only `drop` takes the client")
    }
}

impl<C: Send + 'static> Drop for Detached<C> {
    fn drop(&mut self) {
        let client = self.0.take();
        let _ = std::thread::Builder::new().name("dtm-kafka".into()).spawn(|| drop(client));
    }
}

/// The user's settings, with what every client of the store needs.
pub(super) fn base_settings(settings: &ClientConfig) -> ClientConfig {
    let mut settings = settings.clone();
    settings.remove("transactional.id");
    unless_set(&mut settings, "reconnect.backoff.max.ms", "1000");
    unless_set(&mut settings, "socket.nagle.disable", "true");
    if settings.get("debug").is_none() {
        // Each client would warn of the settings that are meant for the other kind.
        settings.set_log_level(RDKafkaLogLevel::Error);
    }
    settings
}

pub(super) fn unless_set(settings: &mut ClientConfig, name: &str, value: &str) {
    if settings.get(name).is_none() {
        settings.set(name, value);
    }
}

/// rdkafka's own message quotes the value of a setting that it refuses, and that may be a secret.
pub(super) fn without_secrets(error: KafkaError) -> BoxError {
    match error {
        KafkaError::ClientConfig(_, _, name, _) => {
            format!("librdkafka does not know the setting {name:?}, refuses its value, or was built without what it needs; check it, and rdkafka's features").into()
        }
        other => other.into(),
    }
}
