//! Where other nodes are.
//!
//! A superior that aborted has no record of its subordinates, yet they must reach it to learn that.
//! So the log keeps every contact's address, and a node greets them all when it starts.
//!
//! A node that was introduced by hand may hold other logs than its own, now or later. So its address
//! is tried for any log that does not answer at its last one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Envelope, LinkReply, MAX_ADDRESS, Message};
use crate::driver::{Host, Who};
use crate::log::{Peer, Record, Superior};
use crate::protocol::Time;
use crate::{BoxError, Error, LogId};

/// Beyond these, the contact that has been silent longest, and that nothing waits for, is dropped.
const MAX_CONTACTS: usize = 4_096;
const MAX_INTRODUCED: usize = 8;
const GREETINGS_AT_ONCE: usize = 32;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Contacts {
    /// When each contact whose address is known to be durable was last heard.
    heard: BTreeMap<LogId, Time>,
    /// Every contact has answered a greeting.
    pub greeted: bool,
}

/// The nodes that were introduced lately. A node shares them with the logs that it has taken over.
#[derive(Default)]
pub(crate) struct Introductions {
    addresses: Mutex<VecDeque<String>>,
    /// A greeting that has failed may succeed now.
    news: Notify,
}

impl Introductions {
    pub(super) fn add(&self, address: &str) {
        let mut addresses = self.addresses.lock();
        addresses.retain(|known| known != address);
        addresses.push_front(address.into());
        addresses.truncate(MAX_INTRODUCED);
        self.news.notify_waiters();
    }

    pub(super) fn addresses(&self) -> Vec<String> {
        self.addresses.lock().iter().cloned().collect()
    }
}

impl Host {
    pub(super) fn address_of(&self, log: LogId) -> Option<String> {
        self.ledger.lock().addresses.get(&log).cloned()
    }

    /// Makes sure that the log has this address for `log`.
    pub(super) async fn remember(&self, log: LogId, address: &str) -> Result<(), Error> {
        if address.is_empty() || address.len() > MAX_ADDRESS {
            return Err(Error::invalid("address", address, "keep it within 300 bytes"));
        }
        let same = self.ledger.lock().addresses.get(&log).is_some_and(|known| known == address);
        if let Some(heard) = self.contacts.lock().heard.get_mut(&log).filter(|_| same) {
            *heard = self.now();
            return Ok(());
        }
        self.contacts.lock().heard.remove(&log);
        self.make_room();
        match same {
            true => self.flush().await?,
            false => self.write(Record::Address(log, address.into())).await?,
        }
        self.contacts.lock().heard.insert(log, self.now());
        if !same && self.sharing.is_ward {
            self.sharing.introductions.news.notify_waiters();
        }
        Ok(())
    }

    pub(super) async fn introduce(&self, address: &str) -> Result<Peer, BoxError> {
        match self.send_to(address, self.incarnation, None, Message::Hello).await? {
            LinkReply::Here(peer) => {
                self.remember(peer.log, address).await?;
                self.sharing.introductions.add(address);
                Ok(peer)
            }
            other => Err(other.into_error()),
        }
    }

    /// Helps the sender of a message for a log that is not here. If another member has the log, it
    /// is told where the sender is. If nobody has, it is taken up.
    pub(super) fn pass_on(self: &Arc<Self>, mail: &Envelope) {
        let (Some(cluster), Some(to)) = (self.sharing.cluster.clone(), mail.to) else { return };
        let (from, address) = (mail.from, mail.address.clone());
        let host = self.clone();
        let tell = async move {
            let holder = cluster.address_of(to.log).await?;
            let greeting = Envelope { from, address, to: Some(to), message: Message::Hello };
            host.link().ok()?.send(&holder, greeting).await.ok()
        };
        self.runtime.spawn(tokio::time::timeout(self.settings.timing.silence, tell));
    }

    pub(super) async fn greet_for_ever(&self) {
        let everybody = || Vec::from_iter(self.ledger.lock().addresses.keys().copied());
        let (mut left, mut pause) = (everybody(), self.settings.timing.heartbeat);
        loop {
            let news = self.sharing.introductions.news.notified();
            let missed = futures::stream::iter(left).map(|log| async move {
                let reply = self.send(self.incarnation, Peer::any_opening(log), Message::Hello);
                (!matches!(reply.await, Ok(LinkReply::Here(_)))).then_some(log)
            });
            left =
                missed.buffered(GREETINGS_AT_ONCE).filter_map(std::future::ready).collect().await;
            self.contacts.lock().greeted |= left.is_empty();
            if tokio::time::timeout(pause, news).await.is_ok() {
                continue;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
            if pause == LONGEST_PAUSE {
                // A late message from this node's old address may have undone a greeting.
                left = everybody();
            }
        }
    }

    fn make_room(&self) {
        if self.ledger.lock().addresses.len() < MAX_CONTACTS {
            return;
        }
        let mut needed = BTreeSet::new();
        for txn in self.registry.all() {
            if let Some(Superior::Node(peer)) = &txn.superior {
                needed.insert(peer.log);
            }
            for slot in &txn.core.lock().slots {
                if let Who::Node(peer) = slot.who {
                    needed.insert(peer.log);
                }
            }
        }
        let known = Vec::from_iter(self.ledger.lock().addresses.keys().copied());
        let mut contacts = self.contacts.lock();
        let spare = known.into_iter().filter(|log| !needed.contains(log));
        if let Some(log) = spare.min_by_key(|log| contacts.heard.get(log).copied()) {
            contacts.heard.remove(&log);
            drop(contacts);
            drop(self.write(Record::AddressForgotten(log)));
        }
    }
}
