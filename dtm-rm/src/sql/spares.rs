//! Clean connections that wait a moment for the next transaction, in place of going back to the pool.
//!
//! sqlx pings each connection that returns, which is one message in five of a short transaction.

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

pub(super) struct Spares {
    runtime: Handle,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    spares: Vec<Spare>,
    has_sweeper: bool,
}

pub(super) struct Spare {
    pub connection: Box<dyn Connection>,
    pub left_pool: Instant,
    /// The sweeper has seen it here before.
    is_stale: bool,
}

impl Spares {
    pub fn new() -> Self {
        Self { runtime: Handle::current(), state: Mutex::default() }
    }

    /// The one that was used last.
    pub fn take(&self) -> Option<Spare> {
        self.state.lock().spares.pop()
    }

    /// Keeps the connection, or returns it to its pool if that is due or there are `room` spares.
    pub fn offer(
        self: &Arc<Self>,
        connection: Box<dyn Connection>,
        left_pool: Instant,
        room: usize,
    ) {
        let mut state = self.state.lock();
        if state.spares.len() >= room || left_pool.elapsed() > DUE {
            drop(state);
            return connection.release();
        }
        state.spares.push(Spare { connection, left_pool, is_stale: false });
        if !std::mem::replace(&mut state.has_sweeper, true) {
            drop(state);
            self.runtime.spawn(self.clone().sweep());
        }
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
            stale.into_iter().for_each(|spare| spare.connection.release());
            if is_done {
                return;
            }
        }
    }
}
