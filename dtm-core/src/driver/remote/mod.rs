//! Talking to other nodes.
//!
//! [`Contacts`] knows where they are, and the [`Courier`] sends to them. `receive` answers their
//! messages, and `join` starts a branch that one of them authorized. The module `link` has the
//! messages themselves.

mod contacts;
mod courier;
mod join;
mod receive;

use std::sync::Arc;

pub(super) use contacts::{Contacts, Introductions};
pub(crate) use courier::Courier;
pub(super) use courier::{Sent, failure, refusal};
pub(crate) use join::join_remote;
pub(crate) use receive::receive;

use super::{Host, Refusal};
use crate::link::Link;

/// Gives `host` its one link, and tries again all that waited for one.
pub(crate) fn attach_link(host: &Host, link: Arc<dyn Link>) -> Result<(), Refusal> {
    host.courier().set_link(link)?;
    host.registry().all().iter().for_each(|txn| txn.retry());
    host.lifecycle().spawn(host.courier().clone().greet_for_ever());
    Ok(())
}
