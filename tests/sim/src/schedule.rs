//! One run: faults for a while, then none, and then everything must have finished.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::FullText;
use dtm_core::internal::testing::log::decode;
use tokio::runtime::Builder;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::client::{transact, work};
use crate::disk::Platter;
use crate::life::{Life, supervise};
use crate::store::{Kind, Stage};
use crate::world::{Rates, World};
use crate::{foreign, operator, shelf};

/// Longer than the slowest timer, which is the one that greets all contacts again.
const HEALING: Duration = Duration::from_secs(2_400);

#[derive(Debug, PartialEq)]
pub struct Report {
    pub violation: Option<String>,
    pub counts: BTreeMap<&'static str, u64>,
    pub digest: u64,
    pub trace: Vec<String>,
}

/// Running nodes, and their disks.
pub struct Cluster {
    pub world: World,
    platters: Vec<Platter>,
    supervisors: Vec<JoinHandle<()>>,
}

pub fn run(seed: u64, traced: bool) -> Report {
    simulate(seed, 1 + seed as usize % 5, traced, async |cluster| cluster.storm().await)
}

/// Runs `script` on nodes that are ready, and then checks that everything finishes.
pub fn simulate(
    seed: u64,
    nodes: usize,
    traced: bool,
    script: impl AsyncFnOnce(&Cluster),
) -> Report {
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World::new(seed, nodes, traced);
        let platters: Vec<_> = (0..nodes).map(|_| Platter::default()).collect();
        let start = |(index, platter)| tokio::spawn(supervise(world.clone(), index, platter));
        let supervisors = platters.iter().cloned().enumerate().map(start).collect();
        let cluster = Cluster { world: world.clone(), platters, supervisors };
        sleep(Duration::from_millis(200)).await;
        script(&cluster).await;
        if let Err(violation) = cluster.heal().await {
            world.lock().violate(violation);
        }
        cluster.lives().iter().for_each(|life| life.crash());
        let mut state = world.lock();
        state.lives.fill(None);
        state.shelf.clear();
        Report {
            violation: state.oracle.violation.take(),
            counts: std::mem::take(&mut state.counts),
            digest: state.digest(),
            trace: state.trace.take().unwrap_or_default(),
        }
    })
}

impl Cluster {
    pub fn lives(&self) -> Vec<Arc<Life>> {
        self.world.lock().lives.iter().flatten().cloned().collect()
    }

    async fn storm(&self) {
        let world = &self.world;
        // Each run has only some kinds of fault, so that no kind hides the rare cases of another.
        let rate = |most: f64| most * [0.0, 0.1, 0.3, 1.0][world.below(4)];
        let rates = Rates {
            crash: rate(0.02),
            disk: rate(0.05),
            net: rate(0.08),
            store: rate(0.08),
            client: rate(0.05),
            operator: rate(0.5),
        };
        world.lock().rates = rates;
        tokio::spawn(foreign::recover(world.clone()));
        let mut clients = Vec::new();
        for _ in 0..4 + world.below(28) {
            clients.push(match world.below(6) {
                0 => tokio::spawn(foreign::coordinate(world.clone())),
                _ => tokio::spawn(transact(world.clone())),
            });
            world.pause([0, 10, 300, 2_500][world.below(4)]).await;
            if world.fault("clock jumps", |rates| rates.client) {
                tokio::time::advance(Duration::from_millis(world.below(90_000) as u64)).await;
            }
            if world.fault("shutdowns", |rates| rates.operator / 4.0) {
                clients.push(tokio::spawn(operator::shut_down(world.clone())));
            }
            if world.fault("operators' rounds", |rates| rates.operator) {
                clients.push(tokio::spawn(operator::repair(world.clone())));
            }
            if world.fault("crashes", |rates| rates.crash * 4.0) {
                self.lives()[world.below(self.platters.len())].crash();
            }
        }
        world.pause(6_000).await;
        world.lock().rates = Rates::default();
        for client in clients {
            if !matches!(tokio::time::timeout(HEALING, client).await, Ok(Ok(_))) {
                return world.lock().violate("a caller hangs, or has panicked".into());
            }
        }
    }

    async fn heal(&self) -> Result<(), String> {
        let start = Instant::now();
        // Twice, because a slow request may land after all seemed quiet.
        for pause in [45, 0] {
            while let Err(unfinished) = self.check_quiet() {
                if start.elapsed() > HEALING || self.world.lock().oracle.violation.is_some() {
                    return Err(unfinished);
                }
                sleep(Duration::from_secs(1) + start.elapsed() / 8).await;
            }
            sleep(Duration::from_secs(pause)).await;
        }
        self.check_writes()?;
        for (life, platter) in self.lives().iter().zip(&self.platters) {
            let node = life.node.lock().clone().ok_or("a node is down")?;
            let read = platter.contents().map(|bytes| decode(Path::new(""), &bytes)).transpose();
            read.map_err(|error| error.to_string())?;
            if let Some(damage) = node.damage().first() {
                return Err(format!("{life} reports {damage:?}"));
            }
            let txn = node.begin().await.map_err(|error| error.full_text())?;
            work(life, &txn, 0, true).await.and(work(life, &txn, 1, true).await);
            txn.commit()
                .await
                .map_err(|error| format!("{life} cannot commit: {}", error.full_text()))?;
        }
        self.supervisors.iter().for_each(JoinHandle::abort);
        Ok(())
    }

    fn check_quiet(&self) -> Result<(), String> {
        for (life, platter) in self.lives().iter().zip(&self.platters) {
            let node = life.node.lock().clone();
            let node = node.filter(|_| life.stores.lock().iter().all(Option::is_some));
            if let Some(txn) = node.ok_or(format!("{life} does not start"))?.unfinished().first() {
                return Err(format!("on {life}, {txn}"));
            }
            let contents = decode(Path::new(""), &platter.contents().unwrap_or_default());
            if let Some(entry) = contents.iter().flat_map(|found| found.ledger.entries()).next() {
                return Err(format!("{life} keeps {entry:?} in its log"));
            }
        }
        shelf::purge(&self.world);
        let state = self.world.lock();
        let unowned = |it: &shelf::Shelved| {
            !it.retired && !it.owner.as_ref().is_some_and(|owner| owner.is_alive())
        };
        if let Some((id, _)) =
            state.shelf.iter().find(|(_, it)| unowned(it) || !it.ledger.entries().is_empty())
        {
            return Err(format!("the shared log {id} is not finished"));
        }
        let stores = &state.stores;
        let mut writes = stores.writes.iter().filter(|write| write.kind == Kind::TwoPhase);
        if let Some(write) = writes.find(|it| matches!(it.stage, Stage::Open | Stage::Prepared)) {
            return Err(format!("{write:?} is left"));
        }
        if let Some(mark) = stores.marks.first().or(stores.refusals.first()) {
            return Err(format!("the mark {mark} is left"));
        }
        (Arc::strong_count(&stores.tracker) == 1).then_some(()).ok_or("a state has leaked".into())
    }

    fn check_writes(&self) -> Result<(), String> {
        let state = self.world.lock();
        let lost = state.stores.writes.iter().find(|write| {
            let committed = state.oracle.committed(write.xid.txn()) == Some(true);
            committed && write.kind != Kind::Volatile && write.stage != Stage::Committed
        });
        lost.map_or(Ok(()), |write| Err(format!("{write:?} is missing from its commit")))
    }
}
