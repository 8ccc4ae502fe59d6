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
pub(crate) struct Format(pub u8);

impl Format {
    pub const KV: Self = Self(1);
    pub const NATS: Self = Self(2);
    pub const REDIS: Self = Self(3);
    pub const FILES: Self = Self(4);
    pub const KAFKA: Self = Self(5);
    pub const RABBITMQ: Self = Self(6);

    pub fn encode(self, work: &impl Serialize) -> postcard::Result<Vec<u8>> {
        postcard::to_extend(work, vec![self.0])
    }

    pub fn vote(self, work: &impl Serialize) -> Vote {
        self.encode(work).map_or_else(Vote::veto, Vote::Staged)
    }

    /// The work that the log has for this call.
    pub fn decode<T: DeserializeOwned>(self, cx: &Context) -> Result<T, BoxError> {
        let lost = "its staged work was lost with the log's record; abort this part alone, and redo it by hand";
        self.read(cx.payload().ok_or(lost)?)
    }

    pub fn read<T: DeserializeOwned>(self, payload: &[u8]) -> Result<T, BoxError> {
        match payload {
            [format, work @ ..] if *format == self.0 => Ok(postcard::from_bytes(work)?),
            _ => {
                Err("the work for this name is another kind of store's, or needs a later dtm"
                    .into())
            }
        }
    }
}
