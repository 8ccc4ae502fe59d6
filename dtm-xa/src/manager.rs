//! The node's events, passed to a branch's own thread, or after a restart to a spare one.
//!
//! A store prepares even when it is alone, since XA has no way to ask how a one-phase commit ended.

use std::collections::BTreeSet;
use std::sync::Arc;

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{BoxError, LogId, Xid, async_trait};
use parking_lot::Mutex;

use crate::Options;
use crate::connection::{Connection, Target};
use crate::outcomes::{self, Finish};
use crate::threads::{Lease, Threads};
use crate::xid::RawXid;

const SPARE_THREADS: usize = 2;
const CANCELLED: &str = "a call to `run` was cancelled, so nobody knows how its closure ended";

pub(crate) struct Manager {
    name: String,
    options: Options,
    pub branches: Threads,
    /// They run no closure, so work that waits for a lock cannot hold up the commit that frees it.
    spares: Threads,
    /// Branches that the store has ended by itself. They count as marks, since the node removes a mark only
    /// once the record of its transaction is durable, and only then may the store forget.
    to_forget: Mutex<BTreeSet<Xid>>,
}

#[derive(Default)]
pub(crate) struct State {
    pub lease: Option<Lease>,
    /// A closure has been sent whose result nobody has taken.
    pub is_running: bool,
}

impl Manager {
    pub fn new(name: &str, target: Target, options: Options) -> Self {
        let target = Arc::new(target);
        Self {
            name: name.into(),
            branches: Threads::new(target.clone(), options.threads),
            spares: Threads::new(target, SPARE_THREADS),
            options,
            to_forget: Mutex::default(),
        }
    }

    async fn on_spare<T: Send + 'static>(
        &self,
        step: impl FnOnce(&mut Connection) -> T + Send + 'static,
    ) -> Result<T, BoxError> {
        self.spares.lease(RawXid::NULL).await?.run(|branch| step(branch.connection)).await
    }

    fn acknowledge(&self, cx: &Context, finish: Result<Finish, BoxError>) -> Ack {
        match finish {
            Ok(Finish::Done) => Ack::Forget,
            Ok(Finish::Missing) => Ack::Missing,
            Ok(Finish::Again(why)) => Ack::remember(why),
            Ok(Finish::Contradicted(error)) => Ack::Damaged(error.into()),
            Ok(Finish::Heuristic(error)) => {
                self.to_forget.lock().insert(*cx.xid());
                Ack::Damaged(error.into())
            }
            Err(error) => Ack::Remember(error),
        }
    }
}

impl Participant for Manager {
    type State = State;

    fn name(&self) -> &str {
        &self.name
    }
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, _: &Context, state: &mut State) -> Vote {
        match &state.lease {
            _ if state.is_running => Vote::veto(CANCELLED),
            Some(lease) => lease.run(|branch| branch.prepare()).await.unwrap_or_else(Vote::veto),
            None => Vote::ReadOnly,
        }
    }

    async fn commit(&self, cx: &Context, state: Option<&mut State>) -> Ack {
        let xid = RawXid::of(cx.xid());
        let finish = match state.and_then(|state| state.lease.as_ref()) {
            Some(lease) => lease.run(|branch| branch.commit()).await,
            None => self.on_spare(move |connection| outcomes::commit(connection, xid, false)).await,
        };
        self.acknowledge(cx, finish)
    }

    async fn abort(&self, cx: &Context, state: Option<&mut State>) -> Ack {
        let xid = RawXid::of(cx.xid());
        let finish = match state.map(|state| state.lease.as_ref()) {
            Some(Some(lease)) => lease.run(|branch| branch.roll_back()).await,
            Some(None) => Ok(Finish::Done),
            None => self.on_spare(move |connection| outcomes::roll_back(connection, xid)).await,
        };
        self.acknowledge(cx, finish)
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let listed = self.on_spare(Connection::list).await??;
        let reported = BTreeSet::from_iter(self.to_forget.lock().iter().map(Xid::to_string));
        Ok(listed.into_iter().map(RawXid::to_text).filter(|id| !reported.contains(id)).collect())
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(self.options.identity.clone())
    }

    async fn marks(&self, _: LogId) -> Result<Vec<Xid>, BoxError> {
        Ok(self.to_forget.lock().iter().copied().collect())
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        for mark in marks {
            let xid = RawXid::of(mark);
            self.on_spare(move |connection| outcomes::forget(connection, xid)).await??;
            self.to_forget.lock().remove(mark);
        }
        Ok(())
    }
}
