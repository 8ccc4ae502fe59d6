//! Those who wait for a batch, and the tasks that tell them how it went.
//!
//! A transaction's memory is in the cache of the core that queued its record. So listeners are
//! grouped by that thread, and a task takes a group of its own thread if one is left.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, ThreadId};

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::backlog::Backlog;
use crate::base::Durability;

/// The most listeners that one task answers, so that a large batch still spreads over the cores.
const GROUP: usize = 8;

thread_local! {
    static THREAD: ThreadId = thread::current().id();
}

/// Somebody who waits for a record, and needs no task or channel of its own for that.
pub(crate) trait WriteListener: Send + Sync {
    /// It is the same for all listeners of one log.
    fn runtime(&self) -> &Handle;
    fn written(self: Arc<Self>, durability: Durability);
}

#[derive(Default)]
pub(super) struct Listeners {
    groups: VecDeque<Group>,
}

struct Group {
    thread: ThreadId,
    listeners: Vec<Arc<dyn WriteListener>>,
}

impl Listeners {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    pub fn push(&mut self, listener: Arc<dyn WriteListener>) {
        let thread = THREAD.with(|id| *id);
        match self.groups.iter_mut().rfind(|group| group.thread == thread) {
            Some(group) if group.listeners.len() < GROUP => group.listeners.push(listener),
            _ => {
                let mut listeners = Vec::with_capacity(GROUP);
                listeners.push(listener);
                self.groups.push_back(Group { thread, listeners });
            }
        }
    }

    /// Spawns a task for each group, and leaves none here.
    pub fn answer(&mut self, durability: Durability, backlog: &Arc<Backlog>) {
        let Some(first) = self.groups.front().and_then(|group| group.listeners.first()) else {
            return;
        };
        let (runtime, count) = (first.runtime().clone(), self.groups.len());
        backlog.add(self.groups.iter().map(|group| group.listeners.len()).sum());
        let left = Arc::new(Mutex::new(std::mem::take(self)));
        for _ in 0..count {
            let (left, backlog) = (left.clone(), backlog.clone());
            runtime.spawn(tokio::task::coop::unconstrained(async move {
                let Some(Group { listeners, .. }) = left.lock().take_nearest() else { return };
                backlog.remove(listeners.len());
                listeners.into_iter().for_each(|listener| listener.written(durability));
            }));
        }
    }

    fn take_nearest(&mut self) -> Option<Group> {
        let thread = THREAD.with(|id| *id);
        let nearest = self.groups.iter().position(|group| group.thread == thread);
        self.groups.remove(nearest.unwrap_or(0))
    }
}
