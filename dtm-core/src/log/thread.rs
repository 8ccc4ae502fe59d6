//! The thread that writes a file log, so that no sync ever blocks the async runtime.

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use super::{Batch, Disk, FileLog, Queue};

/// After this long with nothing forced, lazy records are written and the last batch is sealed.
const IDLE: Duration = Duration::from_millis(200);
/// The longest that a batch waits for the runtime to catch up with earlier ones.
const HOLD: Duration = Duration::from_millis(2);

/// Writes what `queue` gathers until it closes, and then hands the log back.
///
/// The log comes back even if it failed. It keeps its folder locked, so that no second node acts
/// on it while the first still runs.
pub fn spawn_writer<D: Disk>(
    mut log: FileLog<D>,
    queue: Arc<Queue>,
) -> io::Result<JoinHandle<Box<dyn Send>>> {
    thread::Builder::new().name("dtm-log".into()).spawn(move || {
        let _release = Release(queue.clone());
        write(&mut log, &queue);
        Box::new(log) as Box<dyn Send>
    })
}

fn write<D: Disk>(log: &mut FileLog<D>, queue: &Queue) {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut batch = Batch::default();
    loop {
        park_until(HOLD, || !queue.is_behind(&waker));
        let idle = !park_until(IDLE, || queue.is_urgent(&waker));
        let open = queue.take(&mut batch);
        if !write_batch(log, queue, &mut batch, idle || !open) || !open {
            return;
        }
    }
}

/// Writes a batch that was taken from `queue`, and then perhaps a seal. False if the log failed.
pub fn write_batch<D: Disk>(
    log: &mut FileLog<D>,
    queue: &Queue,
    batch: &mut Batch,
    seal: bool,
) -> bool {
    let mut records = std::mem::take(&mut batch.records);
    let result = if records.is_empty() { Ok(()) } else { log.write(&records) };
    if !queue.complete(batch, result) {
        return false;
    }
    // Nobody waits for this, so it comes after the answers.
    log.remember(&mut records);
    batch.records = records;
    !seal || log.is_sealed() || queue.complete(batch, log.write(&[]))
}

/// False if `limit` passed first.
fn park_until(limit: Duration, is_ready: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !is_ready() {
        match limit.checked_sub(start.elapsed()) {
            None => return false,
            Some(left) => thread::park_timeout(left),
        }
    }
    true
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Releases the queue however its writer ends.
pub(super) struct Release(pub Arc<Queue>);

impl Drop for Release {
    fn drop(&mut self) {
        self.0.release();
    }
}
