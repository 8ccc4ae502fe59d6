//! The repairs, each with what it risks.

use dtm_core::{Admin, Decision, TxnId, TxnState, Xid};
use serde::{Deserialize, Serialize};

use super::ids::{self, Failure};
pub use super::retry::Retried;
use super::retry::retry;

/// A repair.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// What to do.
    pub action: Action,
    /// A transaction, a message or a job, as an operator pasted it.
    pub id: Option<String>,
    /// A participant, a store or a queue of jobs.
    pub name: Option<String>,
    /// For the audit record.
    #[serde(default)]
    pub operator: String,
    /// Only say what it would do and risk.
    #[serde(default)]
    pub dry_run: bool,
    /// Allows a repair that has a risk. One that was safe in a dry run may have one by now.
    #[serde(default)]
    pub accept_risk: bool,
}

/// The kinds of repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Try one transaction, or all, now.
    Retry,
    /// Commit a transaction that is in doubt.
    Commit,
    /// Abort one.
    Abort,
    /// Drop a transaction from the log, or with a name one participant.
    Forget,
    /// Drop a transaction's damage.
    ClearDamage,
    /// Stop waiting for a store of an earlier run.
    WriteOff,
    /// Try a refused message now.
    RetryMessage,
    /// Delete a refused message.
    DropMessage,
    /// Make a failed job due now.
    RetryJob,
    /// The same for all of the queue that is named.
    RetryJobs,
    /// Delete a failed job.
    DropJob,
}

/// What a repair does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    /// The whole id of the transaction or the message.
    pub id: Option<String>,
    /// What is done.
    pub summary: String,
    /// What could go wrong, unless it is safe.
    pub risk: Option<String>,
    /// What a retry came to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retried: Option<Retried>,
    /// What the retry of a message came to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<String>,
}

enum Step {
    Retry(Option<TxnId>),
    Abort(TxnId),
    Force(TxnId, Decision),
    Resolve(Vec<Xid>, Decision),
    Remove(Option<TxnId>, String),
    Delete(TxnId),
    Clear(TxnId),
    WriteOff(String),
}

/// Plans a repair, and unless it is a dry run, makes it.
pub async fn run(admin: &Admin, request: Request) -> Result<Plan, Failure> {
    let operator = if request.operator.is_empty() { "an admin request" } else { &request.operator };
    let admin = admin.clone().operator(operator);
    if matches!(request.action, Action::RetryMessage | Action::DropMessage) {
        return super::outbox::repair(&admin.outbox(), request).await;
    }
    if matches!(request.action, Action::RetryJob | Action::RetryJobs | Action::DropJob) {
        return super::jobs::repair(&admin.jobs(), request).await;
    }
    let id = request.id.as_deref().map(|text| ids::find(admin.node(), text)).transpose()?;
    let step = choose(&admin, &request, id)?;
    let (summary, risk) = step.describe();
    let plan = Plan::new(id.map(|id| id.to_string()), summary, risk, &request)?;
    let retried = if request.dry_run { None } else { step.take(&admin).await? };
    Ok(Plan { retried, ..plan })
}

impl Plan {
    /// It fails if `request` would take a risk that it has not accepted.
    pub(super) fn new(
        id: Option<String>,
        summary: String,
        risk: Option<&str>,
        request: &Request,
    ) -> Result<Self, Failure> {
        if let (Some(risk), false) = (risk, request.dry_run || request.accept_risk) {
            return Err(Failure::Refused(format!(
                "{summary}: this was not confirmed, and nothing was changed. {risk}"
            )));
        }
        Ok(Self { id, summary, risk: risk.map(Into::into), retried: None, result: None })
    }
}

fn choose(admin: &Admin, request: &Request, id: Option<TxnId>) -> Result<Step, Failure> {
    let (node, refused) = (admin.node(), |why: String| Err(Failure::Refused(why)));
    let decision =
        if request.action == Action::Commit { Decision::Commit } else { Decision::Abort };
    Ok(match (request.action, id, request.name.clone()) {
        (Action::Retry, ..) => Step::Retry(id),
        (Action::Commit | Action::Abort, Some(id), None) => {
            match node.find(id).map(|txn| txn.state) {
                Some(TxnState::Active | TxnState::Preparing) if decision == Decision::Abort => {
                    Step::Abort(id)
                }
                Some(TxnState::Prepared | TxnState::OnePhaseCommitting) => {
                    Step::Force(id, decision)
                }
                Some(state) => {
                    return refused(format!(
                        "transaction {id} is {state}, and not in doubt; see `dtm show {id}`"
                    ));
                }
                None => match Vec::from_iter(
                    ids::stranded(node).into_iter().filter(|xid| xid.txn() == id),
                ) {
                    xids if xids.is_empty() => {
                        return refused(format!("transaction {id} has finished"));
                    }
                    xids => Step::Resolve(xids, decision),
                },
            }
        }
        (Action::Forget, _, Some(name)) => {
            let mut txns =
                node.unfinished().into_iter().filter(|txn| id.is_none_or(|id| id == txn.id));
            if !txns.any(|txn| txn.needs().any(|party| party.name == name)) {
                return Err(Failure::NotFound(format!(
                    "nothing there waits for a participant {name:?}; see `dtm list`"
                )));
            }
            Step::Remove(id, name)
        }
        (Action::Forget, Some(id), None) if node.find(id).is_some() => Step::Delete(id),
        (Action::Forget, Some(id), None) => {
            return refused(format!(
                "the log has no entry for transaction {id}; see `dtm show {id}`"
            ));
        }
        (Action::ClearDamage, Some(id), None) => Step::Clear(id),
        (Action::WriteOff, None, Some(name)) => Step::WriteOff(name),
        _ => return refused("this action needs an id or a name, and not both".into()),
    })
}

impl Step {
    fn describe(&self) -> (String, Option<&'static str>) {
        let split = "If the rest of the transaction has the other outcome, the commit is split.";
        let unsent = "Recovery rolls back what is still prepared for it, and its staged writes are lost. \
            If the transaction committed, that splits it, so finish its work by hand first.";
        let (summary, risk) = match self {
            Self::Retry(None) => return ("Retry all unfinished work".into(), None),
            Self::Retry(Some(id)) => return (format!("Retry transaction {id}"), None),
            Self::Abort(id) => {
                return (format!("Abort transaction {id}, which has not voted"), None);
            }
            Self::Force(id, decision) => {
                (format!("{decision:?} transaction {id}, which is in doubt"), split)
            }
            Self::Resolve(xids, decision) => (
                format!("{decision:?} the prepared work {xids:?}"),
                "If the log that issued it still exists, use that instead. If the rest of the transaction has the other outcome, the commit is split.",
            ),
            Self::Remove(Some(id), name) => {
                (format!("Stop telling {name:?} the outcome of transaction {id}"), unsent)
            }
            Self::Remove(None, name) => {
                (format!("Stop telling {name:?} of every commit that it has not confirmed"), unsent)
            }
            Self::Delete(id) => (format!("Drop transaction {id} from the log"), unsent),
            Self::Clear(id) => (
                format!("Clear the damage of transaction {id}"),
                "Nothing else records that its stores disagree.",
            ),
            Self::WriteOff(name) => (
                format!("Stop waiting for the store {name:?} of earlier runs"),
                "If the run had a decider, work that it had committed may be rolled back, which splits it.",
            ),
        };
        (summary, Some(risk))
    }

    async fn take(self, admin: &Admin) -> Result<Option<Retried>, dtm_core::Error> {
        match self {
            Self::Retry(id) => return retry(admin, id).await.map(Some),
            Self::Abort(id) => admin.abort(id).await?,
            Self::Force(id, decision) => admin.force(id, decision).await?,
            Self::Resolve(xids, decision) => {
                // One store that fails must not keep the outcome from the others.
                let mut result = Ok(());
                for xid in xids {
                    result = result.and(admin.force_xid(&xid, decision).await);
                }
                result?;
            }
            Self::Remove(id, name) => _ = admin.remove_participant(id, &name).await?,
            Self::Delete(id) => admin.delete(id).await?,
            Self::Clear(id) => admin.clear_damage(id).await?,
            Self::WriteOff(name) => admin.write_off(&name).await?,
        }
        Ok(None)
    }
}
