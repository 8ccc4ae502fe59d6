//! One replica's work on one queue: taking the lease, and passing over the rows while it has that.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dtm_core::kit::{Backoff, NodeRef, Receipt};
use dtm_core::{Backlog, BoxError, FullText};
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, RwLock, SetOnce, watch};
use tokio::time::{Instant, sleep, timeout};

use super::pass::Footing;
use super::table::{Shelf, Sight, Table};
use super::{Registry, Sender};
use crate::sql::{Access, Carrier};

const LEASE: Duration = Duration::from_millis(1_200);
const RENEWAL: Duration = Duration::from_millis(300);
/// It keeps the lease for this long after the last message, since a new holder is slow to start.
const LINGER: Duration = Duration::from_secs(60);
/// When it has failed for this long, it lets the lease lapse, since another replica may fare better.
const TURN: Duration = Duration::from_secs(3);
/// Between looks at a queue whose lease it does not have, and at the rows that are held.
const LOOK: Duration = Duration::from_millis(200);
/// With more carriers than this, the idle ones take turns to look, and keep no connection.
const FEW: usize = 4;
/// Between the holder's looks for other replicas' rows, while it finds none.
const IDLE: Backoff = Backoff::millis(2, 50);
const FAILING: Backoff = Backoff::millis(50, 2_000);

pub(super) struct Relay {
    pub carrier: Arc<dyn Carrier>,
    pub sender: Arc<dyn Sender>,
    pub node: NodeRef,
    /// It is locked for a whole pass, if the broker keeps marks.
    pub footing: tokio::sync::Mutex<Footing>,
    /// Each pass reads it.
    pub passing: RwLock<()>,
    pub state: Mutex<State>,
    pub wakers: Wakers,
    /// What it is called in the lease.
    holder: String,
    pub table: OnceCell<Table>,
    has_lease: watch::Sender<bool>,
    stopped: SetOnce<()>,
}

/// Those that wait for a commit of this node.
#[derive(Default)]
pub(super) struct Wakers {
    pub lease: Notify,
    pub flow: Notify,
    pub receipts: Notify,
}

pub(super) struct State {
    /// What the latest survey found.
    pub backlog: Backlog,
    /// Why it cannot do its work.
    pub failure: Option<String>,
    /// Those of this node's commits that may not have been published.
    pub receipts: Vec<Weak<Receipt>>,
    /// Its latest look found no row, and no other holder.
    pub is_empty: bool,
    last_work: Instant,
}

impl Relay {
    pub fn start(node: &NodeRef, carrier: Arc<dyn Carrier>, sender: Arc<dyn Sender>) -> Arc<Self> {
        let (backlog, last_work) = (Backlog::empty(sender.name()), Instant::now());
        let state =
            State { backlog, failure: None, receipts: Vec::new(), is_empty: false, last_work };
        let relay = Arc::new(Self {
            carrier,
            sender,
            node: node.clone(),
            footing: Default::default(),
            passing: RwLock::new(()),
            state: state.into(),
            wakers: Default::default(),
            holder: uuid::Uuid::new_v4().simple().to_string(),
            table: OnceCell::new(),
            has_lease: watch::Sender::new(false),
            stopped: SetOnce::new(),
        });
        node.add_outbox(Arc::<Self>::downgrade(&relay));
        node.spawn(relay.clone().run());
        relay
    }

    pub async fn table(&self) -> Result<&Table, BoxError> {
        let open =
            || Box::pin(Table::open(self.carrier.clone(), self.node.service(), &*self.sender));
        self.table.get_or_try_init(open).await
    }

    pub fn stop(&self) {
        let _ = self.stopped.set(());
    }

    /// Stops between two passes, so that nothing is sent twice, and gives the lease up.
    pub async fn resign(&self) {
        let _between = self.passing.write().await;
        self.stop();
        if let Some(table) = self.table.get().filter(|_| *self.has_lease.borrow()) {
            let _ = table.lease(&self.holder, Duration::ZERO).await;
        }
        self.carrier.rest().await;
    }

    async fn run(self: Arc<Self>) {
        let work = async {
            tokio::join!(
                self.keep_lease(),
                self.flow(),
                self.retry(),
                self.sign_receipts(),
                self.survey()
            )
        };
        tokio::select! {
            biased;
            _ = self.stopped.wait() => {}
            _ = work => {}
        }
    }

    async fn keep_lease(&self) {
        let (mut failures, mut was_well) = (0, Instant::now());
        loop {
            if self.state.lock().failure.is_none() || !*self.has_lease.borrow() {
                was_well = Instant::now();
            } else if was_well.elapsed() > TURN {
                self.has_lease.send_replace(false);
                sleep(LEASE + LOOK).await;
                was_well = Instant::now();
            }
            let carriers = Registry::count_carriers(&self.node);
            let sight = self.seek_lease(carriers).await;
            let has_lease = matches!(sight, Ok(None));
            self.has_lease.send_if_modified(|had| std::mem::replace(had, has_lease) != has_lease);
            self.state.lock().is_empty = matches!(sight, Ok(Some(Sight::Empty)));
            if has_lease {
                sleep(RENEWAL).await;
                continue;
            }
            match self.report(sight, &mut failures).await {
                Some(Some(Sight::Empty)) if self.node.is_asleep() => {
                    self.carrier.rest().await;
                    tokio::select! {
                        () = self.node.awake() => {}
                        () = self.wakers.lease.notified() => {}
                    }
                }
                Some(Some(Sight::Empty)) if carriers > FEW => {
                    self.carrier.rest().await;
                    let _ =
                        timeout(LOOK / 2 * carriers.min(300) as u32, self.wakers.lease.notified())
                            .await;
                }
                Some(Some(Sight::Empty)) => drop(timeout(LOOK, self.wakers.lease.notified()).await),
                _ => sleep(LOOK).await,
            }
        }
    }

    /// Takes or renews the lease if there is a use for it. It gives `None` then, and else what it saw.
    async fn seek_lease(&self, carriers: usize) -> Result<Option<Sight>, BoxError> {
        let table = self.table().await?;
        let is_busy = *self.has_lease.borrow()
            && self.state.lock().last_work.elapsed() < LINGER
            && !self.node.is_asleep();
        let is_idle = carriers > FEW && self.state.lock().is_empty;
        let sight = match is_busy {
            true => Sight::Waiting,
            false => {
                table.look(&self.holder, if is_idle { Access::Visit } else { Access::Read }).await?
            }
        };
        // Another replica may still reach the broker.
        if sight != Sight::Waiting || self.sender.is_down() {
            return Ok(Some(sight));
        }
        Ok((!table.lease(&self.holder, LEASE).await?).then_some(Sight::Taken))
    }

    async fn flow(&self) {
        let (mut failures, mut idle) = (0, 0_u32);
        loop {
            self.await_lease().await;
            let Some(pass) = self.report(self.pass(Shelf::Flowing).await, &mut failures).await
            else {
                continue;
            };
            idle = if pass.has_changed { 0 } else { idle.saturating_add(1) };
            if pass.last_lane.is_some() {
                self.state.lock().last_work = Instant::now();
            }
            if !(pass.is_cut_short && pass.has_changed) {
                // Batches grow as reading gets dearer, as it does while deleted rows cannot be cleared.
                sleep((pass.reading * 2).min(LEASE)).await;
                let _ = timeout(IDLE.after(idle), self.wakers.flow.notified()).await;
            }
        }
    }

    async fn retry(&self) {
        let (mut failures, mut above) = (0, 0);
        loop {
            self.await_lease().await;
            let pass = self.pass(Shelf::HeldAbove(above)).await;
            let Some(pass) = self.report_failure(pass, &mut failures).await else { continue };
            let next = pass.first_moved.map(|lane| lane - 1).or(pass.last_lane);
            above = next.filter(|_| pass.is_cut_short).unwrap_or(0);
            if pass.first_moved.is_none() {
                sleep((pass.reading * 10).clamp(LOOK, LEASE * 4)).await;
            }
        }
    }

    async fn await_lease(&self) {
        let _ = self.has_lease.subscribe().wait_for(|has| *has).await;
    }

    /// Shows a failure in the health and backs off, or clears the last one.
    async fn report<T>(&self, result: Result<T, BoxError>, failures: &mut u32) -> Option<T> {
        if result.is_ok() {
            self.state.lock().failure = None;
        }
        self.report_failure(result, failures).await
    }

    async fn report_failure<T>(
        &self,
        result: Result<T, BoxError>,
        failures: &mut u32,
    ) -> Option<T> {
        let error = match result {
            Ok(value) => {
                *failures = 0;
                return Some(value);
            }
            Err(error) => error.full_text(),
        };
        let (store, carrier) = (self.sender.name(), self.carrier.name());
        if self
            .state
            .lock()
            .failure
            .replace(format!("its relay from `{carrier}` fails: {error}"))
            .is_none()
        {
            tracing::warn!(%store, %carrier, ?error, "messages cannot be relayed, and will be tried again");
        }
        *failures = failures.saturating_add(1);
        sleep(FAILING.after(*failures)).await;
        None
    }
}
