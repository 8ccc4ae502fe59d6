//! What a message is known by. Its keys are a stored format.

use dtm_core::Name;
use sha2::{Digest, Sha256};

use super::Case;
use super::copy::ORIGIN_HEADER;
use crate::broker::TRACE_PARENT;
use crate::inbox::{Envelope, Inbox, Key};

/// Whoever has marks of its own.
#[derive(Clone)]
pub(crate) struct Subscriber {
    pub store: Name,
    /// Its group, its durable consumer or its queue.
    pub name: String,
}

/// What a broker says of a message, beside its envelope.
pub(crate) struct Delivery<'m> {
    /// The topic, subject or queue to which a replay would send it.
    pub destination: &'m str,
    /// The topic, stream or queue within which its id is its own.
    pub scope: &'m str,
    pub id: Option<&'m [u8]>,
    /// Its offset or its sequence, with its time.
    pub place: Option<String>,
    /// What version 0.1 knows it by.
    pub shared_id: Option<Vec<u8>>,
}

impl Subscriber {
    /// The key of something that is this subscriber's alone.
    pub fn key(&self, inbox: &Inbox, kind: &str, id: &str) -> Key {
        let parts = [self.store.as_str(), &self.name, kind, id];
        inbox.key(digest(&parts.map(str::as_bytes)).as_bytes())
    }

    pub fn case(&self, inbox: &Inbox, envelope: &Envelope<'_>, delivery: Delivery<'_>) -> Case {
        let Delivery { destination, scope, id, place, shared_id } = delivery;
        let (id, scope) = (id.filter(|id| !id.is_empty()), scope.as_bytes());
        // A header that a processor has copied to another message does not fit that one.
        let content =
            digest(&[destination.as_bytes(), envelope.key.unwrap_or_default(), envelope.body]);
        let (fit, addressee) = (&content[..16], &digest(&[self.name.as_bytes()])[..16]);
        let origin = envelope.header(ORIGIN_HEADER).and_then(|it| str::from_utf8(it).ok());
        let replayed =
            origin.and_then(|it| it.strip_prefix(fit)?.strip_prefix('-')?.split_once('-'));
        let by_content =
            |it: &[u8]| digest(&[scope, it, envelope.route.as_bytes(), content.as_bytes()]);
        let identity = match (replayed, id) {
            (Some((_, identity)), _) => Some(identity.into()),
            (None, Some(id)) if is_made_by_dtm(id) => Some(by_content(id)),
            (None, Some(id)) => Some(digest(&[scope, id])),
            (None, None) => place.as_ref().map(|place| by_content(place.as_bytes())),
        };
        let this_one = place.as_ref().map(String::as_bytes).or(id).unwrap_or_default();
        let copy = identity.as_ref().map(|it| digest(&[it.as_bytes(), this_one]));
        let trace_parent =
            envelope.header(TRACE_PARENT).map(|it| String::from_utf8_lossy(it).into());
        Case {
            own: identity.as_ref().map(|it| self.key(inbox, "message", it)),
            shared: shared_id.map(|id| inbox.key(&id)),
            copy: copy.map(|it| self.key(inbox, "copy", &it)),
            origin: identity.map(|it| format!("{fit}-{addressee}-{it}")),
            is_for_another: replayed.is_some_and(|(whom, _)| whom != addressee),
            is_suspect: replayed.is_some(),
            trace_parent,
            ..Case::default()
        }
    }
}

/// Such an id stands for one message, so on any other it has only been copied.
pub(crate) fn is_made_by_dtm(id: &[u8]) -> bool {
    id.starts_with(b"dtm1:")
}

pub(crate) fn digest(parts: &[&[u8]]) -> String {
    let add = |hash: Sha256, part: &&[u8]| {
        hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    };
    hex::encode(parts.iter().fold(Sha256::new(), add).finalize())
}
