//! What one run shares: its randomness, its faults, its nodes and its record.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::LogId;
use dtm_core::internal::link::Endpoint;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use crate::foreign;
use crate::life::Life;
use crate::oracle::Oracle;
use crate::shelf::Shelved;
use crate::store::Stores;

#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

pub struct State {
    pub rng: fastrand::Rng,
    pub rates: Rates,
    pub oracle: Oracle,
    pub stores: Stores,
    /// Each node's running process.
    pub lives: Vec<Option<Arc<Life>>>,
    pub endpoints: BTreeMap<String, (Arc<Life>, Endpoint)>,
    /// Whether the nodes keep their logs on the shelf, and not on disks.
    pub shared: bool,
    /// Whether the members are of two services, each of which takes over only its own work.
    pub named: bool,
    pub shelf: BTreeMap<LogId, Shelved>,
    pub foreign: BTreeMap<Vec<u8>, foreign::Record>,
    /// Until when each node is cut off.
    pub partitioned: Vec<Instant>,
    /// How often each thing happened.
    pub counts: BTreeMap<&'static str, u64>,
    /// Of everything that happened, and when.
    pub digest: DefaultHasher,
    /// The same in words, if anybody asked.
    pub trace: Option<Vec<String>>,
    start: Instant,
}

/// The chance of each kind of fault, at each step that could have it.
#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub crash: f64,
    pub disk: f64,
    pub net: f64,
    pub store: f64,
    pub client: f64,
    pub operator: f64,
}

impl World {
    pub fn new(seed: u64, nodes: usize, traced: bool) -> Self {
        let start = Instant::now();
        Self(Arc::new(Mutex::new(State {
            rng: fastrand::Rng::with_seed(seed),
            rates: Rates::default(),
            oracle: Oracle::default(),
            stores: Stores::default(),
            lives: vec![None; nodes],
            endpoints: BTreeMap::new(),
            shared: seed % 7 >= 5,
            named: seed % 7 == 6,
            shelf: BTreeMap::new(),
            foreign: BTreeMap::new(),
            partitioned: vec![start; nodes],
            counts: BTreeMap::new(),
            digest: DefaultHasher::new(),
            trace: traced.then(Vec::new),
            start,
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn below(&self, limit: usize) -> usize {
        self.lock().rng.usize(..limit)
    }

    pub fn number(&self) -> u64 {
        self.lock().rng.u64(..)
    }

    /// Whether the fault strikes now.
    pub fn fault(&self, name: &'static str, rate: impl Fn(&Rates) -> f64) -> bool {
        let mut state = self.lock();
        let strikes = state.rng.f64() < rate(&state.rates);
        if strikes {
            state.note(name, || name.into());
        }
        strikes
    }

    pub fn note(&self, kind: &'static str, text: impl FnOnce() -> String) {
        self.lock().note(kind, text);
    }

    /// Waits up to this many milliseconds.
    pub async fn pause(&self, most: usize) {
        sleep(Duration::from_millis(self.below(most + 1) as u64)).await;
    }

    /// Waits as a healthy part does, or at times for longer than any of the node's limits.
    pub async fn latency(&self, rate: impl Fn(&Rates) -> f64) {
        let slow = self.fault("long delays", |rates| rate(rates) / 2.0);
        let most = if slow { [60, 900, 7_000, 40_000][self.below(4)] } else { 4 };
        self.pause(most).await;
    }
}

impl State {
    pub fn note(&mut self, kind: &'static str, text: impl FnOnce() -> String) {
        let time = self.start.elapsed();
        *self.counts.entry(kind).or_default() += 1;
        (kind, time, self.rng.get_seed()).hash(&mut self.digest);
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:9.3} {}", time.as_secs_f64(), text()));
        }
    }

    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }
}
