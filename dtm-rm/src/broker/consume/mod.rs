//! What the brokers' consumer loops share.
//!
//! A loop is a row of *sessions*, each with one connection or membership. A session's [`Source`] gives
//! messages to an [`Intake`], which bounds them. Each waits in the *lane* of its key, and the first of
//! each lane goes through its attempts as a [`Case`]. A session that is lost lets its running handlers
//! finish before the next one opens, so that nothing overtakes them.
//!
//! Two replicas may both have a message for a moment. Order holds even then, since each goes on only
//! once the inbox has the earlier messages of the key.

mod aside;
mod calls;
mod case;
mod copy;
mod floor;
mod identity;
mod intake;
mod json;
mod lease;
mod own_loop;
mod session;

pub use aside::SetAsideMessage;
pub(crate) use aside::{Piece, Shelf, list, replay, set_aside_methods};
pub(crate) use case::Case;
pub use copy::{AsideCopy, SOURCE_HEADER};
pub(crate) use floor::{Floor, Floors};
pub(crate) use identity::{Delivery, Subscriber, digest, is_made_by_dtm};
pub(crate) use intake::{Arrival, Intake};
pub(crate) use json::{from_json, to_json};
pub use own_loop::Delivered;
pub(crate) use own_loop::OwnLoop;
pub(crate) use session::{Loop, Lost, Source};
