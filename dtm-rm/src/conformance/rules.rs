//! How each rule is tested.

use dtm_core::FullText;
use dtm_core::testing::{Call, Direct, OutcomeKind, Reply};

use super::Rule;
use super::bench::{Bench, Checked, Subject, cancel_after, insist, method};

const COMMIT: Call = Call::Finish(OutcomeKind::Commit);
const ABORT: Call = Call::Finish(OutcomeKind::Abort);
/// A call that needs more polls than this is taken to spin, and is not cancelled any later.
const MAX_POLLS: usize = 200;

pub(super) const ALL: [Rule; 7] = [
    Rule::Outcome,
    Rule::RepeatedCommit,
    Rule::RepeatedAbort,
    Rule::AbortWithoutPrepare,
    Rule::Recovery,
    Rule::Verdict,
    Rule::Cancellation,
];

impl<S: Subject<H>, H> Bench<S, H> {
    pub async fn test(&mut self, rule: Rule) -> Checked {
        if rule == Rule::Outcome {
            self.restart().await?;
            self.written().await?.commit().await?;
            return self.expect(1, "a commit").await;
        }
        let mut work = self.work().await?;
        let (volatile, mut decider) = (work.is_volatile(), work.is_decider());
        // Only its vote shows what such a store is.
        if !decider && work.may_decide() && rule != Rule::AbortWithoutPrepare {
            decider = insist(&mut work, Call::Prepare).await? == Reply::Decides;
        }
        let undone = insist(&mut work, ABORT).await;
        drop(work);
        match rule {
            Rule::AbortWithoutPrepare => undone.and(self.expect(0, "an abort").await),
            Rule::RepeatedCommit if !decider => self.repeat(COMMIT, 1).await,
            Rule::RepeatedAbort if !decider => self.repeat(ABORT, 0).await,
            Rule::Recovery if !decider && !volatile => self.recovery().await,
            Rule::Verdict if decider => self.verdict().await,
            Rule::Cancellation => self.cancellation(decider).await,
            _ => Ok(()),
        }
    }

    async fn repeat(&mut self, call: Call, times: usize) -> Checked {
        let (mut work, _) = self.prepared().await?;
        if insist(&mut work, call).await? == Reply::Missing && call == COMMIT {
            return Err("the first commit found no prepared work".into());
        }
        insist(&mut work, call).await?;
        work.drop_state();
        insist(&mut work, call).await?;
        self.expect(times, "the same call three times").await
    }

    async fn recovery(&mut self) -> Checked {
        for (decided, delivered, after) in [
            (false, false, "a restart with no decision"),
            (true, false, "a restart between the decision and the commit"),
            (true, true, "a restart just after the commit"),
        ] {
            let (mut work, vote) = self.prepared().await?;
            if vote == Reply::Prepared && !work.is_listed().await? {
                return Err("`recover` does not list work that voted `Prepared`".into());
            }
            if decided {
                work.log_commit().await?;
            }
            if delivered {
                insist(&mut work, COMMIT).await?;
            }
            let xid = work.xid();
            drop(work);
            self.restart().await?;
            self.expect(decided.into(), after).await?;
            let mut other = self.work().await?;
            insist(&mut other, ABORT).await?;
            other.turn_to(xid);
            if other.is_listed().await? {
                return Err(format!(
                    "after {after} and its `{}`, `recover` still lists the work",
                    method(if decided { COMMIT } else { ABORT })
                )
                .into());
            }
        }
        Ok(())
    }

    async fn verdict(&mut self) -> Checked {
        for (commits, wanted) in [(true, Reply::Committed), (false, Reply::Veto)] {
            let mut work = self.work().await?;
            if commits && insist(&mut work, Call::OnePhase).await? != Reply::Committed {
                return Err("`commit_one_phase` did not commit".into());
            }
            work.drop_state();
            for _ in 0..2 {
                match insist(&mut work, Call::Verify).await? {
                    reply if reply == wanted => {}
                    reply => {
                        Err(format!("with no state, `verify` answers {reply:?}, not {wanted:?}"))?
                    }
                }
            }
            self.expect(commits.into(), "its verdict").await?;
        }
        Ok(())
    }

    async fn cancellation(&mut self, decider: bool) -> Checked {
        let calls = [None, Some(Call::OnePhase), Some(ABORT), Some(Call::Prepare), Some(COMMIT)];
        for call in calls.into_iter().take(if decider { 3 } else { 5 }) {
            for polls in 1..=MAX_POLLS {
                let finished = match call {
                    None => self.cancel_write(polls).await,
                    Some(call) => self.cancel(call, polls, decider).await,
                };
                let what = call.map_or("a write", method);
                if finished.map_err(|error| {
                    format!("{what}, dropped at await {polls}: {}", error.full_text())
                })? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// True if the write finished within that many polls.
    async fn cancel_write(&mut self, polls: usize) -> Checked<bool> {
        self.item += 1;
        let (node, handle) = self.running()?;
        let txn = node.begin().await?;
        let written = cancel_after(polls, self.subject.write(handle, &txn, self.item)).await?;
        txn.abort().await;
        self.expect(0, "an abort").await.map(|()| written.is_some())
    }

    async fn cancel(&mut self, call: Call, polls: usize, decider: bool) -> Checked<bool> {
        let mut work = match call {
            Call::Finish(_) if !decider => self.prepared().await?.0,
            _ => self.work().await?,
        };
        let reply = cancel_after(polls, work.call(call)).await?.map(|(reply, _)| reply);
        let times = match call {
            Call::OnePhase => one_phase_result(&mut work, reply, decider).await?,
            _ => {
                insist(&mut work, if call == COMMIT { COMMIT } else { ABORT }).await?;
                Some((call == COMMIT).into())
            }
        };
        drop(work);
        if let Some(times) = times {
            self.expect(times, "the call that follows").await?;
        }
        Ok(reply.is_some())
    }
}

/// How often the item must now be there, if that can be known.
async fn one_phase_result(
    work: &mut Direct,
    reply: Option<Reply>,
    decider: bool,
) -> Checked<Option<usize>> {
    let reply = match reply {
        None | Some(Reply::Failed) => insist(work, Call::Verify).await?,
        Some(reply) => reply,
    };
    Ok(match reply {
        Reply::Committed => Some(1),
        Reply::Veto => Some(0),
        _ if decider => return Err(format!("a decider answered {reply:?}").into()),
        Reply::Unknowable => None,
        _ => insist(work, ABORT).await.map(|_| Some(0))?,
    })
}
