//! The task that writes one process's pledges, many in one commit, and keeps them its own.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::{BoxError, FullText};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::jobs::Queue;
use crate::jobs::heartbeat::Heartbeat;
use crate::jobs::statements::{AT_ONCE, Hold, are};
use crate::jobs::table::state::READY;
use crate::sql::{Access, Row};

/// The most slips in one commit.
const BATCH: usize = 32;
/// A deadlock with another replica, or a connection that has gone, fails the first of these.
const TRIES: usize = 3;
/// The heartbeat goes on for this long after the last pledge.
const LINGER: Duration = Duration::from_secs(5);
const SWEEP: Duration = Duration::from_secs(1);

pub(super) struct Desk {
    pub heartbeat: Arc<Heartbeat>,
    /// The claims of the pledges that the process still attends to.
    claims: watch::Sender<HashSet<i64>>,
    orders: mpsc::UnboundedSender<Order>,
}

/// Statements about one pledge, which are safe to repeat.
pub(super) struct Slip {
    pub claim: i64,
    pub write: String,
    /// It runs after the commit, and gives at most one row, whose first column is the claim.
    pub read: Option<String>,
    /// An open transaction may make it fail, so it shares no commit with slips that a caller waits for.
    pub may_clash: bool,
}

enum Order {
    Send(Slip, Reply),
    /// Give the rows whose claims are gone to the workers.
    Sweep,
}

type Reply = oneshot::Sender<Result<Option<Row>, String>>;

impl Desk {
    pub fn start(queue: &Arc<Queue>) -> Self {
        let (heartbeat, claims) = (Arc::new(Heartbeat::new()), watch::Sender::default());
        let (orders, received) = mpsc::unbounded_channel();
        let clerk =
            Clerk { queue: queue.clone(), heartbeat: heartbeat.clone(), claims: claims.clone() };
        queue.node.spawn(async move {
            tokio::select! {
                () = clerk.serve(received) => {}
                () = clerk.beat() => {}
            }
        });
        Self { heartbeat, claims, orders }
    }

    pub fn new_claim(&self) -> i64 {
        let claim = fastrand::i64(1..);
        self.claims.send_modify(|claims| _ = claims.insert(claim));
        claim
    }

    /// `may_have_row` is false once its pledge is known to be gone.
    pub fn drop_claim(&self, claim: i64, may_have_row: bool) {
        self.claims.send_modify(|claims| _ = claims.remove(&claim));
        if may_have_row {
            let _ = self.orders.send(Order::Sweep);
        }
    }

    pub async fn send(&self, slip: Slip) -> Result<Option<Row>, BoxError> {
        let (reply, answer) = oneshot::channel();
        let _ = self.orders.send(Order::Send(slip, reply));
        Ok(answer.await.map_err(|_| dtm_core::Error::ShutDown)??)
    }
}

struct Clerk {
    queue: Arc<Queue>,
    heartbeat: Arc<Heartbeat>,
    claims: watch::Sender<HashSet<i64>>,
}

impl Clerk {
    async fn serve(&self, mut orders: mpsc::UnboundedReceiver<Order>) {
        let mut must_sweep = false;
        loop {
            let (mut received, mut slips) = (Vec::new(), Vec::new());
            tokio::select! {
                count = orders.recv_many(&mut received, BATCH) => if count == 0 { return },
                () = sleep(SWEEP), if must_sweep => {}
            }
            for order in received {
                match order {
                    Order::Send(slip, reply) => {
                        slips.extend((!reply.is_closed()).then_some((slip, reply)))
                    }
                    Order::Sweep => must_sweep = true,
                }
            }
            let (clashing, plain) = slips.into_iter().partition(|(slip, _)| slip.may_clash);
            self.answer(plain, TRIES).await;
            self.answer(clashing, 1).await;
            must_sweep = must_sweep && self.sweep().await.is_err();
            self.queue.rest_if_ended().await;
        }
    }

    async fn answer(&self, slips: Vec<(Slip, Reply)>, tries: usize) {
        if slips.is_empty() {
            return;
        }
        let (slips, replies): (Vec<_>, Vec<_>) = slips.into_iter().unzip();
        let mut sent = send(&self.queue, &slips).await;
        for _ in 1..tries {
            if sent.is_err() {
                sent = send(&self.queue, &slips).await;
            }
        }
        let mut sent = sent.map_err(|error| error.full_text());
        for (slip, reply) in slips.iter().zip(replies) {
            let _ = reply
                .send(sent.as_mut().map(|rows| slip.take_row(rows)).map_err(|why| why.clone()));
        }
    }

    async fn sweep(&self) -> Result<(), BoxError> {
        let (Self { queue, heartbeat, claims }, table) = (self, self.queue.table().await?);
        let (jobs, worker) = (table.through("own", "due"), heartbeat.worker);
        let look = format!(
            "SELECT id, claim FROM {jobs} WHERE queue = {} AND state = {worker}",
            table.queue
        );
        let mut holds = Vec::new();
        for row in queue
            .carrier
            .send(Access::Read, table.whole(table.spelling.begin_reading, &look))
            .await?
        {
            holds.push(Hold { row: row.number(0)?, claim: row.number(1)? });
        }
        holds.retain(|hold| !claims.borrow().contains(&hold.claim));
        for holds in holds.chunks(AT_ONCE) {
            let free =
                format!("{} state = {READY}, claim = 0 WHERE {}", table.update(), are(holds));
            queue
                .carrier
                .send(Access::Write, table.whole(table.spelling.begin_lazily, &free))
                .await?;
            queue.enqueued.send_replace(());
        }
        Ok(())
    }

    /// For an insert that arrives after its claim has gone.
    async fn sweep_now_and_then(&self) {
        loop {
            sleep(LINGER).await;
            let _ = self.sweep().await;
        }
    }

    /// Beats only while there are pledges, so that an idle store may sleep.
    async fn beat(&self) {
        let mut claims = self.claims.subscribe();
        loop {
            let _ = claims.wait_for(|claims| !claims.is_empty()).await;
            let idle = async {
                while timeout(LINGER, claims.changed()).await.is_ok() || !claims.borrow().is_empty()
                {
                }
            };
            tokio::select! {
                never = self.heartbeat.keep(&self.queue) => match never {},
                () = idle => {}
                () = self.sweep_now_and_then() => {}
            }
        }
    }
}

impl Slip {
    pub fn take_row(&self, rows: &mut Vec<Row>) -> Option<Row> {
        let place = rows.iter().position(|row| row.number(0).ok() == Some(self.claim))?;
        Some(rows.swap_remove(place))
    }
}

/// Commits the writes durably, and gives the rows of the reads.
pub(super) async fn send(queue: &Queue, slips: &[Slip]) -> Result<Vec<Row>, BoxError> {
    let table = queue.table().await?;
    let writes = Vec::from_iter(slips.iter().map(|slip| &*slip.write));
    let reads = Vec::from_iter(slips.iter().filter_map(|slip| slip.read.as_deref()));
    let mut message = table.whole(table.spelling.begin, &writes.join("; "));
    if !reads.is_empty() {
        message += &format!("; {}", table.whole(table.spelling.begin_reading, &reads.join("; ")));
    }
    queue.carrier.send(Access::Write, message).await
}
