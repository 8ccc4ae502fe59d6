//! Writes to the file off the async runtime, with one sync for all changes that have gathered.

use std::sync::Arc;

use dtm_lock::Owner;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::file::{Change, File};

/// Says whether a change is durable. After an error it may or may not be.
pub(super) type Receipt = oneshot::Receiver<Result<(), String>>;

/// The queue needs no limit of its own: each transaction waits for its one change.
#[derive(Clone, Default)]
pub(super) struct Writer(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    jobs: Vec<Job>,
    /// Set while a blocking task works through the jobs.
    file: Option<Arc<File>>,
}

struct Job {
    change: Change,
    /// Keeps the keys locked until the change is made, even if nobody waits for it any more.
    locks: Option<Owner>,
    done: oneshot::Sender<Result<(), String>>,
}

impl Writer {
    pub fn submit(&self, file: &Arc<File>, change: Change, locks: Option<Owner>) -> Receipt {
        let (done, receipt) = oneshot::channel();
        let mut queue = self.0.lock();
        queue.jobs.push(Job { change, locks, done });
        if queue.file.replace(file.clone()).is_none() {
            let writer = self.clone();
            tokio::task::spawn_blocking(move || while writer.write_batch() {});
        }
        receipt
    }

    /// False if there is nothing more to write.
    fn write_batch(&self) -> bool {
        let mut queue = self.0.lock();
        let (jobs, Some(file)) = (std::mem::take(&mut queue.jobs), queue.file.clone()) else {
            return false;
        };
        drop(queue);
        let change =
            std::panic::AssertUnwindSafe(|| file.change(jobs.iter().map(|job| &job.change)));
        let result =
            std::panic::catch_unwind(change).unwrap_or_else(|_| Err("redb panicked".into()));
        let result = result.map_err(|error| format!("{error}; check the file's disk"));
        // The file is let go of before anybody hears, so that they can open it again at once.
        drop(file);
        let mut queue = self.0.lock();
        let more = !queue.jobs.is_empty();
        queue.file.take_if(|_| !more);
        drop(queue);
        for Job { locks, done, .. } in jobs {
            drop(locks);
            let _ = done.send(result.clone());
        }
        more
    }
}
