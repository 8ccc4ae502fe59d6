//! Keeps all systems warm and lets them take short turns, so that a slow minute hits them alike.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use sqlx::{AssertSqlSafe, Connection, PgConnection, query_scalar, raw_sql};

use crate::contender::{Contender, PEERS};
use crate::jobs::MILLION;
use crate::measure::{Baseline, Case};
use crate::report::{self, Row, Series};
use crate::works::urls;

/// Cases that take turns with each other, for each count of clients.
struct Group {
    clients: &'static [usize],
    /// Whether the first work is also run by the JVM's transaction managers.
    has_peers: bool,
    works: &'static [(&'static str, &'static [&'static str])],
}

const GROUPS: [Group; 11] = [
    Group {
        clients: &[1, 64],
        has_peers: true,
        works: &[("noop", &["dtm", "limit"]), ("noop-shared-log", &["dtm"])],
    },
    Group { clients: &[512], has_peers: true, works: &[("noop", &["dtm", "limit"])] },
    Group {
        clients: &[1, 16],
        has_peers: true,
        works: &[
            (
                "postgres",
                &[
                    "dtm",
                    "dtm-conn",
                    "dtm-reuse",
                    "dtm-reuse-conn",
                    "dtm-tokio-postgres",
                    "bare",
                    "limit",
                ],
            ),
            ("decider", &["dtm", "dtm-tokio-postgres", "bare"]),
            ("two-services", &["dtm"]),
            ("postgres-shared-log", &["dtm"]),
            ("one-store", &["dtm", "dtm-reuse", "bare", "limit"]),
        ],
    },
    Group {
        clients: &[1],
        has_peers: true,
        works: &[(
            "postgres-far",
            &["dtm", "dtm-conn", "dtm-reuse", "dtm-tokio-postgres", "bare", "limit"],
        )],
    },
    Group {
        clients: &[16],
        has_peers: false,
        works: &[("outbox", &["dtm", "dtm-reuse", "dtm-3-replicas", "by-hand", "limit"])],
    },
    Group {
        clients: &[16],
        has_peers: false,
        works: &[(
            "outbox-kafka",
            &["dtm", "dtm-at-least-once", "dtm-3-replicas", "by-hand", "limit"],
        )],
    },
    Group {
        clients: &[1],
        has_peers: false,
        works: &[("outbox-far", &["dtm", "dtm-reuse", "by-hand", "limit"])],
    },
    Group { clients: &[32], has_peers: false, works: &[("consume", &["dtm", "by-hand"])] },
    Group { clients: &[1, 16], has_peers: false, works: &[("consume-quick", &["dtm", "by-hand"])] },
    Group {
        clients: &[16],
        has_peers: false,
        works: &[("jobs", &["dtm", MILLION, "graphile-worker", "apalis"])],
    },
    Group {
        clients: &[32],
        has_peers: false,
        works: &[("jobs-drain", &["dtm", "graphile-worker", "apalis"])],
    },
];
const SLICE: f64 = 0.45;
const WARM: f64 = 1.0;
/// The JVM's compiler shares the cores with the work.
const JVM_WARM: f64 = 12.0;

#[derive(Args)]
pub struct Options {
    /// Print only an array of the figures.
    #[arg(long)]
    json: bool,
    /// Draw the rates into this SVG file.
    #[arg(long)]
    plot: Option<PathBuf>,
    /// Only this work.
    #[arg(long)]
    work: Vec<String>,
    /// Only this system. `NAME=OTHER` gives what the baseline calls it.
    #[arg(long)]
    system: Vec<String>,
    /// Another build of this program. Each of dtm's systems takes turns with the same one of that.
    #[arg(long, value_parser = |path: &str| std::fs::canonicalize(path))]
    baseline: Option<PathBuf>,
    /// How many turns each system gets.
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Do not count syncs.
    #[arg(long)]
    no_syncs: bool,
}

pub async fn compare(options: &Options) -> Result<()> {
    let mut rows = Vec::new();
    for group in &GROUPS {
        for clients in group.clients {
            let cases = group.cases(*clients, options);
            if !cases.is_empty() {
                rows.extend(take_turns(&cases, options).await?);
            }
        }
    }
    ensure!(!rows.is_empty(), "no such work has such a system; docs/performance.md lists them");
    options.plot.iter().try_for_each(|path| std::fs::write(path, report::plot(&rows)))?;
    println!(
        "{}",
        if options.json { serde_json::to_string_pretty(&rows)? } else { report::table(&rows) }
    );
    Ok(())
}

impl Group {
    fn cases(&self, clients: usize, options: &Options) -> Vec<Case> {
        let mut cases = Vec::new();
        for (place, &(work, systems)) in self.works.iter().enumerate() {
            for &system in
                systems.iter().chain(PEERS.iter().filter(|_| place == 0 && self.has_peers))
            {
                let Some(other_name) =
                    chosen(&options.work, work).and(chosen(&options.system, system))
                else {
                    continue;
                };
                let case = Case::new(work, clients, system);
                cases.push(case.clone());
                if let Some(program) =
                    options.baseline.clone().filter(|_| system.starts_with("dtm"))
                {
                    let baseline = Some(Baseline { program, system: other_name.into() });
                    cases.push(Case { baseline, ..case });
                }
            }
        }
        cases
    }
}

/// What the baseline calls `name`, if that is among those `given` or none is given.
fn chosen<'n>(given: &'n [String], name: &'n str) -> Option<&'n str> {
    let mut pairs = given.iter().map(|it| it.split_once('=').unwrap_or((it, it)));
    pairs.find(|(own, _)| *own == name).map(|(_, other)| other).or(given.is_empty().then_some(name))
}

async fn take_turns(cases: &[Case], options: &Options) -> Result<Vec<Row>> {
    reset().await?;
    let mut contenders = Vec::new();
    for case in cases {
        eprintln!("warming up: {case}");
        let mut contender = Contender::start(case, None)?;
        contender.slice(match &*case.work {
            _ if PEERS.contains(&&*case.system) => JVM_WARM,
            // The broker is a JVM too, and all systems share it.
            "outbox-kafka" if contenders.is_empty() => JVM_WARM,
            "outbox-kafka" => JVM_WARM / 3.0,
            _ => WARM,
        })?;
        contenders.push((contender, Series { case: case.clone(), slices: Vec::new() }));
    }
    for _ in 0..options.rounds {
        // In a new order each time, so that nobody always pays for the same neighbour's leftovers.
        let mut order = Vec::from_iter(&mut contenders);
        fastrand::shuffle(&mut order);
        for (contender, series) in order {
            series.slices.push(contender.slice(SLICE)?);
        }
    }
    let all: Vec<_> = contenders.into_iter().map(|(_, series)| series).collect();
    let mut rows = Vec::new();
    for series in &all {
        let mut row = Row::new(series, &all);
        let Case { clients, work, system, .. } = &series.case;
        if *clients <= 64 && !work.ends_with("-far") && system != MILLION && !options.no_syncs {
            (row.own_syncs, row.server_syncs) = Some(count_syncs(&series.case).await?).unzip();
        }
        rows.push(row);
    }
    Ok(rows)
}

fn servers() -> Result<BTreeSet<String>> {
    Ok(urls()?.into())
}

/// Gives each server a new table, and clears away what the last process left as it exited.
pub async fn reset() -> Result<()> {
    for url in servers()? {
        let mut connection = PgConnection::connect(&url).await?;
        let others = "select pg_terminate_backend(pid, 5000) from pg_stat_activity \
            where backend_type = 'client backend' and pid <> pg_backend_pid()";
        raw_sql(others).execute(&mut connection).await?;
        let left: Vec<String> = query_scalar("select quote_literal(gid) from pg_prepared_xacts")
            .fetch_all(&mut connection)
            .await?;
        let databases: Vec<String> =
            query_scalar("select datname::text from pg_database where datname like 'jobs%'")
                .fetch_all(&mut connection)
                .await?;
        let drops = databases.iter().map(|name| format!("drop database {name}"));
        let fresh = "drop schema public cascade; create schema public; \
            create table bench (id int primary key, n bigint not null) with (fillfactor = 10); \
            insert into bench select generate_series(0, 511), 0";
        let rollbacks = left.iter().map(|gid| format!("rollback prepared {gid}"));
        for sql in rollbacks.chain(drops).chain([fresh.into(), "checkpoint".into()]) {
            raw_sql(AssertSqlSafe(sql)).execute(&mut connection).await?;
        }
    }
    Ok(())
}

/// The syncs of the process and of the servers for each transaction, in a run of its own, since
/// tracing slows it.
async fn count_syncs(case: &Case) -> Result<(f64, f64)> {
    let (trace, before) = (tempfile::NamedTempFile::new()?, server_syncs().await?);
    // A JVM is slow at first, and syncs as it starts.
    let seconds = if PEERS.contains(&&*case.system) { 4.0 } else { 1.0 };
    let figures = Contender::start(case, Some(trace.path()))?.slice(seconds)?;
    let summary = std::fs::read_to_string(trace.path())?;
    let calls = summary
        .lines()
        .filter(|line| line.ends_with("sync"))
        .filter_map(|line| line.split_whitespace().nth(3)?.parse::<f64>().ok());
    let own = calls.fold(0.0, |sum, calls| sum + calls) / figures.total;
    let servers = (server_syncs().await? - before) / figures.total;
    eprintln!("syncs: {case}: {own:.2} of its own, {servers:.2} in the servers");
    Ok((own, servers))
}

async fn server_syncs() -> Result<f64> {
    // A session reports its counts as it ends.
    reset().await?;
    let mut sum = 0.0;
    for url in servers()? {
        let mut connection = PgConnection::connect(&url).await?;
        sum += query_scalar::<_, f64>("select wal_sync::float8 from pg_stat_wal")
            .fetch_one(&mut connection)
            .await?;
    }
    Ok(sum)
}
