//! Logs in a shared database, and takeover. A member may take a log from an owner that still runs,
//! and that owner learns of it late, with no lease to stop it.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use dtm_core::internal::cluster::{Batch, Durability, Ledger, OpenLog, Queue, Record, Unwritten};
use dtm_core::internal::cluster::{Entropy, Lease, Marks, Member, Membership, Reading};
use dtm_core::internal::cluster::{Sharing, start_member};
use dtm_core::{BoxError, LogError, LogId, MemberInfo, Node};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::life::Life;
use crate::world::World;

/// Longer than an earlier owner's last request can be on its way.
const RETENTION: Duration = Duration::from_secs(200);

pub struct Shelved {
    pub ledger: Ledger,
    pub owner: Option<Arc<Life>>,
    pub retired: bool,
    service: usize,
    epoch: u64,
    /// Until when an earlier owner may still need the marks.
    contested_until: Instant,
}

/// What one member knows of the others. It dies with the member.
struct Directory {
    world: World,
    service: usize,
    /// The logs that this member takes up if they are retired.
    wanted: Mutex<BTreeSet<LogId>>,
}

/// Runs a member on a new log, until that is lost or the process crashes.
pub async fn run(life: &Arc<Life>, address: String) {
    let (world, mut ledger) = (&life.world, Ledger::default());
    let (entropy, queue, lease) =
        (Entropy::seeded(world.number()), Arc::<Queue>::default(), Lease::new());
    let id = entropy.log_id();
    ledger.apply(Record::Opened(entropy.number()));
    let service = if world.lock().named { life.index % 2 } else { 0 };
    let shelved = Shelved {
        ledger: ledger.clone(),
        owner: Some(life.clone()),
        retired: false,
        service,
        epoch: 0,
        contested_until: Instant::now(),
    };
    world.lock().shelf.insert(id, shelved);
    lease.set(Instant::now() + Duration::from_secs(1 << 24));
    let directory = Arc::new(Directory { world: world.clone(), service, wanted: Mutex::default() });
    let sharing = Sharing { membership: directory.clone(), lease };
    let log = OpenLog { id, ledger, queue: queue.clone() };
    let node = start_member(Node::builder(), log, entropy, sharing);
    life.start(&node, address);
    tokio::spawn(take_over(life.clone(), Member::new(&node), directory));
    write(life, id, 0, &queue).await;
}

async fn write(life: &Life, id: LogId, epoch: u64, queue: &Queue) {
    let (world, mut batch) = (&life.world, Batch::default());
    let owns = || life.step() && world.lock().shelf[&id].epoch == epoch;
    loop {
        let urgent =
            poll_fn(|cx| if queue.is_urgent(cx.waker()) { Poll::Ready(()) } else { Poll::Pending });
        let idle = timeout(Duration::from_secs(2), urgent).await.is_err();
        world.latency(|rates| rates.disk).await;
        life.resume().await;
        let open = queue.take(&mut batch);
        let mut failure =
            ((idle || !batch.records.is_empty()) && !owns()).then_some(Durability::Refused);
        if failure.is_none() && !batch.records.is_empty() {
            let apply = |shelved: &mut Shelved| {
                batch.records.drain(..).for_each(|it| shelved.ledger.apply(it))
            };
            world.lock().shelf.get_mut(&id).into_iter().for_each(apply);
            // The reply is lost, and by the time of the repeat the log may have a new owner.
            if world.fault("lost append replies", |rates| rates.disk) {
                world.pause(5_000).await;
                failure = (!owns()).then_some(Durability::Unknown);
            }
        }
        let failure = failure
            .map(|durability| Unwritten { durability, error: LogError::Shared("fenced".into()) });
        if !queue.complete(&mut batch, failure.map_or(Ok(()), Err)) || !open {
            return queue.release();
        }
    }
}

async fn take_over(life: Arc<Life>, member: Member, directory: Arc<Directory>) {
    let world = &life.world;
    while life.is_alive() {
        world.pause(4_000).await;
        life.resume().await;
        let (early, ids) = (
            world.fault("early takeovers", |rates| rates.crash * 2.0),
            Vec::from_iter(world.lock().shelf.keys().copied()),
        );
        let chosen = ids[world.below(ids.len())];
        let wanted = std::mem::take(&mut *directory.wanted.lock());
        for id in ids.into_iter().filter(|_| life.is_alive() && member.is_open()) {
            let mut state = world.lock();
            let shelved = state.shelf.get_mut(&id).expect("no log leaves the shelf");
            let running = shelved.owner.as_ref().filter(|owner| owner.is_alive());
            let is_namesake = shelved.service == directory.service;
            let free = match running {
                Some(owner) => {
                    is_namesake
                        && owner.id != life.id
                        && (owner.is_paused() || early && id == chosen)
                }
                None if shelved.retired => wanted.contains(&id),
                None => is_namesake,
            };
            if !free || member.loads().iter().any(|(held, _)| *held == id) {
                continue;
            }
            if running.is_some() {
                shelved.contested_until = Instant::now() + RETENTION;
            }
            (shelved.owner, shelved.epoch) = (Some(life.clone()), shelved.epoch + 1);
            shelved.retired = false;
            let (ledger, epoch) = (shelved.ledger.clone(), shelved.epoch);
            let is_contested = shelved.contested_until > Instant::now();
            let marks = if is_contested { Marks::Keep } else { Marks::Remove };
            state.note("takeovers", || format!("{life} takes {id} over"));
            drop(state);
            let queue = Arc::<Queue>::default();
            let log = OpenLog { id, ledger, queue: queue.clone() };
            let (ward, life) = (member.adopt(log, marks), life.clone());
            tokio::spawn(async move {
                let finish = async {
                    // It stays for a while, so that a question that asked for it can come again.
                    for round in 0.. {
                        ward.tend().await;
                        if ward.is_halted() || round > 3 && ward.is_finished() && ward.flush().await
                        {
                            break;
                        }
                        sleep(Duration::from_secs(1)).await;
                    }
                    let finished = ward.is_finished();
                    ward.sweep().await;
                    ward.halt();
                    finished
                };
                let (finished, ()) = tokio::join!(finish, async {
                    (write(&life, id, epoch, &queue).await, ward.halt()).1
                });
                if let Some(shelved) =
                    life.world.lock().shelf.get_mut(&id).filter(|it| it.epoch == epoch)
                {
                    (shelved.owner, shelved.retired) = (None, finished);
                }
            });
        }
    }
}

/// Has the retired logs that still have marks taken up once more, as their purge would.
pub fn purge(world: &World) {
    let state = &mut *world.lock();
    for xid in state.stores.marks.iter().chain(&state.stores.refusals) {
        let due = state.shelf.get_mut(&xid.log()).filter(|it| it.contested_until <= Instant::now());
        due.into_iter().for_each(|shelved| shelved.retired = false);
    }
}

impl Membership for Directory {
    fn members(&self) -> BoxFuture<'_, Result<Vec<MemberInfo>, BoxError>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    fn address_of(&self, log: LogId) -> BoxFuture<'_, Option<String>> {
        self.wanted.lock().insert(log);
        let state = self.world.lock();
        let owner =
            state.shelf.get(&log).and_then(|shelved| shelved.owner.as_ref()).map(|owner| owner.id);
        let found = state.endpoints.iter().find(|(_, (life, _))| Some(life.id) == owner);
        Box::pin(std::future::ready(found.map(|(address, _)| address.clone())))
    }

    fn want(&self, log: LogId) {
        if self.world.lock().shelf.get(&log).is_some_and(|it| it.service == self.service) {
            self.wanted.lock().insert(log);
        }
    }

    fn await_predecessors<'a>(&'a self, _: &'a str) -> BoxFuture<'a, ()> {
        unreachable!("no simulated store belongs to one process")
    }

    fn next_reading(&self) -> BoxFuture<'_, ()> {
        Box::pin(sleep(Duration::from_millis(250)))
    }

    fn exchange(&self, _: Vec<Reading>, _: bool) -> BoxFuture<'_, Vec<Reading>> {
        Box::pin(async { Vec::new() })
    }
}
