//! Clean connections that wait a moment for the next transaction, in place of going back to the pool.
//!
//! sqlx pings each connection that returns, which is one message in five of a short transaction.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::Connection;

/// Every spare goes back to the pool after at most this long unused. Each look for such spares
/// wakes a thread, so a much shorter time slows a lone client.
const LINGER: Duration = Duration::from_millis(50);
/// A connection in steady use is due back after this long, since others may wait for the pool.
const DUE: Duration = Duration::from_millis(250);
/// Those that are due go back this far apart, since each return costs several messages.
const APART: Duration = Duration::from_millis(100);
/// One that has been out for this long does not wait for its turn.
const OVERDUE: Duration = Duration::from_secs(2);

pub(super) struct Spares {
    runtime: Handle,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    spares: Vec<Spare>,
    has_sweeper: bool,
    /// When a transaction last gave its connection back to the pool.
    last_return: Option<Instant>,
}

/// One connection's time out of the pool, which may span several transactions.
#[derive(Clone)]
pub(super) struct Trip {
    left_pool: Instant,
    /// What the dialect has learned of the connection on the way.
    pub notes: Arc<[Arc<dyn Any + Send + Sync>]>,
    /// An earlier transaction has had it.
    pub is_reused: bool,
    /// What must be sent before the pool has it again.
    pub clean_up: Option<Arc<str>>,
}

/// What the store's other transactions need of the pool.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    /// How many of its connections none of them has or asks for.
    pub room: usize,
    /// How many of them are asking it for one.
    pub askers: usize,
}

pub(super) struct Spare {
    pub connection: Box<dyn Connection>,
    pub trip: Trip,
    /// The sweeper has seen it here before.
    is_stale: bool,
}

impl Trip {
    pub fn start() -> Self {
        Self { left_pool: Instant::now(), notes: Arc::default(), is_reused: false, clean_up: None }
    }
}

impl Spares {
    pub fn new() -> Self {
        Self { runtime: Handle::current(), state: Mutex::default() }
    }

    /// The one that was used last.
    pub fn take(&self) -> Option<Spare> {
        self.state.lock().spares.pop()
    }

    /// Whether [`Self::offer`] would keep a connection now.
    pub fn would_keep(&self, trip: &Trip, demand: Demand) -> bool {
        self.state.lock().takes(trip, demand)
    }

    /// Keeps the connection, or returns it to its pool if that is due or there is no room.
    pub fn offer(self: &Arc<Self>, connection: Box<dyn Connection>, trip: &Trip, demand: Demand) {
        let mut state = self.state.lock();
        if !state.takes(trip, demand) {
            state.last_return = Some(Instant::now());
            drop(state);
            return self.return_to_pool(connection, trip);
        }
        let trip = Trip { is_reused: true, ..trip.clone() };
        state.spares.push(Spare { connection, trip, is_stale: false });
        if !std::mem::replace(&mut state.has_sweeper, true) {
            drop(state);
            self.runtime.spawn(self.clone().sweep());
        }
    }

    fn return_to_pool(&self, mut connection: Box<dyn Connection>, trip: &Trip) {
        let Some(sql) = trip.clean_up.as_deref().map(String::from) else {
            return connection.release();
        };
        self.runtime.spawn(async move {
            match connection.send(sql).await {
                Ok(_) => connection.release(),
                Err(_) => connection.close(),
            }
        });
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(LINGER / 2).await;
            let mut state = self.state.lock();
            let was_stale = |spare: &mut Spare| std::mem::replace(&mut spare.is_stale, true);
            let stale: Vec<_> = state.spares.extract_if(.., was_stale).collect();
            state.has_sweeper = !state.spares.is_empty();
            let is_done = !state.has_sweeper;
            drop(state);
            stale.into_iter().for_each(|spare| self.return_to_pool(spare.connection, &spare.trip));
            if is_done {
                return;
            }
        }
    }
}

impl State {
    fn takes(&self, trip: &Trip, Demand { room, askers }: Demand) -> bool {
        let now = Instant::now();
        let is_turn = self.last_return.is_none_or(|last| now - last >= APART);
        // Each return makes one transaction ask. If more are asking, the pool is short of connections.
        let limit = if is_turn || askers > 1 { DUE } else { OVERDUE };
        self.spares.len() < room && now - trip.left_pool <= limit
    }
}
