//! Applying payloads in the order of the log, in batches, with no lock before the decision.
//!
//! A job joins the queue when its transaction's first record is queued for the log. Most often that
//! is the commit record. Where a decider or another node decides, it is the prepared record: others
//! may see that decision before this node hears of it, so the job must hold its place while in doubt.
//!
//! Each log has a shelf of its own, since a cluster promises no order between its members.

mod job;
mod lanes;
mod runner;
mod ticket;

use std::collections::HashMap;
use std::sync::Arc;

use dtm_core::kit::{Line, NodeRef, Place};
use dtm_core::{Backlog, BoxError, LogId, Name, Xid};
pub(crate) use job::{Answer, Job};
use lanes::Lanes;
pub(crate) use lanes::Turn;
use parking_lot::Mutex;
pub(crate) use runner::Batch;
pub(crate) use ticket::Ticket;
use tokio::runtime::Handle;
use tokio::time::Instant;

/// The most bytes of payloads that may wait for one store.
const MAX_BYTES: u64 = 1 << 30;

/// The store that a queue feeds.
pub(crate) trait Sink: Sized + Send + Sync + 'static {
    type Work: Send + Sync + 'static;

    /// A batch takes no more jobs once it has this many messages or writes.
    const BATCH: usize;
    /// How many batches of one log may be under way. No two share a lane.
    const RUNNERS: usize;

    /// Waits until a batch has a chance.
    fn ready(&self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Why it has none now.
    fn outage(&self) -> Option<String> {
        None
    }

    /// Applies the jobs, and answers for each. It must not apply a job behind one of the same lane
    /// that it has refused. `Err` is a failure that no one job is to blame for.
    fn apply(&self, batch: &Batch<Self>) -> impl Future<Output = Result<(), BoxError>> + Send;
}

pub(crate) struct Queue<S: Sink> {
    pub sink: S,
    store: Name,
    node: NodeRef,
    /// The most messages that may wait.
    limit: u64,
    runtime: Handle,
    state: Mutex<State<S::Work>>,
}

struct State<W> {
    /// The jobs that have been voted for, and are not logged yet.
    unplaced: HashMap<Xid, Arc<Job<W>>>,
    shelves: HashMap<LogId, Shelf<W>>,
    last_number: u64,
    /// How many jobs have a ticket, and their sums.
    tickets: usize,
    messages: u64,
    bytes: u64,
}

struct Shelf<W> {
    lanes: Lanes<W>,
    runners: usize,
    /// One of the runners has not taken its batch yet.
    is_starting: bool,
    /// Why the latest batch failed as a whole, and how many in a row have.
    failure: Option<String>,
    failures: u32,
}

impl<S: Sink> Queue<S> {
    pub fn new(store: Name, sink: S, node: NodeRef, limit: Option<u64>) -> Arc<Self> {
        let (unplaced, shelves) = Default::default();
        let state = Mutex::new(State {
            unplaced,
            shelves,
            last_number: 0,
            tickets: 0,
            messages: 0,
            bytes: 0,
        });
        let (limit, runtime) = (limit.unwrap_or(u64::MAX), Handle::current());
        Arc::new(Self { sink, store, node, limit, runtime, state })
    }

    /// Takes a job at its vote, unless the backlog is full.
    pub fn admit(self: &Arc<Self>, job: Job<S::Work>) -> Result<Ticket<S>, String> {
        let mut state = self.state.lock();
        // The rest is for the node's other work.
        let most = self.node.max_transactions() - self.node.max_transactions() / 5;
        let full = if state.messages + job.messages > self.limit {
            format!("{} messages", self.limit)
        } else if state.bytes + job.bytes > MAX_BYTES {
            "1 GiB".into()
        } else if state.tickets >= most {
            format!("{most} transactions, which is four fifths of `max_transactions`")
        } else {
            return Ok(self.issue(&mut state, job));
        };
        Err(format!("its backlog would be over the limit of {full}; see `dtm status`"))
    }

    /// Takes a job that the log already has, and that may have been applied.
    pub fn restore(self: &Arc<Self>, job: Job<S::Work>, place: Option<Place>) -> Ticket<S> {
        let (mut state, xid) = (self.state.lock(), job.xid);
        let ticket = self.issue(&mut state, job);
        state.place(&xid, place, true);
        ticket
    }

    /// Whether any transaction is between its vote and its end.
    pub fn is_busy(&self) -> bool {
        self.state.lock().tickets > 0
    }

    /// When the job that has waited longest took its place.
    pub fn oldest(&self) -> Option<Instant> {
        self.state.lock().shelves.values().filter_map(|shelf| shelf.lanes.oldest()).min()
    }

    /// Why the jobs of `lane` do not move, if they do not.
    pub fn obstacle_in(&self, lane: &[u8]) -> Option<String> {
        let state = self.state.lock();
        state.shelves.values().find_map(|it| it.lanes.obstacle_in(lane).or(it.failure.clone()))
    }

    fn issue(self: &Arc<Self>, state: &mut State<S::Work>, job: Job<S::Work>) -> Ticket<S> {
        let job = Arc::new(job);
        (state.messages, state.bytes) = (state.messages + job.messages, state.bytes + job.bytes);
        state.tickets += 1;
        state.unplaced.insert(job.xid, job.clone());
        Ticket::new(self.clone(), job)
    }

    /// Changes the shelf of `log`, if it has one, and then starts what has become due.
    fn change<T>(
        self: &Arc<Self>,
        log: LogId,
        change: impl FnOnce(&mut Shelf<S::Work>) -> T,
    ) -> Option<T> {
        let mut state = self.state.lock();
        let shelf = state.shelves.get_mut(&log)?;
        let (result, runner) = (change(shelf), self.start_runner(log, shelf));
        if shelf.runners == 0 && shelf.lanes.is_empty() {
            state.shelves.remove(&log);
        }
        drop(state);
        runner.into_iter().for_each(|runner| drop(self.runtime.spawn(runner)));
        Some(result)
    }
}

impl<W> State<W> {
    /// Gives the job its place, unless it has one.
    fn place(&mut self, xid: &Xid, place: Option<Place>, was_tried: bool) {
        let Some(job) = self.unplaced.remove(xid) else { return };
        self.last_number += 1;
        let _ = job.number.set(self.last_number);
        let shelf = self.shelves.entry(xid.log()).or_insert_with(|| Shelf {
            lanes: Lanes::default(),
            runners: 0,
            is_starting: false,
            failure: None,
            failures: 0,
        });
        shelf.lanes.push(self.last_number, job, place, was_tried);
    }
}

impl<S: Sink> Line for Queue<S> {
    fn take_place(&self, xid: &Xid, place: Place) {
        self.state.lock().place(xid, Some(place), false);
    }

    fn backlog(&self) -> Backlog {
        let mut backlog = Backlog::empty(self.store);
        backlog.oldest = self.oldest().map(|since| since.elapsed()).unwrap_or_default();
        backlog.held_up = self.sink.outage();
        for Shelf { lanes, failure, .. } in self.state.lock().shelves.values() {
            for job in lanes.jobs() {
                backlog.transactions += 1;
                backlog.messages += job.messages;
                backlog.bytes += job.bytes;
            }
            backlog.held_up = backlog.held_up.or(failure.clone()).or_else(|| lanes.first_refusal());
        }
        backlog
    }
}
