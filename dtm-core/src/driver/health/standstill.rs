//! Noticing that work is tried, and none of it commits.
//!
//! An idle node commits nothing either, and nor does one whose application refuses each request.
//! So only a *hindrance* counts: an abort that nobody asked for, or a wait for a lock, a store or the log.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::driver::Host;
use crate::{TxnState, WaitInfo};

const LOOK: Duration = Duration::from_secs(1);
/// Hindrances with no commit between them are a problem once they have gone on for this long.
const LASTING: Duration = Duration::from_millis(2_500);
/// The problem goes when there has been none for this long. The next brings it back at once.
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
        let lasts = *latest - *first >= LASTING && latest.elapsed() < OVER;
        (lasts && *commits == host.tally().commits_of_work())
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
                wait.or(failure).or_else(|| hanging(host))
            });
            let mut hindered = self.0.lock();
            hindered.take_if(|it| it.commits != commits);
            if let Some(how) = how.flatten() {
                let first = hindered.as_ref().map_or(now, |it| it.first);
                *hindered = Some(Hindered { commits, first, latest: now, how });
            }
        }
    }
}

/// One long statement may be a report, so it takes two.
fn hanging(host: &Host) -> Option<String> {
    let all = host.registry().all();
    let are_several_stalled = all.iter().filter(|txn| txn.is_stalled()).nth(1).is_some();
    let hangs = all.iter().find_map(|txn| {
        let info = txn.describe();
        let hangs = match info.state {
            TxnState::Committing | TxnState::OnePhaseCommitting => true,
            TxnState::Preparing => txn.is_stalled(),
            _ => are_several_stalled && txn.is_stalled(),
        };
        hangs.then_some(info)
    });
    hangs.map(|info| format!("{info}; see `dtm list`"))
}
