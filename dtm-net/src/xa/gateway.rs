//! XA's calls, in terms of imported transactions.
//!
//! The gateway keeps a handle on each transaction until its vote, so that it can report an abort.
//! From the vote on, the node's log has it.

use std::collections::HashMap;
use std::time::Duration;

use dtm_core::internal::gateway::{awaits_verdict, trusts_absence};
use dtm_core::{
    AbortKind, AbortReason, Completion, Decision, FullText, Imported, Node, Outcome, Preparation,
    Prepared, Txn,
};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::heuristics::Heuristics;
use super::wire::{Code, Reply, Request, TMFAIL, TMJOIN, TMRESUME, TMSUCCESS, TMSUSPEND, Xid};

/// How long a transaction that has aborted is kept for a coordinator that does not come back.
const KEPT: Duration = Duration::from_secs(3_600);
const SWEEP: Duration = Duration::from_secs(60);
/// The most unvoted transactions.
const MAX_KEPT: usize = 100_000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verb {
    Start,
    Token,
    End,
    Prepare,
    Commit,
    Rollback,
    Recover,
    Forget,
}

pub(super) struct Gateway {
    node: Node,
    state: Mutex<State>,
    heuristics: Heuristics,
}

struct State {
    open: HashMap<Vec<u8>, Open>,
    swept: Instant,
}

struct Open {
    txn: Txn<Imported>,
    /// The coordinator's threads that work in it, and those that have suspended that.
    active: u32,
    suspended: u32,
    /// When it was last seen not to have aborted.
    alive: Instant,
}

/// Both sides are replies. The split only lets `?` end a call early.
type XaResult = Result<Reply, Reply>;

impl Verb {
    pub const ALL: [(&str, Self); 8] = [
        ("start", Self::Start),
        ("token", Self::Token),
        ("end", Self::End),
        ("prepare", Self::Prepare),
        ("commit", Self::Commit),
        ("rollback", Self::Rollback),
        ("recover", Self::Recover),
        ("forget", Self::Forget),
    ];
}

impl Gateway {
    pub fn new(node: Node) -> Self {
        let state = Mutex::new(State { open: HashMap::new(), swept: Instant::now() });
        Self { heuristics: Heuristics::read(node.clone()), node, state }
    }

    pub async fn call(&self, verb: Verb, request: Request) -> XaResult {
        let reply = self.dispatch(verb, request).await;
        // A node that has stopped has let go of its transactions, so their absence means nothing.
        let absent =
            verb == Verb::Recover || matches!(&reply, Err(reply) if reply.name == Code::XAER_NOTA);
        if absent && !trusts_absence(&self.node) {
            return Err(Reply::new(Code::XAER_RMFAIL, "the node has stopped, or has lost its log"));
        }
        reply
    }

    async fn dispatch(&self, verb: Verb, request: Request) -> XaResult {
        let form = "give an xid whose gtrid has 1 to 64 bytes, and whose bqual has at most 64";
        let id = request
            .xid
            .as_ref()
            .and_then(Xid::to_foreign_id)
            .ok_or_else(|| Reply::new(Code::XAER_INVAL, form));
        match verb {
            Verb::Recover => self.recover().await,
            Verb::Start => self.start(id?, &request).await,
            Verb::Token => token(&self.state.lock().await.open.get(&id?).ok_or_else(unknown)?.txn),
            Verb::End => self.end(&id?, &request).await,
            Verb::Prepare => self.prepare(&id?).await,
            Verb::Commit if request.one_phase => self.commit_one_phase(&id?).await,
            Verb::Commit => self.complete(&id?, Decision::Commit).await,
            Verb::Rollback => self.rollback(&id?).await,
            Verb::Forget => self.forget(&id?).await,
        }
    }

    async fn start(&self, id: Vec<u8>, request: &Request) -> XaResult {
        let state = &mut *self.state.lock().await;
        state.sweep();
        let voted = self.node.find_prepared(&id).is_some() || self.heuristics.get(&id).is_some();
        match (request.flags, state.open.get_mut(&id)) {
            (0, None) if !voted => {}
            (0, _) => {
                return Err(Reply::new(Code::XAER_DUPID, "that xid has been started already"));
            }
            (TMRESUME, Some(Open { suspended: 0, .. })) => {
                return Err(out_of_turn("it is not suspended"));
            }
            (TMJOIN | TMRESUME, Some(open)) => {
                open.suspended -= u32::from(request.flags == TMRESUME);
                return token(&open.txn).inspect(|_| open.active = open.active.saturating_add(1));
            }
            (TMJOIN | TMRESUME, None) => {
                return Err(if voted { out_of_turn("it has voted") } else { unknown() });
            }
            _ => return Err(Reply::new(Code::XAER_INVAL, "use TMNOFLAGS, TMJOIN or TMRESUME")),
        }
        if state.open.len() >= MAX_KEPT {
            return Err(Reply::new(
                Code::XAER_RMERR,
                "100,000 transactions are open here; finish some",
            ));
        }
        let mut builder = self.node.transaction().class("xa");
        if request.timeout_seconds > 0 {
            builder = builder.timeout(Duration::from_secs(request.timeout_seconds.into()));
        }
        let txn = builder.import(&id).await?;
        if txn.check().is_err() {
            return Err(Reply::new(Code::XAER_DUPID, "that xid is still being finished"));
        }
        let open = Open { txn, active: 1, suspended: 0, alive: Instant::now() };
        token(&state.open.entry(id).or_insert(open).txn)
    }

    async fn end(&self, id: &[u8], request: &Request) -> XaResult {
        let mut state = self.state.lock().await;
        let open = state.open.get_mut(id).ok_or_else(|| self.absent(id))?;
        match (request.flags, open.active, open.suspended) {
            (TMSUSPEND, 1.., _) => {
                (open.active, open.suspended) = (open.active - 1, open.suspended + 1)
            }
            (TMSUCCESS | TMFAIL, 1.., _) => open.active -= 1,
            (TMSUCCESS | TMFAIL, _, 1..) => open.suspended -= 1,
            (TMSUCCESS | TMFAIL | TMSUSPEND, ..) => {
                return Err(out_of_turn("it has been ended already"));
            }
            _ => return Err(Reply::new(Code::XAER_INVAL, "use TMSUCCESS, TMFAIL or TMSUSPEND")),
        }
        request.unused_tokens.iter().for_each(|token| _ = open.txn.revoke_branch(token));
        let earlier = open.txn.abort_reason();
        if request.flags == TMFAIL {
            open.txn.doom(
                AbortReason::new(AbortKind::Aborted)
                    .with_source("its coordinator ended it with TMFAIL"),
            );
        }
        earlier.map_or(Ok(Reply::ok()), |reason| Err(reason.into()))
    }

    async fn prepare(&self, id: &[u8]) -> XaResult {
        let Some(txn) = self.ended(id, false).await? else {
            return self.node.find_prepared(id).map(|_| Reply::ok()).ok_or_else(unknown);
        };
        let vote = txn.prepare().await;
        self.state.lock().await.open.remove(id);
        match vote {
            Preparation::Prepared(_) => Ok(Reply::ok()),
            Preparation::ReadOnly => Ok(Reply::new(Code::XA_RDONLY, "")),
            // Its yes may be in the log.
            Preparation::Veto(reason) if !trusts_absence(&self.node) => {
                Err(Reply::new(Code::XAER_RMFAIL, reason.full_text()))
            }
            Preparation::Veto(reason) => Err(reason.into()),
        }
    }

    async fn commit_one_phase(&self, id: &[u8]) -> XaResult {
        let txn = self.ended(id, false).await?.ok_or_else(|| self.absent(id))?;
        let (own_id, ending) = (txn.id(), txn.commit_one_phase().await);
        let damage = self.node.damage().into_iter().find(|damage| damage.txn == own_id);
        let answer = match (ending, damage) {
            (Ok(_), Some(damage)) => self.remember(id, Code::XA_HEURMIX, damage.detail).await,
            (Ok(Outcome::Commit), None) => Ok(Reply::ok()),
            (Ok(Outcome::Abort(reason)), None) => Err(reason.into()),
            (Err(doubt), _) => self.remember(id, Code::XA_HEURHAZ, doubt).await,
        };
        self.state.lock().await.open.remove(id);
        answer
    }

    async fn rollback(&self, id: &[u8]) -> XaResult {
        if let Some(txn) = self.ended(id, true).await? {
            let reference = txn.clone();
            txn.abort().await;
            self.state.lock().await.open.remove(id);
            // If not, a prepare has overtaken this call.
            if reference.abort_reason().is_some() {
                return Ok(Reply::ok());
            }
        }
        self.complete(id, Decision::Abort).await
    }

    async fn complete(&self, id: &[u8], decision: Decision) -> XaResult {
        let txn = self.prepared(id).await?;
        let completion =
            if decision == Decision::Commit { txn.commit().await } else { txn.abort().await };
        let forced = |code| Err(Reply::new(code, "an operator forced the other outcome"));
        let failed = |error| match error {
            dtm_core::Error::Refused(why) => Reply::new(Code::XAER_PROTO, why),
            error => Reply::new(Code::XAER_RMFAIL, error.full_text()),
        };
        match completion.map_err(failed)? {
            Completion::AsTold => Ok(Reply::ok()),
            Completion::Forced(Decision::Commit) => forced(Code::XA_HEURCOM),
            Completion::Forced(Decision::Abort) => forced(Code::XA_HEURRB),
            Completion::Damaged(damage) => self.remember(id, Code::XA_HEURMIX, damage.detail).await,
            other => self.remember(id, Code::XA_HEURHAZ, format!("{other:?}")).await,
        }
    }

    async fn forget(&self, id: &[u8]) -> XaResult {
        if self.heuristics.get(id).is_some() {
            let forgotten = self.heuristics.forget(id).await;
            return forgotten.map(|()| Reply::ok()).map_err(|it| Reply::new(Code::XAER_RMFAIL, it));
        }
        match self.prepared(id).await?.forget().await {
            Err(dtm_core::Error::Refused(why)) => Err(Reply::new(Code::XAER_PROTO, why)),
            forgotten => Ok(forgotten.map(|()| Reply::ok())?),
        }
    }

    async fn recover(&self) -> XaResult {
        let (prepared, heuristics) = (self.node.prepared(), self.heuristics.ids());
        // One that has its outcome is the node's to deliver, however long a store is down.
        let ids = prepared
            .iter()
            .filter(|txn| awaits_verdict(txn))
            .filter_map(|txn| txn.foreign_id())
            .chain(heuristics.iter().map(Vec::as_slice));
        let mut reply = Reply::ok();
        reply.xids = Some(
            std::collections::BTreeSet::from_iter(ids)
                .into_iter()
                .filter_map(Xid::from_foreign_id)
                .collect(),
        );
        Ok(reply)
    }

    /// Another handle on an open transaction, which no thread may work in unless it `aborts`.
    async fn ended(&self, id: &[u8], aborts: bool) -> Result<Option<Txn<Imported>>, Reply> {
        // Under the lock the kept handle is there, so this finds the same transaction.
        let state = self.state.lock().await;
        match state.open.get(id) {
            None => Ok(None),
            Some(open) if !aborts && open.active + open.suspended > 0 => {
                Err(out_of_turn("end it first"))
            }
            Some(_) => Ok(Some(self.node.import(id).await?)),
        }
    }

    async fn prepared(&self, id: &[u8]) -> Result<Txn<Prepared>, Reply> {
        let state = self.state.lock().await;
        match (self.heuristics.get(id), self.node.find_prepared(id)) {
            (Some(code), _) => Err(Reply::new(code, "it ended so earlier; forget it")),
            (None, Some(txn)) => Ok(txn),
            _ if state.open.contains_key(id) => Err(out_of_turn("it has not been prepared")),
            _ => Err(unknown()),
        }
    }

    async fn remember(&self, id: &[u8], code: Code, why: impl ToString) -> XaResult {
        self.heuristics.remember(id, code).await.map_err(|it| Reply::new(Code::XAER_RMFAIL, it))?;
        Err(Reply::new(code, why))
    }

    fn absent(&self, id: &[u8]) -> Reply {
        self.node.find_prepared(id).map_or_else(unknown, |_| out_of_turn("it has voted"))
    }
}

impl State {
    fn sweep(&mut self) {
        if self.swept.elapsed() > SWEEP {
            self.swept = Instant::now();
            self.open.retain(|_, open| {
                if open.txn.abort_reason().is_none() {
                    open.alive = self.swept;
                }
                open.alive.elapsed() < KEPT
            });
        }
    }
}

fn token(txn: &Txn<Imported>) -> XaResult {
    let mut reply = Reply::ok();
    reply.token = Some(txn.add_branch()?.to_string());
    Ok(reply)
}

fn unknown() -> Reply {
    Reply::new(
        Code::XAER_NOTA,
        "this node has no such xid; it has finished, or was lost in a restart before its vote",
    )
}

fn out_of_turn(why: &str) -> Reply {
    Reply::new(Code::XAER_PROTO, why)
}
