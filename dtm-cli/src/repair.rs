//! `resolve`, `forget` and `retry`: plan, ask, and then do.

use std::time::Duration;

use anyhow::{Result, bail};
use dtm_core::Node;
use dtm_core::internal::log::Ledger;
use dtm_net::internal::ids;
use dtm_net::internal::repair::{self, Action, Plan, Request};

use crate::args::Common;
use crate::exit::{Finding, Usage};
use crate::print;
use crate::remote::Remote;
use crate::source::{Log, Taken};
use crate::stores::Store;

const DELIVERY: Duration = Duration::from_secs(10);

pub async fn repair(
    common: &Common,
    action: Action,
    id: Option<String>,
    name: Option<String>,
    stores: &[String],
) -> Result<Finding> {
    let request = Request { action, id, name, operator: print::operator(), dry_run: true };
    let plan = match &common.admin {
        Some(address) => {
            let remote = Remote::new(address)?;
            ask_and_do(common, request, async |request| remote.post("repair", &request)).await?
        }
        None if action == Action::Retry => {
            bail!(Usage("only a running node can retry; use --admin, or `dtm doctor --finish`"))
        }
        None => offline(common, request, stores).await?,
    };
    if common.json { print::json(&plan) } else { print::line(format!("Done: {}.", plan.summary)) }
        .map(|()| Finding::Fine)
}

async fn offline(common: &Common, mut request: Request, stores: &[String]) -> Result<Plan> {
    let stores = Store::parse_all(stores)?;
    if common.log.is_none() && !stores.is_empty() {
        return in_stores_alone(common, request, &stores).await;
    }
    let log = Log::required(common)?;
    let view = log.view().await?;
    let id = request.id.as_deref().map(|text| ids::find(&view.node, text)).transpose();
    let (id, known) = if stores.is_empty() {
        (id?, true)
    } else {
        (id.as_ref().ok().copied().flatten(), id.is_ok())
    };
    if known {
        // Planned on the view, so that nothing is opened or changed before the answer.
        request = approve(common, request, &async |request| {
            Ok(repair::run(&view.node.admin(), request).await?)
        })
        .await?;
    }
    let holds = |_, ledger: &Ledger| {
        id.is_none_or(|id| ledger.has(id) || ledger.damage.contains_key(&id)) && known
    };
    let Taken { node, .. } = &log.take(&view, holds, id.is_some()).await?;
    let work = async {
        Store::declare_all(&stores, node, &view.survey.ledgers).await?;
        let run = async |request| Ok(repair::run(&node.admin(), request).await?);
        let plan =
            if known { run(request).await? } else { ask_and_do(common, request, run).await? };
        if let (Some(id), false) = (id, stores.is_empty()) {
            deliver(node, id).await;
        }
        Ok(plan)
    };
    (work.await, node.shutdown().await).0
}

/// With the log lost, there is nowhere to keep an audit record but the output.
async fn in_stores_alone(common: &Common, request: Request, stores: &[Store]) -> Result<Plan> {
    let Taken { node, .. } = &Taken::scratch().await?;
    Store::declare_all(stores, node, &[]).await?;
    ask_and_do(common, request, async |request| Ok(repair::run(&node.admin(), request).await?))
        .await
}

async fn ask_and_do(
    common: &Common,
    request: Request,
    run: impl AsyncFn(Request) -> Result<Plan>,
) -> Result<Plan> {
    run(approve(common, request, &run).await?).await
}

/// The request to carry out. It has the whole id, so it cannot come to mean another transaction.
async fn approve(
    common: &Common,
    request: Request,
    run: &impl AsyncFn(Request) -> Result<Plan>,
) -> Result<Request> {
    let Plan { id, summary, risk } = run(request.clone()).await?;
    risk.iter().try_for_each(|risk| print::confirm(common, &summary, risk))?;
    Ok(Request { id, dry_run: false, ..request })
}

async fn deliver(node: &Node, id: dtm_core::TxnId) {
    let start = tokio::time::Instant::now();
    while let Some(txn) =
        node.find(id).filter(|txn| txn.waiting_for().any(|party| party.manager.is_some()))
    {
        if start.elapsed() > DELIVERY {
            return eprintln!("dtm: the outcome is logged, but {}", print::plain(&txn.to_string()));
        }
        tokio::time::sleep(DELIVERY / 100).await;
    }
}
