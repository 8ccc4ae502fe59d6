//! Checking stores against a log, and finishing a dead service's work.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
use dtm_core::internal::tools::Ledger;
use dtm_core::{FailedJob, FullText, JobAdmin, Node, TxnState, Xid};
use dtm_net::internal::outbox;
use dtm_net::internal::report::{Outbox, Queue};
use serde::Serialize;
use tracing::instrument::WithSubscriber;

use crate::args::Common;
use crate::exit::{Finding, Usage};
use crate::print::{self, line, table};
use crate::source::{Log, Taken, View};
use crate::stores::Store;

const FINISHING: Duration = Duration::from_secs(15);
/// A message that has waited this long in an outbox needs attention.
const LATE_SECONDS: f64 = 60.0;
/// So does a job that has failed this often.
const FAILING: u32 = 6;

#[derive(Default, Serialize)]
struct Report {
    problems: Vec<String>,
    stores: Vec<Checked>,
}

#[derive(Default, Serialize)]
struct Checked {
    url: String,
    name: Option<String>,
    problems: Vec<String>,
    /// What `declare` only warns of.
    advice: Vec<String>,
    prepared: Vec<Prepared>,
    /// Those of dtm's own that `declare` would have to make, if it needs them.
    missing_tables: Vec<&'static str>,
    queues: Vec<Queue>,
    is_bucket: bool,
}

#[derive(Serialize)]
struct Prepared {
    id: String,
    /// `this log`, `another log` or `not dtm`.
    owner: &'static str,
    finding: String,
}

/// Collects the warnings that stores give when they are declared.
#[derive(Clone, Default)]
struct Warnings(Arc<Mutex<Vec<u8>>>);

pub async fn doctor(common: &Common, stores: &[String], finishes: bool) -> Result<Finding> {
    let (stores, log, mut report) =
        (Store::parse_all(stores)?, Log::given(common), Report::default());
    if common.admin.is_some() || log.is_none() && (finishes || stores.is_empty()) {
        bail!(Usage(
            "doctor takes the stores' URLs, and --log if the service has one, which --finish needs; for a running node, use `dtm status`"
        ));
    }
    if let (Some(log), true) = (log, finishes) {
        let risk = "Each gets the outcome that the log has, and work with no record is rolled back. If this is a \
            copy of a log that its node kept using, that can split a commit.";
        let view = log.view().await?;
        print::confirm(common, "Finish the log's transactions in these stores", risk)?;
        let Taken { node, .. } =
            &log.take(&view, |_, ledger: &Ledger| !ledger.is_finished(), false).await?;
        let finished = finish(node, &stores, &view).await;
        node.shutdown().await;
        finished?;
    }
    let (buckets, stores): (Vec<_>, Vec<_>) = stores.into_iter().partition(Store::is_bucket);
    let mut probes = Vec::new();
    for store in &stores {
        probes.push(store.probe().await);
    }
    // After the stores, so that the log is no older than what they listed.
    let view = match log {
        Some(log) => Some(log.view().await?),
        None => None,
    };
    if let Some(view) = &view {
        report.problems.extend(view.survey.risks.iter().cloned());
        let unfinished = view.node.unfinished();
        report.problems.extend(
            unfinished
                .first()
                .map(|_| format!("the log has {} unfinished; see `dtm list`", unfinished.len())),
        );
        report.problems.extend(
            view.node.damage().first().map(|_| "the log has damage; see `dtm status`".into()),
        );
    }
    for (store, probe) in stores.iter().zip(probes) {
        let mut checked = Checked { url: store.label(), ..Checked::default() };
        match probe {
            Err(error) => checked.problems.push(error.full_text()),
            Ok(probe) => {
                let known = store.recognize(
                    &probe.identity,
                    view.as_ref().map_or(&[], |view| &view.survey.ledgers),
                )?;
                checked.name = known.map(|(name, _)| name.to_string());
                let decider = known.is_some_and(|(_, decider)| decider);
                checked.declare(store, view.is_some(), decider).await;
                if let Err(error) = checked.look_at_tables(store, view.as_ref()).await {
                    checked.problems.push(error.full_text());
                }
                let ours = probe.report.other_logs.iter().map(|xid| judge(xid, view.as_ref()));
                let stranger = |id| Prepared {
                    id,
                    owner: "not dtm",
                    finding: "leave it to whoever prepared it".into(),
                };
                checked.prepared =
                    ours.chain(probe.report.strangers.into_iter().map(stranger)).collect();
            }
        }
        report.stores.push(checked);
    }
    for bucket in &buckets {
        let problems = Vec::from_iter(bucket.check_bucket().await.err().map(|it| it.full_text()));
        report.stores.push(Checked {
            url: bucket.label(),
            problems,
            is_bucket: true,
            ..Checked::default()
        });
    }
    let rosters = view.iter().flat_map(|view| &view.survey.ledgers).flat_map(|(_, ledger)| {
        ledger.rosters.iter().filter(|(run, _)| Some(*run) != ledger.incarnations.back())
    });
    for name in BTreeSet::from_iter(rosters.flat_map(|(_, roster)| &roster.stores)) {
        if report.stores.iter().all(|store| store.name.as_deref() != Some(name.as_str())) {
            report.problems.push(format!(
                "`{name}` may have work from a crash, and was not checked; give it as {name}=URL"
            ));
        }
    }
    if common.json { print::json(&report) } else { report.print() }?;
    let sound = |it: &Checked| {
        it.problems.is_empty()
            && it
                .prepared
                .iter()
                .all(|it| it.owner != "this log" && (view.is_some() || it.owner == "not dtm"))
    };
    Ok(Finding::unless(report.problems.is_empty() && report.stores.iter().all(sound)))
}

async fn finish(node: &Node, stores: &[Store], view: &View) -> Result<()> {
    dtm_core::internal::tools::audit(
        node,
        &print::operator(),
        "finished the log's work with `dtm doctor`",
    )
    .await?;
    Store::declare_all(stores, node, &view.survey.ledgers).await?;
    let start = tokio::time::Instant::now();
    loop {
        let declared: Vec<_> =
            node.recovery_reports().into_iter().map(|report| report.manager).collect();
        let due = |txn: &dtm_core::TxnInfo| {
            txn.state != TxnState::Prepared
                && txn.needs().any(|it| it.manager.is_some_and(|name| declared.contains(&name)))
        };
        // A cluster's logs get the stores a moment after they are declared.
        let recovered = dtm_core::internal::tools::ledgers(node).iter().all(|(_, ledger)| {
            let earlier =
                ledger.rosters.iter().filter(|(run, _)| Some(*run) != ledger.incarnations.back());
            earlier.flat_map(|(_, roster)| &roster.stores).all(|name| !declared.contains(name))
        });
        if recovered && !node.unfinished().iter().any(due) || start.elapsed() > FINISHING {
            node.recover().await;
            return Ok(());
        }
        tokio::time::sleep(FINISHING / 100).await;
    }
}

fn judge(xid: &Xid, view: Option<&View>) -> Prepared {
    let by_hand =
        format!("`dtm resolve {} --commit` or `--abort`, with a --store URL for each", xid.txn());
    let id = xid.to_string();
    let ledger =
        view.and_then(|view| view.survey.ledgers.iter().find(|(log, _)| *log == xid.log()));
    let Some(((_, ledger), view)) = ledger.zip(view) else {
        let finding = format!(
            "log {} issued it; only if that log is lost, compare the stores and use {by_hand}",
            xid.log()
        );
        return Prepared { id, owner: "another log", finding };
    };
    let run = xid.incarnation();
    let deciders = ledger
        .rosters
        .get(&run)
        .map(|roster| Vec::from_iter(roster.deciders.iter().map(|it| it.as_str())).join(", "))
        .unwrap_or_default();
    let finding = match view.node.find(xid.txn()).map(|txn| txn.state) {
        Some(state @ (TxnState::Committed | TxnState::Aborted)) => {
            format!("it is {state}; its node, or --finish, completes it")
        }
        Some(_) => format!("it is in doubt; see `dtm show {}`", xid.txn()),
        None if !ledger.incarnations.contains(&run) => format!(
            "the log is an older copy or a salvage, and cannot judge it; compare the stores and use {by_hand}"
        ),
        None if !deciders.is_empty() => format!(
            "its outcome lies with {deciders}; its node, or --finish with that store too, asks there"
        ),
        None => {
            "the log has no commit; unless it is still running, its node or --finish rolls it back"
                .into()
        }
    };
    Prepared { id, owner: "this log", finding }
}

impl Checked {
    /// Notes what `declare` refuses or warns of, in the mode that the store is used in.
    async fn declare(&mut self, store: &Store, has_log: bool, decider: bool) {
        let warnings = Warnings::default();
        let writer = warnings.clone();
        let collector = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::WARN)
            .without_time()
            .with_level(false)
            .with_target(false);
        let probed = store
            .try_writing(has_log, decider)
            .with_subscriber(collector.with_writer(move || writer.clone()).finish())
            .await;
        let text = warnings
            .0
            .lock()
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .unwrap_or_default();
        let warned = text
            .lines()
            .filter_map(|line| line.split_once(" store=store"))
            .map(|(warning, _)| warning.trim().into());
        self.advice.extend(warned);
        // The name in the remedy is the one that the service has for it.
        let own = format!("store: {:?}", self.name.as_deref().unwrap_or("NAME"));
        self.problems
            .extend(probed.err().map(|it| it.full_text().replace("store: \"store\"", &own)));
    }

    async fn look_at_tables(&mut self, store: &Store, view: Option<&View>) -> Result<()> {
        let Some(tables) = store.own_tables()? else { return Ok(()) };
        self.missing_tables = store.missing_tables().await?;
        let Outbox { queues, refused } = outbox::list(&tables.outbox(), outbox::LISTED).await?;
        for Queue { service, store, messages, held, oldest_seconds } in &queues {
            let logs = view.iter().flat_map(|view| &view.survey.ledgers);
            let problem = if *held > 0 {
                let first = refused.iter().find(|it| (&it.service, &it.store) == (service, store));
                let why = first.map(|it| format!(", because {}", it.reason)).unwrap_or_default();
                format!("{held} held{why}; see `dtm outbox`")
            } else if *messages > 0
                && logs.map(|(log, _)| format!("log:{log}")).any(|it| it == *service)
            {
                format!(
                    "{messages} waiting, which only this log's node publishes; run it until they have left"
                )
            } else if *oldest_seconds > LATE_SECONDS {
                let age = print::age(*oldest_seconds);
                format!(
                    "{messages} waiting for up to {age}; check that the service runs and reaches its broker"
                )
            } else {
                continue;
            };
            self.problems.push(format!("the outbox of {service:?} for `{store}` has {problem}"));
        }
        self.queues = queues;
        let failing = tables.jobs().failed(JobAdmin::MAX_LISTED).await?;
        let mut seen = BTreeSet::new();
        for job in failing.iter().filter(|job| job.next.is_none() || job.attempts >= FAILING) {
            let FailedJob { service, queue, error, .. } = job;
            if seen.insert((service, queue)) {
                self.problems.push(format!("the queue {queue:?} of {service:?} has work that fails: {error}; see `dtm jobs`"));
            }
        }
        Ok(())
    }
}

impl Report {
    fn print(&self) -> Result<()> {
        self.problems.iter().try_for_each(|problem| line(format!("Problem: {problem}")))?;
        for Checked { url, name, problems, advice, prepared, missing_tables, queues, is_bucket } in
            &self.stores
        {
            line(format!(
                "{url}{}",
                name.as_ref().map(|name| format!(", declared as `{name}`")).unwrap_or_default()
            ))?;
            problems.iter().try_for_each(|problem| {
                line(format!("  Problem: {}", problem.trim_start_matches(&format!("{url}: "))))
            })?;
            advice.iter().try_for_each(|advice| line(format!("  Advice: {advice}")))?;
            if problems.is_empty() && *is_bucket {
                line(
                    "  It can be listed. Its unfinished changes are jobs in the service's database.",
                )?;
            } else if problems.is_empty() {
                line(format!(
                    "  Its settings and rights are in order. Prepared transactions: {}.",
                    prepared.len()
                ))?;
            }
            if !queues.is_empty() {
                let waiting: u64 = queues.iter().map(|it| it.messages).sum();
                line(format!("  Messages in its outbox: {waiting}."))?;
            }
            if !missing_tables.is_empty() {
                line(format!(
                    "  It has no {}. The service makes those that it needs; if its user may not, see `dtm schema`.",
                    missing_tables.join(", ")
                ))?;
            }
            if !prepared.is_empty() {
                table(
                    ["  PREPARED", "WHOSE", "WHAT THE LOG KNOWS"],
                    prepared
                        .iter()
                        .map(|it| [format!("  {}", it.id), it.owner.into(), it.finding.clone()]),
                )?;
            }
        }
        self.print_transactions()?;
        if self.problems.is_empty() && self.stores.is_empty() {
            line("The log is in order. Give the stores' URLs to check them too.")?;
        }
        Ok(())
    }

    /// An outcome is chosen for a whole transaction, so this shows its parts side by side.
    fn print_transactions(&self) -> Result<()> {
        let mut places = BTreeMap::<_, Vec<_>>::new();
        for store in self.stores.iter().filter(|_| self.stores.len() > 1) {
            for xid in store.prepared.iter().filter_map(|it| it.id.parse::<Xid>().ok()) {
                places.entry(xid.txn()).or_default().push(xid.participant().to_string());
            }
        }
        let rows = places.into_iter().map(|(txn, names)| [txn.to_string(), names.join(", ")]);
        print::section("By transaction", ["ID", "STILL PREPARED IN"], rows)
    }
}

impl Write for Warnings {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().map_or(Ok(bytes.len()), |mut all| all.write(bytes))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
