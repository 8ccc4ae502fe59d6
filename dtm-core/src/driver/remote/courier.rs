//! Getting a message to the node that has a log, wherever that is now.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::StreamExt;
use tokio::time::{Instant, timeout};

use super::Contacts;
use crate::base::Backoff;
use crate::driver::journal::Journal;
use crate::driver::lifecycle::Lifecycle;
use crate::driver::refusal::Conflict;
use crate::driver::{Refusal, Settings};
use crate::link::{Envelope, Link, LinkReply, Message};
use crate::log::Peer;
use crate::protocol::Timing;
use crate::{BoxError, FullText, Name};

/// Between two attempts at one request.
const PAUSE: Duration = Duration::from_millis(100);
const GREETINGS_AT_ONCE: usize = 32;
const LONGEST_GREETING_PAUSE: Duration = Duration::from_secs(600);

/// The reply to a message, or why none came.
pub(crate) type Sent = Result<LinkReply, BoxError>;

pub(crate) struct Courier {
    timing: Timing,
    name: Option<Name>,
    lifecycle: Arc<Lifecycle>,
    journal: Arc<Journal>,
    contacts: Arc<Contacts>,
    link: OnceLock<Arc<dyn Link>>,
    has_greeted: AtomicBool,
}

impl Courier {
    pub fn new(
        Settings { timing, name, .. }: Settings,
        lifecycle: &Arc<Lifecycle>,
        journal: &Arc<Journal>,
        contacts: &Arc<Contacts>,
    ) -> Arc<Self> {
        Arc::new(Self {
            timing,
            name,
            lifecycle: lifecycle.clone(),
            journal: journal.clone(),
            contacts: contacts.clone(),
            link: OnceLock::new(),
            has_greeted: AtomicBool::new(false),
        })
    }

    pub fn link(&self) -> Result<&Arc<dyn Link>, Refusal> {
        self.link.get().ok_or(Conflict::NoLink.into())
    }

    pub fn has_link(&self) -> bool {
        self.link.get().is_some()
    }

    /// Whether every contact has answered a greeting.
    pub fn has_greeted(&self) -> bool {
        self.has_greeted.load(SeqCst)
    }

    /// Waits until the link's last replies have gone out, once the host has halted.
    pub async fn closed(&self) {
        if let Some(link) = self.link.get() {
            link.closed().await;
        }
    }

    /// Tells the node at `address` where this one is, and learns which it is.
    pub async fn introduce(&self, address: &str) -> Result<Peer, BoxError> {
        match self.send_at(address, self.journal.peer(), None, Message::Hello).await? {
            LinkReply::Here(peer) => {
                self.contacts.remember(peer.log, address).await?;
                self.contacts.introductions().add(address);
                Ok(peer)
            }
            other => Err(other.into_error()),
        }
    }

    /// Sends to the last known address of `to`. If that misses, it looks for a newer one.
    pub async fn send(&self, from: Peer, to: Peer, message: Message) -> Sent {
        let address = self.contacts.address_of(to.log).ok_or("its address is not known")?;
        let is_greeting = matches!(message, Message::Hello);
        let mut others = match message.outlives_moves() {
            true => self.contacts.introductions().addresses(),
            false => Vec::new(),
        };
        others.retain(|other| *other != address);
        let spare = (!others.is_empty()).then(|| message.clone());
        let reply = self.send_at(&address, from, Some(to), message).await;
        if !is_miss(&reply) {
            return reply;
        }
        // If both logs have been taken over, neither's greeting reaches the other.
        if !is_greeting
            && let Some(membership) = self.journal.custody().membership()
            && let Some(moved) = membership.address_of(to.log).await.filter(|it| *it != address)
        {
            self.contacts.remember(to.log, &moved).await?;
        }
        let Some(message) = spare else { return reply };
        let tries = others.iter().map(|at| self.send_at(at, from, Some(to), message.clone()));
        let replies = futures::future::join_all(tries).await;
        let Some((found, reply)) = others.iter().zip(replies).find(|(_, it)| !is_miss(it)) else {
            return reply;
        };
        self.contacts.remember(to.log, found).await?;
        reply
    }

    /// Repeats a request while it is pending, or until it has failed for as long as a silence.
    pub async fn insist<F: Future<Output = Sent>>(&self, send: impl Fn() -> F) -> Sent {
        let mut heard = Instant::now();
        loop {
            match send().await {
                Ok(LinkReply::Pending(_)) => heard = Instant::now(),
                Err(_) if heard.elapsed() < self.timing.silence => {}
                reply => return reply,
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub(super) fn set_link(&self, link: Arc<dyn Link>) -> Result<(), Refusal> {
        self.link.set(link).map_err(|_| Conflict::SecondLink.into())
    }

    /// Sends once, to this address.
    pub(super) async fn send_at(
        &self,
        address: &str,
        from: Peer,
        to: Option<Peer>,
        message: Message,
    ) -> Sent {
        let link = self.link()?;
        let mail = Envelope { from, address: link.address().into(), name: self.name, to, message };
        // Half of what another node takes for silence, so that one lost message aborts nothing.
        let limit = self.timing.silence / 2;
        match self.lifecycle.unless_halted(timeout(limit, link.send(address, mail))).await {
            Some(Ok(reply)) => {
                reply.map_err(|error| format!("{address}: {}", error.full_text()).into())
            }
            Some(Err(_)) => Err(format!("{address} gave no answer within {limit:?}").into()),
            None => Err(Refusal::ShutDown.into()),
        }
    }

    /// Helps the sender of a message for a log that is not here. If another member has the log, it
    /// is told where the sender is. If nobody has, it is taken up.
    pub(super) fn pass_on(&self, mail: &Envelope) {
        let name = mail.name;
        let (Some(membership), Some(to)) = (self.journal.custody().membership(), mail.to) else {
            return;
        };
        let (from, address) = (mail.from, mail.address.clone());
        let (membership, link) = (membership.clone(), self.link.get().cloned());
        let tell = async move {
            let holder = membership.address_of(to.log).await?;
            let greeting = Envelope { from, address, name, to: Some(to), message: Message::Hello };
            link?.send(&holder, greeting).await.ok()
        };
        self.lifecycle.runtime().spawn(timeout(self.timing.silence, tell));
    }

    /// Tells every contact where this node is, and tries again those that miss it.
    pub(super) async fn greet_for_ever(self: Arc<Self>) {
        let backoff = Backoff { first: self.timing.heartbeat, longest: LONGEST_GREETING_PAUSE };
        let (mut left, mut rounds) = (self.contacts.all(), 1_u32);
        loop {
            let news = self.contacts.introductions().news();
            let missed = futures::stream::iter(left).map(|log| {
                let reply = self.send(self.journal.peer(), Peer::any_opening(log), Message::Hello);
                async move { (!matches!(reply.await, Ok(LinkReply::Here(_)))).then_some(log) }
            });
            left =
                missed.buffered(GREETINGS_AT_ONCE).filter_map(std::future::ready).collect().await;
            self.has_greeted.fetch_or(left.is_empty(), SeqCst);
            if timeout(backoff.after(rounds), news).await.is_ok() {
                continue;
            }
            rounds = rounds.saturating_add(1);
            if backoff.after(rounds) == backoff.longest {
                // A late message from this node's old address may have undone a greeting.
                left = self.contacts.all();
            }
        }
    }
}

/// What went wrong, given a result that is not the reply that was wanted.
pub(crate) fn failure(sent: Sent) -> BoxError {
    sent.map_or_else(|error| error, LinkReply::into_error)
}

/// As [`failure`], for a caller who waits for the request to `peer`.
pub(crate) fn refusal(sent: Sent, peer: Peer) -> Refusal {
    match sent {
        Ok(LinkReply::Aborted(reason)) => Refusal::Aborted(reason),
        Ok(other) => Conflict::Elsewhere(other.into_error().full_text()).into(),
        Err(source) => Refusal::Unreachable { node: peer.log, source },
    }
}

/// Whether the message may not have reached the log that it was for.
fn is_miss(sent: &Sent) -> bool {
    matches!(sent, Err(_) | Ok(LinkReply::Refused(_) | LinkReply::OtherNode(_)))
}
