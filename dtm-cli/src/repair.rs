//! `resolve`, `forget` and `retry`: plan, ask, and then do.

use std::time::Duration;

use anyhow::{Result, bail};
use dtm_core::Node;
use dtm_core::internal::tools::Ledger;
use dtm_net::internal::ids::{self, Failure};
use dtm_net::internal::repair::{self, Action, Plan, Request, Retried};

use crate::args::Common;
use crate::exit::{Finding, Usage};
use crate::print;
use crate::remote::Remote;
use crate::source::any_store;
use crate::source::{Log, Taken, View};
use crate::stores::Store;

const DELIVERY: Duration = Duration::from_secs(10);

pub async fn repair(
    common: &Common,
    action: Action,
    id: Option<String>,
    name: Option<String>,
    stores: &[String],
) -> Result<Finding> {
    let request = dry_run(action, id, name);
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
    match &plan.retried {
        _ if common.json => print::json(&plan)?,
        Some(retried) => print_retried(retried)?,
        None => print::line(format!("Done: {}.", plan.summary))?,
    }
    Ok(Finding::Fine)
}

/// The request that [`ask_and_do`] starts from.
pub fn dry_run(action: Action, id: Option<String>, name: Option<String>) -> Request {
    Request { action, id, name, operator: print::operator(), dry_run: true, accept_risk: false }
}

fn print_retried(retried: &Retried) -> Result<()> {
    let Retried { finished_count, finished, unfinished_count, unfinished } = retried;
    print::line(format!(
        "Retried: {finished_count} finished, {unfinished_count} still unfinished."
    ))?;
    finished.iter().try_for_each(|id| print::line(format!("- transaction {id} has finished")))?;
    unfinished.iter().try_for_each(|line| print::line(format!("- {line}")))
}

async fn offline(common: &Common, request: Request, stores: &[String]) -> Result<Plan> {
    let stores = Store::parse_all(stores)?;
    if common.log.is_none() && !stores.is_empty() {
        return in_stores(common, request, &stores, None).await;
    }
    let log = Log::required(common)?;
    let view = log.view().await?;
    let id = match request.id.as_deref().map(|text| ids::find(&view.node, text)).transpose() {
        Err(Failure::NotFound(_)) if !stores.is_empty() => {
            return in_stores(common, request, &stores, Some((log, &view))).await;
        }
        id => id?,
    };
    // Planned on the view, so that nothing is opened or changed before the answer.
    let request = approve(common, request, &async |request| {
        Ok(repair::run(&view.node.admin(), request).await?)
    })
    .await?;
    let holds =
        |_, ledger: &Ledger| id.is_none_or(|id| ledger.has(id) || ledger.damage.contains_key(&id));
    let Taken { node, .. } = &log.take(&view, holds, id.is_some()).await?;
    let work = async {
        let plan = repair::run(&node.admin(), request).await?;
        Store::declare_all(&stores, node, &view.survey.ledgers).await?;
        if let (Some(id), false) = (id, stores.is_empty()) {
            deliver(node, id).await;
        }
        Ok(plan)
    };
    (work.await, node.shutdown().await).0
}

/// For work that no log has an entry for. The stores are declared on a scratch node, which presumes
/// nothing. With the log lost, there is nowhere to keep an audit record but the output.
async fn in_stores(
    common: &Common,
    request: Request,
    stores: &[Store],
    log: Option<(Log<'_>, &View)>,
) -> Result<Plan> {
    let Taken { node, .. } = &Taken::scratch(any_store()).await?;
    Store::declare_all(stores, node, &[]).await?;
    let run = async |request| Ok(repair::run(&node.admin(), request).await?);
    let request = approve(common, request, &run).await?;
    let Some((log, view)) = log else { return run(request).await };
    let xids = Vec::from_iter(
        ids::stranded(node).into_iter().filter(|xid| Some(xid.txn().to_string()) == request.id),
    );
    let Taken { node: owner, .. } =
        &log.take(view, |log, _| xids.iter().any(|xid| xid.log() == log), true).await?;
    let work = async {
        dtm_core::internal::tools::audit(
            owner,
            &request.operator,
            &format!("resolved {xids:?} to {:?}", request.action),
        )
        .await?;
        run(request.clone()).await
    };
    (work.await, owner.shutdown().await).0
}

pub async fn ask_and_do(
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
    let Plan { id, summary, risk, .. } = run(request.clone()).await?;
    risk.iter().try_for_each(|risk| print::confirm(common, &summary, risk))?;
    Ok(Request { id, dry_run: false, accept_risk: risk.is_some(), ..request })
}

async fn deliver(node: &Node, id: dtm_core::TxnId) {
    let start = tokio::time::Instant::now();
    while let Some(txn) =
        node.find(id).filter(|txn| txn.needs().any(|party| party.manager.is_some()))
    {
        if start.elapsed() > DELIVERY {
            return eprintln!("dtm: the outcome is logged, but {}", print::plain(&txn.to_string()));
        }
        tokio::time::sleep(DELIVERY / 100).await;
    }
}
