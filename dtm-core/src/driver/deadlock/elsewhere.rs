//! Finding a transaction that waits for a lock which it holds through another node.
//!
//! A server shows every wait, and a node knows only its own sessions. So when a transaction that
//! spans nodes waits for an unknown session, its other nodes are asked which sessions it has there.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::{Detector, Graph, Reading};
use crate::driver::registry::Registry;
use crate::driver::{Host, Transaction};
use crate::link::{LinkReply, Message, SessionId};
use crate::manager::Waits;
use crate::{LogId, TxnId};

/// How many waiting transactions are asked about after one reading. The oldest go first.
const MAX_QUESTIONS: usize = 64;
/// A question goes no further once it has reached this many nodes.
const MAX_ASKED: usize = 256;
const PATIENCE: Duration = Duration::from_millis(700);
/// Questions that come this close together share one reading.
const FRESH: Duration = Duration::from_millis(100);

/// The latest readings that were taken for another node, and when.
pub(super) type RecentReadings = tokio::sync::Mutex<Option<(Instant, Arc<[Reading]>)>>;

impl Detector {
    /// The sessions of `txn` here, and on the nodes beyond that have not been `asked`.
    pub async fn sessions_of(&self, txn: &Transaction, asked: Vec<LogId>) -> Vec<SessionId> {
        let (here, mut all) =
            tokio::join!(self.recent_readings(txn.host()), sessions_beyond(txn, asked));
        for Waits { server, sessions, .. } in here.iter().map(|reading| &reading.waits) {
            let own = sessions.iter().filter(|(_, id)| *id == txn.id());
            all.extend(
                own.map(|(number, _)| SessionId { server: server.clone(), number: *number }),
            );
        }
        all
    }

    async fn recent_readings(&self, host: &Host) -> Arc<[Reading]> {
        let mut recent = self.for_others.lock().await;
        if let Some((_, readings)) = recent.as_ref().filter(|(at, _)| at.elapsed() < FRESH) {
            return readings.clone();
        }
        let readings: Arc<[_]> = self.read_all(host).await.into();
        *recent = Some((Instant::now(), readings.clone()));
        readings
    }
}

/// What other nodes know of the sessions that transactions wait for in `readings`.
pub(super) async fn identify(registry: &Registry, readings: &[Reading]) -> Vec<Reading> {
    let waiting = Graph::new(readings).waiting_for_sessions();
    let spread = waiting.into_iter().filter_map(|id| registry.get(id));
    let spread = spread.filter(|txn| !txn.neighbours().is_empty()).take(MAX_QUESTIONS);
    let replies = spread.map(|txn| async move {
        let sessions = sessions_beyond(&txn, Vec::new()).await;
        sessions.into_iter().map(move |session| identification(txn.id(), session))
    });
    join_all(replies).await.into_iter().flatten().collect()
}

async fn sessions_beyond(txn: &Transaction, asked: Vec<LogId>) -> Vec<SessionId> {
    let mut asked = BTreeSet::from_iter(asked.into_iter().chain([txn.host().log_id()]));
    let mut next = txn.neighbours();
    next.retain(|peer| asked.len() < MAX_ASKED && asked.insert(peer.log));
    let question = Message::Sessions { txn: txn.id(), asked: Vec::from_iter(asked) };
    let replies = next.into_iter().map(|peer| timeout(PATIENCE, txn.send(peer, question.clone())));
    let sessions = |reply| match reply {
        Ok(Ok(LinkReply::Sessions(sessions))) => sessions,
        _ => Vec::new(),
    };
    join_all(replies).await.into_iter().flat_map(sessions).collect()
}

fn identification(txn: TxnId, session: SessionId) -> Reading {
    let mut waits = Waits::in_server(session.server);
    waits.identify(session.number, txn);
    Reading::new("another node".into(), String::new(), waits)
}
