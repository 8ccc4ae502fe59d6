//! What the staged stores share.
//!
//! Such a store keeps a transaction's writes in memory, votes with them as its payload, and applies
//! them after the decision. Payloads that conflict apply in the order of their decisions, and one that
//! is stuck holds up only its own keys. There are two ways to that:
//!
//! - [`Keys`] locks each key from its first use until the apply.
//! - A [`queue`] lets blind writes overlap, and puts them in order when they are logged.

mod keys;
mod list;
pub(crate) mod queue;

use dtm_core::BoxError;
use dtm_core::rm::{Context, Vote};
pub(crate) use keys::{Held, Keys};
pub(crate) use list::List;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A payload's first byte says which kind of store wrote it, and in which version.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Format {
    Kv = 1,
    Nats = 2,
    Redis = 3,
    Files = 4,
    Kafka = 5,
    RabbitMq = 6,
}

impl Format {
    pub fn vote(self, work: &impl Serialize) -> Vote {
        postcard::to_extend(work, vec![self as u8]).map_or_else(Vote::veto, Vote::Staged)
    }

    pub fn decode<T: DeserializeOwned>(self, cx: &Context) -> Result<T, BoxError> {
        match cx.payload() {
            Some([format, work @ ..]) if *format == self as u8 => Ok(postcard::from_bytes(work)?),
            None => Err("its staged work was lost with the log's record; abort this part alone, and redo it by hand".into()),
            _ => {
                Err("the log's work for this name is another kind of store's, or needs a later dtm"
                    .into())
            }
        }
    }
}
