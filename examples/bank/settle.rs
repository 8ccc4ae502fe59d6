//! Waiting for unfinished work.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use dtm_core::{LogId, Node};

use crate::serve::Remote;

/// Waits until the log, its stores and the service hold nothing unfinished of this log's, or of
/// the logs that were `taken` over, and then until the outbox is empty.
pub async fn settle(
    node: &Node,
    taken: &[LogId],
    service: Option<&Remote>,
    limit: Duration,
) -> Result<()> {
    let mut cause = String::from("a store does not answer");
    let wait = async {
        loop {
            let causes = unfinished(node, taken, service).await?;
            if causes.is_empty() {
                break;
            }
            cause = causes.join("; ");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        // Only now, since work that was prepared may have had messages.
        cause = "the outbox is not empty".into();
        anyhow::Ok(node.outboxes_emptied().await?)
    };
    let Ok(finished) = tokio::time::timeout(limit, wait).await else {
        for backlog in node.backlogs() {
            cause.extend(backlog.held_up.map(|why| format!("; `{}`: {why}", backlog.store)));
        }
        bail!("work is unfinished: {cause}; run `bank recover` later");
    };
    match node.damage().first() {
        Some(damage) => bail!("transaction {} is damaged: {}", damage.txn, damage.detail),
        None => finished,
    }
}

/// Waits until every other log of the cluster is finished, or is seen to have its own node.
/// It gives the finished ones.
pub async fn take_over(node: &Node, limit: Duration) -> Result<Vec<LogId>> {
    let (start, mut leases, mut alive) =
        (Instant::now(), HashMap::new(), HashSet::from([node.log_id()]));
    loop {
        let mut members = node.members().await?;
        for member in members.iter().filter(|member| member.owner == Some(member.log)) {
            if leases.insert(member.log, member.lease).is_some_and(|before| before < member.lease) {
                alive.insert(member.log);
            }
        }
        let retired = members.iter().filter(|it| it.retired).map(|it| it.log).collect();
        members.retain(|it| !(it.retired || it.owner == Some(it.log) && alive.contains(&it.log)));
        let Some(member) = members.first() else { return Ok(retired) };
        if start.elapsed() > limit {
            let cause = node
                .unfinished()
                .first()
                .map_or("it needs stores that were not given".into(), ToString::to_string);
            bail!("log {} is unfinished: {cause}", member.log);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn unfinished(node: &Node, taken: &[LogId], service: Option<&Remote>) -> Result<Vec<String>> {
    // In this order: what a transaction leaves behind as it finishes, the pass then finds.
    let mut causes: Vec<_> = node.unfinished().iter().take(3).map(ToString::to_string).collect();
    for report in node.recover().await {
        if let Some(xid) = report.unknown.first() {
            bail!("the log is an older copy and cannot judge {xid}; resolve it by hand");
        }
        causes.extend(report.waits_for.map(|why| format!("`{}`: {why}", report.manager)));
        causes.extend(report.error.map(|error| format!("`{}`: {error}", report.manager)));
    }
    let Some(service) = service else { return Ok(causes) };
    for log in taken.iter().copied().chain([node.log_id()]) {
        // A service that missed an abort learns of it only by asking, so this node must stay.
        let waiting = service.unfinished(log).await.unwrap_or_else(|error| format!("{error:#}"));
        causes.extend((!waiting.is_empty()).then(|| format!("the service: {waiting}")));
    }
    Ok(causes)
}
