//! Kafka as a broker: its checks, and one session for each log that this node publishes for.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::internal::stores::logged_identity;
use dtm_core::{BoxError, Error, LogId, Name, Node, TxnId, Xid};
use parking_lot::Mutex;
use rdkafka::ClientConfig;

use super::blocking::{Detached, base_settings, on_thread};
use super::marks;
use super::producer::Producer;
use super::record::Staged;
use super::session::Session;
use super::topics::Topics;
use crate::broker::{Broker, FRESH_CHECK, Outlet, Unanswered};
use crate::staged::Format;
use crate::staged::queue::{Answer, Batch, Lane};

/// The identity of a store that was declared before its cluster had ever been reached.
const UNKNOWN: &str = "Kafka";
/// A topic that was seen within this time is published to without another question.
const FRESH_TOPIC: Duration = Duration::from_secs(1);
/// The session of a log that was taken over is closed after this long unused.
const IDLE: Duration = Duration::from_secs(60);

pub(super) struct Cluster {
    store: Name,
    settings: ClientConfig,
    topics: Topics,
    /// The node's own session.
    own: SessionKey,
    /// What the log knows the store by, if it has had it before.
    logged: Option<String>,
    /// The identity that the node was given, and the one that the cluster has turned out to have.
    declared: OnceLock<String>,
    found: OnceLock<String>,
    sessions: Mutex<HashMap<SessionKey, Arc<Mutex<Session>>>>,
    /// The prefixes other than its own whose topic of marks is known to exist.
    other_prefixes: Mutex<HashSet<String>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct SessionKey {
    log: LogId,
    /// The prefix of its marks, if it has any.
    marks: Option<String>,
}

impl Cluster {
    pub fn new(
        node: &Node,
        store: Name,
        settings: &ClientConfig,
        marks: Option<String>,
    ) -> Result<Self, Error> {
        let settings = base_settings(settings);
        let topics = Topics::new(store, &settings).map_err(|error| Error::store(store, error))?;
        // Settings that no ordered producer can have must show now, and not after a vote.
        let trial = Producer::ordered(&settings, None, topics.batch_size());
        drop(Detached::new(trial.map_err(|error| Error::store(store, error))?));
        let (own, logged) =
            (SessionKey { log: node.log_id(), marks }, logged_identity(node, store));
        let mut session = Session::new(&settings, own.log, store, own.marks.as_deref());
        session.is_new = logged.is_none();
        let sessions = Mutex::new([(own.clone(), Arc::new(Mutex::new(session)))].into());
        let (declared, found, other_prefixes) = Default::default();
        Ok(Self { store, settings, topics, own, logged, declared, found, sessions, other_prefixes })
    }

    /// Runs `work` on a thread of its own, once the session is free.
    async fn in_session<T: Send + 'static>(
        &self,
        key: SessionKey,
        work: impl FnOnce(&mut Session, usize) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let (session, batch_size) = (self.session(key), self.topics.batch_size());
        on_thread(move || work(&mut session.lock(), batch_size)).await
    }

    fn session(&self, key: SessionKey) -> Arc<Mutex<Session>> {
        let mut sessions = self.sessions.lock();
        sessions.retain(|other, session| {
            let is_idle =
                Arc::strong_count(session) == 1 && session.lock().last_used.elapsed() > IDLE;
            !is_idle || other.log == self.own.log || other.log == key.log
        });
        let new = |key: &SessionKey| {
            Session::new(&self.settings, key.log, self.store, key.marks.as_deref())
        };
        sessions.entry(key).or_insert_with_key(|key| Arc::new(Mutex::new(new(key)))).clone()
    }

    /// The sessions in which `log` may have marks.
    fn marking_sessions(&self, log: LogId) -> Vec<SessionKey> {
        self.session(SessionKey { log, marks: self.own.marks.clone() });
        let sessions = self.sessions.lock();
        sessions.keys().filter(|key| key.log == log && key.marks.is_some()).cloned().collect()
    }

    /// Makes the topic of marks that a payload names. The store that staged it may have had other
    /// options than this one, and may never have reached the cluster.
    async fn ensure_marks_of(&self, prefix: &str) -> Result<(), BoxError> {
        if self.own.marks.as_deref() != Some(prefix) && !self.other_prefixes.lock().contains(prefix)
        {
            self.topics.ensure_for_marks(&marks::topic(prefix)).await?;
            self.other_prefixes.lock().insert(prefix.into());
        }
        Ok(())
    }

    /// Why a topic would refuse one of the records, if it would.
    async fn refusal(
        &self,
        records: &[Staged],
        fresh: Duration,
    ) -> Result<Option<String>, BoxError> {
        let mut topics = HashMap::new();
        for record in records {
            if !topics.contains_key(&record.topic) {
                topics.insert(&record.topic, self.topics.look_up(&record.topic, fresh).await?);
            }
            let topic = topics[&record.topic].clone();
            if let Err(why) = topic.and_then(|topic| self.topics.admit(Some(topic), record)) {
                return Ok(Some(why));
            }
        }
        Ok(None)
    }
}

impl Broker for Cluster {
    type Message = Staged;
    type Hold = ();

    const FORMAT: Format = Format::Kafka;
    /// Their mark is then under 50 KB.
    const BATCH: usize = 2_000;
    const RUNNERS: usize = 1;

    fn lane(record: &Staged) -> Lane {
        record.topic.as_bytes().into()
    }

    async fn inspect(&self) -> Result<(), BoxError> {
        let found = format!("Kafka cluster {}", self.topics.cluster_id().await?);
        if let Some(declared) =
            self.declared.get().filter(|it| ![UNKNOWN, &found].contains(&it.as_str()))
        {
            return Err(format!("it is the {found}, and the log's is the {declared}; point the store back, or declare it without an outbox once").into());
        }
        let _ = self.found.set(found);
        if let Some(prefix) = &self.own.marks {
            let needs_zstd = self.topics.ensure_for_marks(&marks::topic(prefix)).await?;
            let open = move |session: &mut Session, batch_size| {
                // A client that cannot read the marks must find that out before it writes any.
                session.is_new &= !needs_zstd;
                session.list_marks(batch_size)
            };
            self.in_session(self.own.clone(), open).await?;
        }
        Ok(())
    }

    async fn ping(&self) -> Result<(), BoxError> {
        self.topics.ping().await
    }

    async fn check(&self, _: TxnId, records: &[Staged], is_busy: bool) -> Result<(), BoxError> {
        let fresh = if is_busy { FRESH_CHECK } else { Duration::ZERO };
        self.refusal(records, fresh)
            .await
            .map_err(Unanswered)?
            .map_or(Ok(()), |why| Err(why.into()))
    }

    fn check_from_memory(&self, records: &[Staged]) -> Result<(), BoxError> {
        Ok(records
            .iter()
            .try_for_each(|it| self.topics.admit(self.topics.remembered(&it.topic), it))?)
    }

    async fn publish(&self, batch: &Batch<Outlet<Self>>) -> Result<(), BoxError> {
        let marks_of = |records: &[Staged]| records.first().and_then(|record| record.marks.clone());
        let marks = batch.turns.first().and_then(|turn| marks_of(&turn.job.work.messages));
        if let Some(prefix) = &marks {
            self.ensure_marks_of(prefix).await?;
        }
        let mut jobs = Vec::new();
        // The rest goes in the next batch. A record that cannot go would spoil this one for all.
        for turn in batch.turns.iter().take_while(|turn| marks_of(&turn.job.work.messages) == marks)
        {
            match self.refusal(&turn.job.work.messages, FRESH_TOPIC).await? {
                None => jobs.push(turn.job.clone()),
                Some(why) => {
                    let xid = turn.job.xid;
                    let key = SessionKey { log: batch.log, marks: marks.clone() };
                    let is_marked = turn.is_repeat
                        && self.in_session(key, Session::list_marks).await?.contains(&xid);
                    batch.answer(
                        turn,
                        if is_marked { Answer::Applied } else { Answer::Refused(why) },
                    );
                    break;
                }
            }
        }
        if !jobs.is_empty() {
            let permits = Vec::from_iter(batch.turns.iter().filter_map(|turn| turn.permit.clone()));
            let publish = move |session: &mut Session, size| session.publish(&jobs, &permits, size);
            let answers = self.in_session(SessionKey { log: batch.log, marks }, publish).await?;
            for (turn, answer) in batch.turns.iter().zip(answers) {
                answer.into_iter().for_each(|answer| batch.answer(turn, answer));
            }
        }
        Ok(())
    }

    fn identity(&self) -> String {
        let best = self.found.get().or(self.logged.as_ref().filter(|it| it.starts_with(UNKNOWN)));
        self.declared.get_or_init(|| best.map_or(UNKNOWN.into(), Clone::clone)).clone()
    }

    fn had_identity(&self, identity: &str) -> bool {
        identity == UNKNOWN || self.found.get().is_some_and(|found| found == identity)
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        let mut all = Vec::new();
        for key in self.marking_sessions(log) {
            all.extend(self.in_session(key, Session::list_marks).await?);
        }
        Ok(all)
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        for key in marks.first().map(|xid| self.marking_sessions(xid.log())).unwrap_or_default() {
            let marks = marks.to_vec();
            self.in_session(key, move |session, size| session.remove_marks(&marks, size)).await?;
        }
        Ok(())
    }
}
