//! A manager that records its calls and answers them as a test tells it to.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use dtm_core::rm::{
    Ack, Context, Declared, Events, Join, OnePhase, Participant, ResourceManager, Started, Vote,
};
use dtm_core::{AbortKind, BoxError, Node, TxnId, TxnRef};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Semaphore;

/// Clones share one store, which so outlives a node.
#[derive(Clone)]
pub struct Mock {
    pub name: String,
    pub volatile: bool,
    pub decider: bool,
    pub events: Events,
    pub identity: Option<String>,
    store: Arc<Mutex<Store>>,
}

#[derive(Default)]
pub struct Store {
    pub calls: Vec<&'static str>,
    pub prepared: BTreeSet<String>,
    pub committed: BTreeSet<TxnId>,
    pub payloads: Vec<Vec<u8>>,
    /// While set, `commit` and `abort` ask to be called again, and a decider gives no verdict.
    pub down: bool,
    script: VecDeque<(&'static str, Act)>,
}

/// What one call does in place of succeeding.
#[derive(Clone)]
pub enum Act {
    Veto(AbortKind),
    ReadOnly,
    Stage(Vec<u8>),
    Panic,
    Remember,
    Missing,
    Unknown,
    Unknowable,
    Decline,
    OnlyPrepare,
    /// Waits until the gate opens, and then succeeds.
    Wait(Gate),
    /// Blocks its thread for this long, and then succeeds.
    Stall(std::time::Duration),
}

#[derive(Clone)]
pub struct Gate(Arc<Semaphore>);

impl Gate {
    pub fn open(&self) {
        self.0.close();
    }
}

impl Mock {
    pub fn new(name: &str) -> Self {
        let (events, store) = Default::default();
        Self { name: name.into(), volatile: false, decider: false, events, identity: None, store }
    }

    pub fn volatile(name: &str) -> Self {
        let mut mock = Self::new(name);
        mock.volatile = true;
        mock
    }

    pub async fn on(&self, node: &Node) -> Declared<Self> {
        node.declare(self.clone()).await.unwrap()
    }

    /// Scripts the next `call`.
    pub fn next(&self, call: &'static str, act: Act) {
        self.store().script.push_back((call, act));
    }

    /// Makes the next `call` wait for the gate.
    pub fn hold(&self, call: &'static str) -> Gate {
        let gate = Gate(Arc::new(Semaphore::new(0)));
        self.next(call, Act::Wait(gate.clone()));
        gate
    }

    pub fn store(&self) -> MutexGuard<'_, Store> {
        self.store.lock()
    }

    pub fn calls(&self) -> Vec<&'static str> {
        self.store().calls.clone()
    }

    pub async fn called(&self, call: &str) {
        crate::eventually!(self.calls().contains(&call), "no {call} in {:?}", self.calls());
    }

    pub fn has(&self, id: TxnId) -> bool {
        self.store().committed.contains(&id)
    }

    async fn act(&self, call: &'static str) -> Option<Act> {
        let act = {
            let mut store = self.store();
            store.calls.push(call);
            let place = store.script.iter().position(|(scripted, _)| *scripted == call)?;
            store.script.remove(place)?.1
        };
        match act {
            Act::Panic => panic!("a scripted panic in {call}"),
            Act::Wait(gate) => gate.0.acquire().await.ok().and(None),
            Act::Stall(time) => {
                std::thread::sleep(time);
                None
            }
            act => Some(act),
        }
    }

    async fn finish(&self, call: &'static str, cx: &Context) -> Ack {
        let act = self.act(call).await;
        let mut store = self.store();
        match act {
            Some(Act::Missing) => return Ack::Missing,
            Some(_) => return Ack::remember("not yet"),
            None if store.down => return Ack::remember("the store is down"),
            None => {}
        }
        let prepared = store.prepared.remove(&cx.xid().to_string()) || cx.payload().is_some();
        if call == "commit" && prepared && store.committed.insert(cx.xid().txn()) {
            store.payloads.extend(cx.payload().map(Into::into));
        }
        Ack::Forget
    }

    async fn decide(&self, call: &'static str, cx: &Context) -> OnePhase {
        match self.act(call).await {
            Some(Act::Veto(kind)) => OnePhase::Veto(kind.into()),
            Some(Act::Unknown) => OnePhase::Unknown("the reply was lost".into()),
            Some(Act::Unknowable) => OnePhase::Unknowable,
            Some(Act::OnlyPrepare) => {
                self.store().prepared.insert(cx.xid().to_string());
                OnePhase::Prepared
            }
            Some(_) => OnePhase::Declined,
            None if self.decider && self.store().down => OnePhase::Unknown("it is down".into()),
            None => {
                self.store().committed.insert(cx.xid().txn());
                OnePhase::Committed
            }
        }
    }
}

/// Declares the durable mocks `a` and `b`.
pub async fn pair(node: &Node) -> (Declared<Mock>, Declared<Mock>) {
    (Mock::new("a").on(node).await, Mock::new("b").on(node).await)
}

/// Does some work in each of the mocks.
pub async fn work(txn: &TxnRef, mocks: &[&Declared<Mock>]) {
    for mock in mocks {
        *mock.join(txn).await.unwrap() += 1;
    }
}

impl Participant for Mock {
    type State = u32;

    fn name(&self) -> &str {
        &self.name
    }

    fn is_volatile(&self) -> bool {
        self.volatile
    }

    fn is_decider(&self) -> bool {
        self.decider
    }

    fn events(&self) -> Events {
        self.events
    }
}

#[dtm_core::async_trait]
impl ResourceManager for Mock {
    async fn prepare(&self, cx: &Context, _: &mut u32) -> Vote {
        match self.act("prepare").await {
            Some(Act::Veto(kind)) => Vote::Veto(kind.into()),
            Some(Act::Stage(payload)) => Vote::Staged(payload),
            Some(_) => Vote::ReadOnly,
            None => {
                self.store().prepared.insert(cx.xid().to_string());
                Vote::Prepared
            }
        }
    }

    async fn commit(&self, cx: &Context, _: Option<&mut u32>) -> Ack {
        self.finish("commit", cx).await
    }

    async fn abort(&self, cx: &Context, _: Option<&mut u32>) -> Ack {
        self.finish("abort", cx).await
    }

    async fn commit_one_phase(&self, cx: &Context, _: &mut u32) -> OnePhase {
        self.decide("one_phase", cx).await
    }

    async fn verify(&self, cx: &Context, _: Option<&mut u32>) -> OnePhase {
        self.decide("verify", cx).await
    }

    async fn outcome_lost(&self, _: &Context, _: &mut u32) {
        self.act("lost").await;
    }

    async fn started(&self, started: &Started, _: &mut Self::State) -> Join {
        self.act(if started.is_branch() { "branch" } else { "started" }).await;
        if started.class() == Some("join") { Join::Yes } else { Join::No }
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        // It is left out of the calls, unless a test has asked for it.
        if self.store().script.iter().any(|(call, _)| *call == "recover") {
            self.act("recover").await;
        }
        Ok(self.store().prepared.iter().cloned().collect())
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(self.identity.clone())
    }
}
