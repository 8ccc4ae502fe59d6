//! A job, as it is asked for and as its handler gets it.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dtm_core::{Error, JobId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::statements::Hold;

const MAX_BODY: usize = 4 << 20;
const MAX_KEY: usize = 1 << 10;
/// Later times count as this one, which is in the year 9999.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

/// A job to enqueue. By default it is due at once, and waits for no other.
#[derive(Clone, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Job<T> {
    /// What its handler gets.
    pub body: T,
    /// See [`Self::after`].
    pub delay: Duration,
    /// See [`Self::at`].
    pub time: Option<SystemTime>,
    /// See [`Self::key`].
    pub key: Option<String>,
    /// See [`Self::unique`].
    pub unique: Option<String>,
}

/// One attempt at a job.
#[non_exhaustive]
pub struct Running<T> {
    /// It is the same at each attempt, so give it to a provider as the idempotency key.
    pub id: JobId,
    /// The job's body.
    pub body: T,
    /// How many attempts have failed by the job's own fault.
    pub failures: u32,
    pub(super) hold: Hold,
}

/// One whose body is JSON, and which is within the limits.
pub(super) type Encoded = Job<Vec<u8>>;

impl<T> Job<T> {
    /// A job with this body.
    pub fn new(body: T) -> Self {
        Self { body, delay: Duration::ZERO, time: None, key: None, unique: None }
    }

    /// Makes it due this long after its commit, by the database's clock.
    pub fn after(self, delay: Duration) -> Self {
        Self { delay, time: None, ..self }
    }

    /// Makes it due at this time, by the database's clock.
    pub fn at(self, time: impl Into<SystemTime>) -> Self {
        Self { delay: Duration::ZERO, time: Some(time.into()), ..self }
    }

    /// The jobs of one key run one at a time, in the order of their commits. One that is not due yet
    /// holds up no other. One that fails does, until it has succeeded or failed for good.
    pub fn key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// It is left out if its queue has a job with this id that is waiting or running. The id can also
    /// [cancel](super::Jobs::cancel) it.
    pub fn unique(self, id: impl Into<String>) -> Self {
        Self { unique: Some(id.into()), ..self }
    }

    pub(super) fn encode(&self) -> Result<Encoded, Error>
    where
        T: Serialize,
    {
        let body = serde_json::to_vec(&self.body).map_err(|error| {
            Error::Invalid(format!("the job cannot be written as JSON: {error}"))
        })?;
        if body.len() > MAX_BODY {
            return Err(Error::Limit(format!(
                "a job's body has at most 4 MiB, and this has {} bytes; store the data, and enqueue its id",
                body.len()
            )));
        }
        if self.key.iter().chain(&self.unique).any(|it| it.len() > MAX_KEY) {
            return Err(Error::Limit(
                "a job's key or unique id has at most 1 KiB; shorten it".into(),
            ));
        }
        Ok(self.with(body))
    }

    pub(super) fn decode(job: &Encoded) -> Result<Self, Error>
    where
        T: DeserializeOwned,
    {
        let body = serde_json::from_slice(&job.body);
        Ok(job.with(
            body.map_err(|error| Error::Invalid(format!("the job cannot be read: {error}")))?,
        ))
    }

    fn with<U>(&self, body: U) -> Job<U> {
        let Self { delay, time, key, unique, .. } = self;
        Job { body, delay: *delay, time: *time, key: key.clone(), unique: unique.clone() }
    }
}

/// Rounded up, so that nothing runs early.
pub(super) fn millis(span: Duration) -> i64 {
    span.min(LATEST).as_nanos().div_ceil(1_000_000) as i64
}

pub(super) fn since_1970(time: SystemTime) -> i64 {
    millis(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

impl<T> fmt::Debug for Job<T> {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job")
            .field("delay", &self.delay)
            .field("time", &self.time)
            .finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Running<T> {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Running")
            .field("id", &self.id)
            .field("failures", &self.failures)
            .finish_non_exhaustive()
    }
}
