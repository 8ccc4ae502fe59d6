//! Finding a transaction that waits for a lock which it holds through another node.
//!
//! A server shows every wait, and a node knows only its own sessions. So when a transaction that
//! spans nodes waits for an unknown session, its other nodes are asked which sessions it has there.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::{Graph, Reading};
use crate::driver::{Host, Transaction, Who};
use crate::link::{LinkReply, Message, Session};
use crate::log::{Peer, Superior};
use crate::protocol::Time;
use crate::rm::Waits;
use crate::{LogId, TxnId};

/// How many waiting transactions are asked about after one reading. The oldest go first.
const MAX_QUESTIONS: usize = 64;
/// A question goes no further once it has reached this many nodes.
const MAX_ASKED: usize = 256;
const PATIENCE: Duration = Duration::from_millis(700);
/// Questions that come this close together share one reading.
const FRESH: Duration = Duration::from_millis(100);

/// The latest reading that was taken for another node, and when.
pub(super) type Recent = tokio::sync::Mutex<Option<(Time, Arc<[Reading]>)>>;

impl Host {
    /// What other nodes know of the sessions that transactions wait for in `readings`.
    pub(super) async fn identify_elsewhere(&self, readings: &[Reading]) -> Vec<Reading> {
        let waiting = Graph::new(readings).waiting_for_sessions();
        let spread = waiting.into_iter().filter_map(|id| self.registry.get(id));
        let spread = spread.filter(|txn| !txn.neighbours().is_empty()).take(MAX_QUESTIONS);
        let answers = spread.map(|txn| async move {
            let sessions = txn.sessions_beyond(Vec::new()).await;
            sessions.into_iter().map(move |session| identification(txn.id, session))
        });
        join_all(answers).await.into_iter().flatten().collect()
    }

    async fn recent_reading(&self) -> Arc<[Reading]> {
        let mut recent = self.detector.for_others.lock().await;
        if let Some((_, readings)) = recent.as_ref().filter(|(at, _)| self.now() < *at + FRESH) {
            return readings.clone();
        }
        let readings: Arc<[_]> = self.read_waits().await.into();
        *recent = Some((self.now(), readings.clone()));
        readings
    }
}

impl Transaction {
    /// Its sessions here, and on the nodes beyond that have not been `asked`.
    pub(crate) async fn sessions(&self, asked: Vec<LogId>) -> Vec<Session> {
        let (here, mut all) = tokio::join!(self.host.recent_reading(), self.sessions_beyond(asked));
        for Waits { server, sessions, .. } in here.iter().map(|reading| &reading.waits) {
            let own = sessions.iter().filter(|(_, txn)| *txn == self.id);
            all.extend(own.map(|(number, _)| Session { server: server.clone(), number: *number }));
        }
        all
    }

    async fn sessions_beyond(&self, asked: Vec<LogId>) -> Vec<Session> {
        let mut asked = BTreeSet::from_iter(asked.into_iter().chain([self.host.id]));
        let mut next = self.neighbours();
        next.retain(|peer| asked.len() < MAX_ASKED && asked.insert(peer.log));
        let question = Message::Sessions { txn: self.id, asked: Vec::from_iter(asked) };
        let answers = next.into_iter().map(|peer| {
            tokio::time::timeout(PATIENCE, self.host.send(self.incarnation, peer, question.clone()))
        });
        // A node of the first release does not know the question.
        let sessions = |answer| match answer {
            Ok(Ok(LinkReply::Sessions(sessions))) => sessions,
            _ => Vec::new(),
        };
        join_all(answers).await.into_iter().flat_map(sessions).collect()
    }

    /// The nodes that it came from, or went to.
    fn neighbours(&self) -> Vec<Peer> {
        let mut peers = Vec::new();
        if let Some(Superior::Node(superior)) = self.superior {
            peers.push(superior);
        }
        peers.extend(self.core.lock().slots.iter().filter_map(|slot| match slot.who {
            Who::Node(peer) => Some(peer),
            _ => None,
        }));
        peers
    }
}

fn identification(txn: TxnId, session: Session) -> Reading {
    let mut waits = Waits::in_server(session.server);
    waits.identify(session.number, txn);
    Reading::new("another node".into(), String::new(), waits)
}
