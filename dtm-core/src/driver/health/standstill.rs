//! Noticing that work is tried, and none of it commits.
//!
//! An idle node commits nothing either, and nor does one whose application refuses each request.
//! So only a *hindrance* counts: an abort that nobody asked for, or a wait for a lock or the log.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::driver::Host;
use crate::{TxnState, WaitInfo};

const LOOK: Duration = Duration::from_secs(1);
/// Hindrances with no commit between them are a problem once they have gone on for this long.
const LASTING: Duration = Duration::from_secs(3);
/// They are over when there has been none for this long.
const OVER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Standstill(Mutex<Option<Hindered>>);

struct Hindered {
    /// How many transactions had committed work by then.
    commits: u64,
    first: Instant,
    latest: Instant,
    how: String,
}

impl Standstill {
    pub fn problem(&self, host: &Host) -> Option<String> {
        let hindered = self.0.lock();
        let Hindered { commits, first, latest, how } = hindered.as_ref()?;
        let seconds = first.elapsed().as_secs();
        (*commits == host.tally().commits_of_work() && *latest - *first >= LASTING)
            .then(|| format!("nothing has committed for {seconds} s: {how}"))
    }

    /// It never returns.
    pub async fn run(&self, host: &Host) {
        let mut seen = 0;
        loop {
            sleep(LOOK).await;
            let (commits, now) = (host.tally().commits_of_work(), Instant::now());
            let (wait, failure) = (host.detector().take_wait(), host.tally().take_failure());
            let how = (std::mem::replace(&mut seen, commits) == commits).then(|| {
                let wait = wait.map(|WaitInfo { waiter, holder, place }| {
                    format!("{waiter} waits in {place} for {holder}; see `dtm locks`")
                });
                let failure = failure
                    .map(|why| format!("transactions abort ({why}); see the service's errors"));
                wait.or(failure).or_else(|| slow_log(host))
            });
            let mut hindered = self.0.lock();
            hindered.take_if(|it| it.commits != commits || now - it.latest >= OVER);
            if let Some(how) = how.flatten() {
                let first = hindered.as_ref().map_or(now, |it| it.first);
                *hindered = Some(Hindered { commits, first, latest: now, how });
            }
        }
    }
}

fn slow_log(host: &Host) -> Option<String> {
    let mut waiting =
        host.registry().all().into_iter().filter(|it| it.waiting_for_others().is_some());
    waiting
        .any(|txn| txn.describe().state == TxnState::Committing)
        .then(|| "commits wait for the log; check its disk or database".into())
}
