//! What the server says of subjects, streams, the account and the user. It only reads.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::{Context, context::GetStreamByNameErrorKind};
use dtm_core::BoxError;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, timeout};

use super::PATIENCE;
use super::rights::Rights;
use super::room::{Account, Stream};
use crate::broker::answers::{Answers, ago};
use crate::broker::identity::digest;

/// How long the user's rights, and whether the account has limits, are taken to stay as they are.
const FRESH: Duration = Duration::from_secs(1);
/// How long the store does without what the server has not told it.
const UNTOLD: Duration = Duration::from_secs(60);
/// An account is known by this many of its streams.
const TRAITS: usize = 16;

pub(super) struct Facts {
    jetstream: Context,
    stream_names: Answers<Option<Arc<str>>>,
    streams: Answers<Option<Arc<Stream>>>,
    /// Each has one answer, which is `None` if the server does not tell.
    account: Answers<Option<Arc<Account>>>,
    rights: Answers<Option<Arc<Rights>>>,
}

impl Facts {
    pub fn new(jetstream: Context) -> Self {
        let (stream_names, streams, account, rights) = Default::default();
        Self { jetstream, stream_names, streams, account, rights }
    }

    /// The stream that takes `subject`, if one does.
    pub async fn stream_for(
        &self,
        subject: &str,
        since: Instant,
    ) -> Result<Option<Arc<str>>, BoxError> {
        let ask = || async {
            match timeout(PATIENCE, self.jetstream.stream_by_subject(subject)).await? {
                Err(error) if error.kind() == GetStreamByNameErrorKind::NotFound => Ok(None),
                name => Ok(Some(name?.into())),
            }
        };
        self.stream_names.since(subject, since, ask).await
    }

    pub async fn stream(
        &self,
        name: &str,
        since: Instant,
    ) -> Result<Option<Arc<Stream>>, BoxError> {
        let ask = || async {
            Ok(timeout(PATIENCE, Stream::fetch(&self.jetstream, name)).await??.map(Arc::new))
        };
        self.streams.since(name, since, ask).await
    }

    pub fn known_stream_for(&self, subject: &str) -> Option<Arc<Stream>> {
        self.streams.latest(&self.stream_names.latest(subject)??)?
    }

    /// The account as it has been since `since`, if it has limits.
    pub async fn limited_account(&self, since: Instant) -> Option<Arc<Account>> {
        let ask = || async { timeout(PATIENCE, Account::fetch(&self.jetstream)).await? };
        told(&self.account, ago(FRESH), ask).await.filter(|account| account.has_limits())?;
        told(&self.account, since, ask).await
    }

    /// They allow everything if the server does not tell.
    pub async fn rights(&self) -> Arc<Rights> {
        let ask = || async { Rights::fetch(&self.jetstream.client()).await };
        told(&self.rights, ago(FRESH), ask).await.unwrap_or_default()
    }

    /// An account has no id, but no other has a stream of the same name that was made at the same instant.
    pub async fn traits(&self) -> Result<Vec<String>, BoxError> {
        let names: Vec<String> = self.jetstream.stream_names().take(TRAITS).try_collect().await?;
        let (since, rights) = (Instant::now(), self.rights().await);
        let describe = async |name: String| {
            rights.check(&format!("$JS.API.STREAM.INFO.{name}")).ok()?;
            Some(digest(&format!("{name} {}", self.stream(&name, since).await.ok()??.created)))
        };
        Ok(join_all(names.into_iter().map(describe)).await.into_iter().flatten().collect())
    }

    /// Has `subject` looked up again, after a publish to it has failed.
    pub fn doubt(&self, subject: &str) {
        self.stream_names.latest(subject).flatten().inspect(|name| self.streams.forget(name));
        self.stream_names.forget(subject);
    }
}

/// A user who may not ask gets no answer, so that question is seldom repeated.
async fn told<T, F>(
    answers: &Answers<Option<Arc<T>>>,
    since: Instant,
    ask: impl FnOnce() -> F,
) -> Option<Arc<T>>
where
    F: Future<Output = Result<T, BoxError>>,
{
    let since = if matches!(answers.latest(""), Some(None)) { ago(UNTOLD) } else { since };
    answers.since("", since, || async { Ok(ask().await.ok().map(Arc::new)) }).await.ok()?
}
