//! Trying stuck work now, and seeing what comes of it.

use std::time::Duration;

use dtm_core::{Admin, Error, TxnId, TxnState};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

/// How long the attempts get.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
const LISTED: usize = 100;

/// What a retry came to. Each list has at most 100 lines.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Retried {
    /// How many transactions have finished.
    pub finished_count: usize,
    /// Their ids.
    pub finished: Vec<String>,
    /// How many have not.
    pub unfinished_count: usize,
    /// What each of those still waits for.
    pub unfinished: Vec<String>,
}

/// Tries one transaction, or all that are past their work.
pub(super) async fn retry(admin: &Admin, id: Option<TxnId>) -> Result<Retried, Error> {
    let node = admin.node();
    let (start, mut left) = (Instant::now(), Vec::from_iter(id));
    if let Some(id) = id {
        admin.retry(id)?;
    } else {
        left.extend(
            node.unfinished().iter().filter(|it| it.state != TxnState::Active).map(|it| it.id),
        );
        left.iter().for_each(|id| _ = admin.retry(*id));
        // A store that is down would hold the answer up. The pass goes on, if it takes longer.
        let node = node.clone();
        let _ = timeout(PATIENCE, tokio::spawn(async move { node.recover().await })).await;
    }
    let mut finished = Vec::new();
    loop {
        finished.extend(left.extract_if(.., |id| node.find(*id).is_none()));
        if left.is_empty() || start.elapsed() >= PATIENCE {
            break;
        }
        sleep(PATIENCE / 30).await;
    }
    Ok(Retried {
        finished_count: finished.len(),
        finished: finished.iter().take(LISTED).map(ToString::to_string).collect(),
        unfinished_count: left.len(),
        unfinished: left
            .iter()
            .take(LISTED)
            .filter_map(|id| Some(node.find(*id)?.to_string()))
            .collect(),
    })
}
