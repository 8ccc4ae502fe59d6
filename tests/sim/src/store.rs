//! Stores that all nodes share. A call may fail, be slow, panic, or land after its caller has gone.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Vote};
use dtm_core::{AbortKind, BoxError, LogId, Xid, async_trait};
use tokio::time::Instant;

use crate::life::Life;
use crate::world::State;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    TwoPhase,
    Staged,
    Volatile,
    Decider,
}

pub const STORES: [(&str, Kind); 6] = [
    ("one", Kind::TwoPhase),
    ("two", Kind::TwoPhase),
    ("staged", Kind::Staged),
    ("volatile", Kind::Volatile),
    ("decider", Kind::Decider),
    ("rival", Kind::Decider),
];

#[derive(Default)]
pub struct Stores {
    pub writes: Vec<Write>,
    pub marks: BTreeSet<Xid>,
    /// The deciders' abort markers. Their commit markers are among the marks.
    pub refusals: BTreeSet<Xid>,
    down_until: [Option<Instant>; STORES.len()],
    /// Each participant's state holds a clone, so the count shows a leak.
    pub tracker: Arc<()>,
}

/// What one participant wrote.
#[derive(Debug)]
pub struct Write {
    pub xid: Xid,
    pub kind: Kind,
    pub stage: Stage,
    pub life: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Open,
    Prepared,
    Committed,
    Aborted,
}

pub struct Store {
    pub index: usize,
    pub life: Arc<Life>,
}

#[derive(Default)]
pub struct Enlistment {
    /// Its place among the writes.
    pub write: Option<usize>,
    pub tracker: Arc<()>,
}

impl State {
    /// Rolls back the unprepared writes that `lost` picks.
    pub fn lose_writes(&mut self, lost: impl Fn(&Write) -> bool) {
        for place in 0..self.stores.writes.len() {
            let write = &self.stores.writes[place];
            if write.stage == Stage::Open && write.kind != Kind::Volatile && lost(write) {
                self.advance(place, Stage::Aborted);
            }
        }
    }

    /// Moves a write on if it is open, and says where it stands.
    fn advance(&mut self, place: usize, to: Stage) -> Stage {
        let write = &mut self.stores.writes[place];
        if write.stage == Stage::Open {
            write.stage = to;
            let txn = write.xid.txn();
            if to != Stage::Prepared {
                self.witness(txn, to == Stage::Committed, "a store");
            }
        }
        self.stores.writes[place].stage
    }

    /// A decider's commit, with its marker. It may arrive long after its sender has gone.
    fn commit_marked(&mut self, xid: Xid, place: usize) -> bool {
        let to =
            if self.stores.refusals.contains(&xid) { Stage::Aborted } else { Stage::Committed };
        let committed = self.advance(place, to) == Stage::Committed;
        self.stores.marks.extend(committed.then_some(xid));
        committed
    }

    fn read_marker(&mut self, xid: Xid) -> bool {
        let committed = self.stores.marks.contains(&xid);
        self.stores.refusals.extend((!committed).then_some(xid));
        self.note("deciders asked", || format!("the marker of {xid} says {committed}"));
        committed
    }

    fn finish(&mut self, xid: Xid, own: Option<usize>, commit: bool) -> Ack {
        let to = if commit { Stage::Committed } else { Stage::Aborted };
        let listed = |write: &Write| write.xid == xid && write.stage == Stage::Prepared;
        let writes = &self.stores.writes;
        let found = own.or_else(|| writes.iter().position(listed));
        let Some(place) = found.or_else(|| writes.iter().rposition(|write| write.xid == xid))
        else {
            return Ack::Missing;
        };
        let write = &mut self.stores.writes[place];
        let (before, staged) = (write.stage, write.kind == Kind::Staged);
        if commit && staged && self.stores.marks.insert(xid) && before == Stage::Committed {
            self.violate(format!("{xid} was applied twice"));
        }
        if commit && before == Stage::Open {
            self.violate(format!("{xid} was told to commit before it voted"));
        }
        self.stores.writes[place].stage = to;
        self.witness(xid.txn(), commit, "a store");
        Ack::Forget
    }
}

impl Store {
    pub fn kind(&self) -> Kind {
        STORES[self.index].1
    }

    /// Sends a request. Its effect is in a task of its own, so nothing can call it back.
    async fn call<T: Send + 'static>(
        &self,
        effect: impl FnOnce(&mut State) -> T + Send + 'static,
    ) -> Result<T, BoxError> {
        let (world, index, name) = (self.life.world.clone(), self.index, STORES[self.index].0);
        self.life.may_pause().await;
        self.life.turn().await?;
        if world.fault("panics", |rates| rates.store / 4.0) {
            std::panic::resume_unwind(Box::new("a simulated panic"));
        }
        // Only a store with sessions can shut out a late request.
        let late = self.kind() != Kind::Staged;
        if !late {
            world.latency(|rates| rates.store).await;
            self.life.turn().await?;
        }
        let served = async move {
            if late {
                world.latency(|rates| rates.store).await;
            }
            if world.fault("store crashes", |rates| rates.store / 4.0) {
                let until = Instant::now() + Duration::from_millis(world.below(8_000) as u64);
                let mut state = world.lock();
                state.stores.down_until[index] = Some(until);
                state.lose_writes(|write| write.xid.participant() == name);
            }
            let down = world.lock().stores.down_until[index] > Some(Instant::now());
            let result = (!down).then(|| effect(&mut world.lock()));
            world.pause(2).await;
            result.filter(|_| !world.fault("lost store replies", |rates| rates.store))
        };
        let result = if late { tokio::spawn(served).await? } else { served.await };
        self.life.turn().await?;
        Ok(result.ok_or("the store does not answer")?)
    }

    async fn finish(&self, cx: &Context, enlistment: Option<&mut Enlistment>, commit: bool) -> Ack {
        let (xid, own) = (*cx.xid(), enlistment.map(|enlistment| enlistment.write));
        if self.kind() == Kind::Volatile || own == Some(None) {
            if self.life.turn().await.is_ok() {
                self.life.world.lock().witness(xid.txn(), commit, "a listener");
            }
            return Ack::Forget;
        }
        if commit && self.kind() == Kind::Staged && cx.payload() != Some(&payload(&xid)) {
            self.life.world.lock().violate(format!("{xid} lost its payload"));
        }
        let finished = self.call(move |state| state.finish(xid, own.flatten(), commit));
        finished.await.unwrap_or_else(Ack::Remember)
    }

    async fn ask(&self, question: impl FnOnce(&mut State) -> bool + Send + 'static) -> OnePhase {
        match self.call(question).await {
            Ok(true) => OnePhase::Committed,
            Ok(false) => OnePhase::Veto(AbortKind::CommFail.into()),
            Err(error) => OnePhase::Unknown(error),
        }
    }

    async fn decide(&self, write: Option<usize>, to: Stage) -> OnePhase {
        let Some(place) = write else { return OnePhase::Declined };
        self.ask(move |state| state.advance(place, to) == Stage::Committed).await
    }
}

impl Participant for Store {
    type State = Enlistment;

    fn name(&self) -> &str {
        STORES[self.index].0
    }

    fn is_volatile(&self) -> bool {
        self.kind() == Kind::Volatile
    }

    fn is_decider(&self) -> bool {
        self.kind() == Kind::Decider
    }
}

#[async_trait]
impl ResourceManager for Store {
    async fn prepare(&self, cx: &Context, enlistment: &mut Enlistment) -> Vote {
        let (world, xid) = (&self.life.world, *cx.xid());
        if world.lock().oracle.working.get(&xid.txn()).is_some_and(|count| *count > 0) {
            world.lock().violate(format!("{xid} is prepared while a synchronized branch works"));
        }
        let Some(place) = enlistment.write else { return Vote::ReadOnly };
        if world.fault("vetoes", |rates| rates.client) {
            return Vote::veto("a simulated veto");
        }
        match self.call(move |state| state.advance(place, Stage::Prepared)).await {
            Ok(Stage::Prepared) if self.kind() == Kind::Staged => Vote::Staged(payload(&xid)),
            Ok(Stage::Prepared) => Vote::Prepared,
            _ => Vote::veto("the work is lost"),
        }
    }

    async fn commit(&self, cx: &Context, enlistment: Option<&mut Enlistment>) -> Ack {
        self.finish(cx, enlistment, true).await
    }

    fn is_awaited(&self) -> bool {
        self.life.world.below(2) != 0
    }

    async fn abort(&self, cx: &Context, enlistment: Option<&mut Enlistment>) -> Ack {
        self.finish(cx, enlistment, false).await
    }

    async fn commit_one_phase(&self, cx: &Context, enlistment: &mut Enlistment) -> OnePhase {
        if let (Kind::Decider, Some(place), xid) = (self.kind(), enlistment.write, *cx.xid()) {
            return self.ask(move |state| state.commit_marked(xid, place)).await;
        }
        self.decide(enlistment.write.filter(|_| self.kind() == Kind::TwoPhase), Stage::Committed)
            .await
    }

    async fn verify(&self, cx: &Context, enlistment: Option<&mut Enlistment>) -> OnePhase {
        if let (Kind::Decider, xid) = (self.kind(), *cx.xid()) {
            // Only the marker shuts the commit out, and its connection is seen to go much later.
            let world = self.life.world.clone();
            tokio::spawn(async move {
                tokio::time::sleep(Duration::from_secs(60)).await;
                world.lock().lose_writes(|write| write.xid == xid);
            });
            return self.ask(move |state| state.read_marker(xid)).await;
        }
        match enlistment.and_then(|enlistment| enlistment.write) {
            None => OnePhase::Unknowable,
            write => self.decide(write, Stage::Aborted).await,
        }
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let name = STORES[self.index].0;
        self.call(move |state| {
            let listed = |write: &&Write| {
                (write.kind, write.stage) == (Kind::TwoPhase, Stage::Prepared)
                    && write.xid.participant() == name
            };
            state.stores.writes.iter().filter(listed).map(|write| write.xid.to_string()).collect()
        })
        .await
    }

    async fn marks(&self, _: LogId) -> Result<Vec<Xid>, BoxError> {
        let (name, stores) = (STORES[self.index].0, &self.life.world.lock().stores);
        let open =
            |xid: &Xid| stores.writes.iter().any(|it| it.xid == *xid && it.stage == Stage::Open);
        let marks = stores.marks.iter().chain(stores.refusals.iter().filter(|xid| !open(xid)));
        Ok(marks.filter(|xid| xid.participant() == name).copied().collect())
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        let marks = marks.to_vec();
        let remove = move |State { stores, .. }: &mut State| {
            stores.marks.retain(|xid| !marks.contains(xid));
            stores.refusals.retain(|xid| {
                !marks.contains(xid)
                    || stores.writes.iter().any(|it| it.xid == *xid && it.stage == Stage::Open)
            });
        };
        self.call(remove).await
    }
}

fn payload(xid: &Xid) -> Vec<u8> {
    xid.txn().to_bytes().into()
}
