//! A node's process, from opening its log until it crashes, and the loop that restarts it.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use dtm_core::internal::link::Endpoint;
use dtm_core::internal::testing::log::{Batch, FileLog, Queue, Record, write_batch};
use dtm_core::internal::testing::{self, Entropy, OpenLog};
use dtm_core::rm::Declared;
use dtm_core::{BoxError, FullText, LogError, Node};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::disk::{Platter, SimDisk};
use crate::net::SimLink;
use crate::store::{STORES, Store};
use crate::world::World;

/// Small, so that most runs compact.
const LOG_SPACE: u64 = 700;

pub struct Life {
    pub world: World,
    pub index: usize,
    pub id: u64,
    pub node: Mutex<Option<Node>>,
    pub stores: Mutex<[Option<Declared<Store>>; STORES.len()]>,
    dead: AtomicBool,
    paused_until: Mutex<Option<Instant>>,
}

impl Life {
    /// A point at which the process may crash. False if it has.
    pub fn step(&self) -> bool {
        if self.is_alive() && self.world.fault("crashes", |rates| rates.crash) {
            self.crash();
        }
        self.is_alive()
    }

    /// As [`Self::step`], before or after something that others can see.
    pub async fn turn(&self) -> Result<(), BoxError> {
        self.step().then_some(()).ok_or("the process has crashed".into())
    }

    pub fn is_alive(&self) -> bool {
        !self.dead.load(Relaxed)
    }

    /// A point at which a member may stop for so long that its logs are taken from it.
    pub async fn may_pause(&self) {
        let (world, shared) = (&self.world, self.world.lock().shared);
        if shared && !self.is_paused() && world.fault("pauses", |rates| rates.crash / 2.0) {
            let length = Duration::from_millis(world.below(25_000) as u64);
            *self.paused_until.lock() = Some(Instant::now() + length);
        }
        self.resume().await;
    }

    pub fn is_paused(&self) -> bool {
        *self.paused_until.lock() > Some(Instant::now())
    }

    /// Waits out a pause. The tasks then wake in any order.
    pub async fn resume(&self) {
        let until = *self.paused_until.lock();
        if let Some(until) = until.filter(|_| self.is_paused()) {
            tokio::time::sleep_until(until).await;
            self.world.pause(20).await;
        }
    }

    pub fn crash(&self) {
        if self.dead.swap(true, Relaxed) {
            return;
        }
        self.world.note("exits", || format!("{self} is gone"));
        self.world.lock().endpoints.retain(|_, (life, _)| life.id != self.id);
        let (node, stores) = (self.node.lock().take(), std::mem::take(&mut *self.stores.lock()));
        node.iter().for_each(dtm_core::testing::crash);
        drop(stores);
    }

    /// Declares the stores and starts the link.
    pub fn start(self: &Arc<Self>, node: &Node, address: String) {
        *self.node.lock() = Some(node.clone());
        for index in 0..STORES.len() {
            tokio::spawn(self.clone().declare(node.clone(), index));
        }
        let link = Arc::new(SimLink { life: self.clone(), address: address.clone() });
        let endpoint = Endpoint::attach(node, link).expect("a new node has no link");
        self.world.lock().endpoints.insert(address, (self.clone(), endpoint));
    }

    async fn run(self: &Arc<Self>, platter: &Platter, address: String) {
        let (world, disk) = (&self.world, SimDisk { platter: platter.clone(), life: self.clone() });
        let entropy = Entropy::seeded(world.number());
        let mut log = match FileLog::open(disk, LOG_SPACE, entropy.clone()) {
            Ok(log) => log,
            Err(LogError::Io { .. }) => return,
            Err(error) => {
                return world.lock().violate(format!("{self} cannot open: {}", error.full_text()));
            }
        };
        let queue = Arc::new(Queue::default());
        let opened = OpenLog { id: log.id(), ledger: log.ledger().clone(), queue: queue.clone() };
        let node = testing::start(Node::builder(), opened, entropy);
        self.start(&node, address);

        let mut batch = Batch::default();
        loop {
            let urgent = poll_fn(|cx| match queue.is_urgent(cx.waker()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            });
            let idle = tokio::time::timeout(Duration::from_secs(2), urgent).await.is_err();
            world.latency(|rates| rates.disk).await;
            let open = queue.take(&mut batch);
            if !idle && batch.records.iter().any(|record| !matches!(record, Record::Address(..))) {
                // An audit record has the real time, which no seed replays.
                let show = |record: &Record| match record {
                    Record::Audit(audit) => audit.action.clone(),
                    record => format!("{record:?}"),
                };
                let shown = || Vec::from_iter(batch.records.iter().map(show)).join(", ");
                world.note("forced writes", || format!("{self} writes [{}]", shown()));
            }
            if !write_batch(&mut log, &queue, &mut batch, idle || !open) || !open {
                break;
            }
        }
        queue.release();
        // A node whose log failed keeps running until somebody restarts it.
        if self.is_alive() {
            world.pause(12_000).await;
        }
    }

    async fn declare(self: Arc<Self>, node: Node, index: usize) {
        while self.is_alive() {
            self.world.latency(|rates| rates.store * 4.0).await;
            match node.declare(Store { index, life: self.clone() }).await {
                Ok(store) if self.is_alive() => return self.stores.lock()[index] = Some(store),
                _ => self.world.pause(1_000).await,
            }
        }
    }
}

impl fmt::Display for Life {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}", self.index)
    }
}

/// Keeps a node running. With disks only the first moves, since two that both move cannot find each other.
pub async fn supervise(world: World, index: usize, platter: Platter) {
    loop {
        let (id, (node, stores, dead, paused_until)) = (world.number(), Default::default());
        let life =
            Arc::new(Life { world: world.clone(), index, id, node, stores, dead, paused_until });
        world.lock().lives[index] = Some(life.clone());
        let shared = world.lock().shared;
        let address = format!("{index}:{}", if index == 0 || shared { id % 3 } else { 0 });
        if shared {
            crate::shelf::run(&life, address).await
        } else {
            life.run(&platter, address).await
        }
        life.crash();
        if world.below(2) == 0 {
            world.note("power cuts", || format!("{life} loses power"));
            platter.cut_power(&world);
        }
        let stores = world.clone();
        tokio::spawn(async move {
            // The stores notice late that the connections have gone.
            stores.pause(3_000).await;
            stores.lock().lose_writes(|write| write.life == id);
        });
        world.pause([20, 2_000][world.below(2)]).await;
    }
}
