//! Whether a stream, and its account, have room for a transaction's messages.

use std::collections::{HashMap, HashSet};
use std::ops::{Add, Sub};
use std::sync::Arc;

use async_nats::jetstream::response::Response;
use async_nats::jetstream::{Context, ErrorCode};
use dtm_core::{BoxError, TxnId};
use parking_lot::Mutex;
use serde::Deserialize;

use super::message::Message;

/// What a stream keeps beside a message's subject, headers and payload.
const RECORD_OVERHEAD: usize = 34;

/// The part of a stream's description that can refuse a message. The client's own type shows some
/// of it only under Cargo features that the application chooses.
#[derive(Deserialize)]
pub(super) struct Stream {
    pub created: String,
    config: Config,
    state: Load,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    max_msgs: i64,
    max_bytes: i64,
    max_msg_size: i64,
    discard: String,
    discard_new_per_subject: bool,
    sealed: bool,
    no_ack: bool,
    allow_msg_counter: bool,
    storage: String,
    num_replicas: u64,
    subject_transform: Option<Transform>,
}

#[derive(Deserialize)]
struct Transform {
    dest: String,
}

/// An account's use of storage and its limits, as a whole or for one number of replicas.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Account {
    memory: u64,
    storage: u64,
    limits: Limits,
    tiers: HashMap<String, Account>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_memory: i64,
    max_storage: i64,
}

#[derive(Clone, Copy, Default, Deserialize)]
pub(super) struct Load {
    messages: u64,
    bytes: u64,
}

/// What this node has voted for and not yet published, by stream.
#[derive(Clone, Default)]
pub(super) struct Promises(Arc<Mutex<HashMap<String, Promised>>>);

#[derive(Default)]
struct Promised {
    load: Load,
    /// The subjects of each transaction that has a part in it.
    subjects: HashMap<TxnId, HashSet<String>>,
    /// Committed transactions whose messages the stream refuses, each with its answer.
    refused: HashMap<TxnId, String>,
}

/// One transaction's part of the [`Promises`] to one stream. It goes with this value.
pub(super) struct Promise {
    promises: Promises,
    stream: String,
    txn: TxnId,
    load: Load,
}

impl Stream {
    /// `None` if there is no such stream.
    pub async fn fetch(jetstream: &Context, name: &str) -> Result<Option<Self>, BoxError> {
        match jetstream.request(format!("STREAM.INFO.{name}"), &serde_json::json!({})).await? {
            Response::Ok(stream) => Ok(Some(stream)),
            Response::Err { error } if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                Ok(None)
            }
            Response::Err { error } => Err(error.into()),
        }
    }

    /// Says why the stream would refuse `messages`, if it would. `promised` includes them.
    pub fn admit(
        &self,
        messages: &[&Message],
        promised: Load,
        max_payload: usize,
    ) -> Result<(), String> {
        let Self { config, state, .. } = self;
        let over = |used: u64, limit: i64| u64::try_from(limit).is_ok_and(|it| it > 0 && used > it);
        let limit = self.max_message_size().map_or(max_payload, |own| own.min(max_payload));
        let size = messages.iter().map(|message| message.size()).max().unwrap_or_default();
        let largest = messages.iter().map(|message| Load::of(message).bytes).max();
        let after = *state + self.stored(promised);
        let refuses_when_full = self.refuses_when_full();
        Err(if size > limit {
            format!("with its headers it takes up to {size} bytes, and the limit is {limit}")
        } else if config.sealed || config.no_ack {
            "it is sealed, or gives no acknowledgements".into()
        } else if config.allow_msg_counter {
            "it is a counter stream, which takes no payloads; publish to another".into()
        } else if config.discard_new_per_subject {
            "with `discard_new_per_subject` it could refuse after the decision; turn that off"
                .into()
        } else if over(largest.unwrap_or_default(), config.max_bytes) {
            format!("it is larger than the stream's `max_bytes` of {}", config.max_bytes)
        } else if refuses_when_full && over(after.messages, config.max_msgs) {
            format!("it is full; consume from it, or raise its `max_msgs` of {}", config.max_msgs)
        } else if refuses_when_full && over(after.bytes, config.max_bytes) {
            format!("it is full; consume from it, or raise its `max_bytes` of {}", config.max_bytes)
        } else {
            return Ok(());
        })
    }

    pub fn refuses_when_full(&self) -> bool {
        self.config.discard == "new"
    }

    pub fn max_message_size(&self) -> Option<usize> {
        usize::try_from(self.config.max_msg_size).ok().filter(|size| *size > 0)
    }

    /// A transform may lengthen each subject by as much as its own text.
    fn stored(&self, load: Load) -> Load {
        let longer = self.config.subject_transform.as_ref().map_or(0, |it| it.dest.len() as u64);
        Load { bytes: load.bytes + load.messages * longer, ..load }
    }
}

impl Account {
    pub async fn fetch(jetstream: &Context) -> Result<Self, BoxError> {
        match jetstream.request("INFO", &serde_json::json!({})).await? {
            Response::Ok(account) => Ok(account),
            Response::Err { error } => Err(error.into()),
        }
    }

    pub fn has_limits(&self) -> bool {
        self.limits.max_memory > 0 || self.limits.max_storage > 0 || !self.tiers.is_empty()
    }

    /// Says why the account has no room for `load` more in `stream`, if it has none.
    /// Before 2.10 a server `discards_first`, and then looks at the account.
    pub fn admit(&self, stream: &Stream, load: Load, discards_first: bool) -> Result<(), String> {
        let mut growth = stream.stored(load).bytes;
        if let (Ok(most @ 1..), true) = (u64::try_from(stream.config.max_bytes), discards_first) {
            growth = growth.min(most.saturating_sub(stream.state.bytes));
        }
        let replicas = stream.config.num_replicas.max(1);
        let tier = self.tiers.get(&format!("R{replicas}"));
        // Use counts each replica. A tier's limit does not.
        let (account, scale) = tier.map_or((self, 1), |tier| (tier, replicas));
        let (used, limit) = match &*stream.config.storage {
            "memory" => (account.memory, account.limits.max_memory),
            _ => (account.storage, account.limits.max_storage),
        };
        match u64::try_from(limit) {
            Ok(limit @ 1..) if used + growth * replicas > limit.saturating_mul(scale) => {
                Err(format!(
                    "the account has reached its limit of {limit} bytes; raise it, or make room"
                ))
            }
            _ => Ok(()),
        }
    }
}

impl Load {
    fn of(message: &Message) -> Self {
        Self {
            messages: 1,
            bytes: (RECORD_OVERHEAD + message.subject.len() + message.size()) as u64,
        }
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            messages: self.messages.saturating_add(other.messages),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { messages: self.messages - other.messages, bytes: self.bytes - other.bytes }
    }
}

impl Promises {
    /// Adds `messages`, and also gives all that is now promised to the stream. It fails while the
    /// stream refuses messages that are committed.
    pub fn make(
        &self,
        stream: &str,
        txn: TxnId,
        messages: &[&Message],
    ) -> Result<(Promise, Load), String> {
        let load = messages.iter().fold(Load::default(), |sum, message| sum + Load::of(message));
        let mut all = self.0.lock();
        let promised = all.entry(stream.into()).or_default();
        if let Some(answer) = promised.refused.values().next() {
            return Err(format!("it refuses an earlier message: {answer}"));
        }
        promised.load = promised.load + load;
        promised
            .subjects
            .entry(txn)
            .or_default()
            .extend(messages.iter().map(|it| it.subject.clone()));
        Ok((Promise { promises: self.clone(), stream: stream.into(), txn, load }, promised.load))
    }

    /// Notes that the server has no room for a message that `txn` has voted for.
    pub fn refuse(&self, txn: TxnId, subject: &str, answer: &str) {
        for promised in self.0.lock().values_mut() {
            if promised.subjects.get(&txn).is_some_and(|subjects| subjects.contains(subject)) {
                promised.refused.insert(txn, answer.into());
            }
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        let mut all = self.promises.0.lock();
        let Some(promised) = all.get_mut(&self.stream) else { return };
        promised.load = promised.load - self.load;
        promised.refused.remove(&self.txn);
        promised.subjects.remove(&self.txn);
        if promised.load.messages == 0 {
            all.remove(&self.stream);
        }
    }
}
