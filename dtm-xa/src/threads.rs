//! A bounded pool of threads, each with its own connection, and the lease of one to a branch.

use std::sync::{Arc, Weak, mpsc};

use dtm_core::BoxError;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc as queue, oneshot};

use crate::branch::Branch;
use crate::connection::{Connection, Target};
use crate::xid::RawXid;

/// What a C library may expect, since it is what a program's main thread usually has.
const STACK: usize = 8 << 20;
const ENDED: &str = "the branch's thread has ended";

type Step = Box<dyn FnOnce(&mut Branch<'_>) + Send>;
type Idle = Mutex<Vec<mpsc::Sender<Assignment>>>;

pub(crate) struct Threads {
    target: Arc<Target>,
    room: Arc<Semaphore>,
    /// The only way to reach each idle thread, which therefore ends when the pool is dropped.
    idle: Arc<Idle>,
}

/// Sole use of one thread. Steps run there in order. When this is dropped, the thread finishes them,
/// undoes what is unprepared, and goes back to its pool.
pub(crate) struct Lease {
    steps: queue::Sender<Step>,
}

struct Assignment {
    xid: RawXid,
    steps: queue::Receiver<Step>,
    /// The way to the thread that gets this, for it to put back in the pool.
    way_back: mpsc::Sender<Assignment>,
    place: OwnedSemaphorePermit,
}

impl Threads {
    pub fn new(target: Arc<Target>, size: usize) -> Self {
        Self { target, room: Arc::new(Semaphore::new(size)), idle: Arc::default() }
    }

    /// Waits for a free thread.
    pub async fn lease(&self, xid: RawXid) -> Result<Lease, BoxError> {
        let place = self.room.clone().acquire_owned().await?;
        let idle = self.idle.lock().pop();
        let thread = idle.map_or_else(|| self.spawn(), Ok)?;
        // One place is enough, and keeps repeated calls from piling up behind one that is stuck.
        let (sender, steps) = queue::channel(1);
        thread
            .send(Assignment { xid, steps, way_back: thread.clone(), place })
            .map_err(|_| ENDED)?;
        Ok(Lease { steps: sender })
    }

    fn spawn(&self) -> std::io::Result<mpsc::Sender<Assignment>> {
        let (sender, assignments) = mpsc::channel();
        let (target, idle) = (self.target.clone(), Arc::downgrade(&self.idle));
        let builder = std::thread::Builder::new().name("dtm-xa".into()).stack_size(STACK);
        builder.spawn(move || serve(Connection::new(target), assignments, idle))?;
        Ok(sender)
    }
}

impl Lease {
    /// Runs `step` on the thread. If this is cancelled before the step has begun, it never runs.
    pub async fn run<T: Send + 'static>(
        &self,
        step: impl FnOnce(&mut Branch<'_>) -> T + Send + 'static,
    ) -> Result<T, BoxError> {
        let (reply, result) = oneshot::channel();
        let step: Step = Box::new(move |branch| {
            if !reply.is_closed() {
                let _ = reply.send(step(branch));
            }
        });
        self.steps.send(step).await.map_err(|_| ENDED)?;
        Ok(result.await.map_err(|_| ENDED)?)
    }
}

fn serve(mut connection: Connection, assignments: mpsc::Receiver<Assignment>, idle: Weak<Idle>) {
    for Assignment { xid, mut steps, way_back, place } in assignments {
        let mut branch = Branch::new(&mut connection, xid);
        while let Some(step) = steps.blocking_recv() {
            step(&mut branch);
        }
        branch.leave();
        if let Some(idle) = idle.upgrade() {
            idle.lock().push(way_back);
        }
        // Only now, so that whoever gets the place finds this thread and starts no other.
        drop(place);
    }
}
