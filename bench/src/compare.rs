//! Runs every case in a process of its own, in rounds, so that a slow minute hits all systems alike.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Args;
use sqlx::{AssertSqlSafe, Connection, PgConnection, query_scalar, raw_sql};

use crate::measure::{Case, Figures};
use crate::report::{self, Row};
use crate::works::urls;

const ALL: &[&str] = &["dtm", "narayana", "atomikos", "bitronix", "limit"];
const CASES: [(&str, &[usize], &[&str]); 7] = [
    ("noop", &[1, 64, 512], ALL),
    ("postgres", &[1, 16], ALL),
    ("decider", &[1, 16], &["dtm"]),
    ("two-services", &[1, 16], &["dtm"]),
    ("postgres-shared-log", &[16], &["dtm"]),
    ("one-store", &[1, 16], &["dtm", "limit"]),
    ("noop-shared-log", &[1, 64], &["dtm"]),
];
const ROUNDS: usize = 3;
const SECONDS: f64 = 3.0;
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
    /// Only this system.
    #[arg(long)]
    system: Vec<String>,
}

pub async fn compare(options: &Options) -> Result<()> {
    let chosen =
        |given: &[String], name: &str| given.is_empty() || given.iter().any(|it| it == name);
    let mut cases = Vec::new();
    for (work, counts, systems) in
        CASES.into_iter().filter(|(work, ..)| chosen(&options.work, work))
    {
        for (&clients, system) in
            counts.iter().flat_map(|count| systems.iter().map(move |it| (count, *it)))
        {
            let warm = if is_java(system) { JVM_WARM } else { WARM };
            let case =
                Case { work: work.into(), clients, system: system.into(), warm, seconds: SECONDS };
            cases.extend(chosen(&options.system, system).then_some((case, Vec::new())));
        }
    }
    let mut syncs = Vec::new();
    for (case, _) in &cases {
        syncs.push(if case.clients <= 64 { Some(count_syncs(case).await?) } else { None });
    }
    for round in 1..=ROUNDS {
        for (case, runs) in &mut cases {
            let figures = run(case, None).await?;
            eprintln!("round {round}: {case}: {:.0} a second", figures.per_second);
            runs.push(figures);
        }
    }
    let mut rows = Vec::new();
    for ((case, runs), syncs) in cases.iter().zip(syncs) {
        let mut row = Row::new(case, runs);
        (row.own_syncs, row.server_syncs) = syncs.unzip();
        rows.push(row);
    }
    options.plot.iter().try_for_each(|path| std::fs::write(path, report::plot(&rows)))?;
    println!(
        "{}",
        if options.json { serde_json::to_string_pretty(&rows)? } else { report::table(&rows) }
    );
    Ok(())
}

/// Gives both servers a new table, and clears away what the last process left as it exited.
pub async fn reset() -> Result<()> {
    for url in urls()? {
        let mut connection = PgConnection::connect(&url).await?;
        let others = "select pg_terminate_backend(pid, 5000) from pg_stat_activity \
            where backend_type = 'client backend' and pid <> pg_backend_pid()";
        raw_sql(others).execute(&mut connection).await?;
        let left: Vec<String> = query_scalar("select quote_literal(gid) from pg_prepared_xacts")
            .fetch_all(&mut connection)
            .await?;
        let fresh = "drop schema public cascade; create schema public; \
            create table bench (id int primary key, n bigint not null) with (fillfactor = 10); \
            insert into bench select generate_series(0, 511), 0";
        let rollbacks = left.iter().map(|gid| format!("rollback prepared {gid}"));
        for sql in rollbacks.chain([fresh.into(), "checkpoint".into()]) {
            raw_sql(AssertSqlSafe(sql)).execute(&mut connection).await?;
        }
    }
    Ok(())
}

/// The syncs of the process and of the servers for each transaction, in a run of its own, since
/// tracing slows it.
async fn count_syncs(case: &Case) -> Result<(f64, f64)> {
    let (trace, before) = (tempfile::NamedTempFile::new()?, server_syncs().await?);
    // A JVM can take seconds to reach its first transaction.
    let seconds = if is_java(&case.system) { 8.0 } else { 1.5 };
    let figures = run(&Case { warm: 0.0, seconds, ..case.clone() }, Some(trace.path())).await?;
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
    for url in urls()? {
        let mut connection = PgConnection::connect(&url).await?;
        sum += query_scalar::<_, f64>("select wal_sync::float8 from pg_stat_wal")
            .fetch_one(&mut connection)
            .await?;
    }
    Ok(sum)
}

async fn run(case: &Case, trace: Option<&Path>) -> Result<Figures> {
    reset().await?;
    let Case { work, clients, system, warm, seconds } = case;
    let mut words = Vec::new();
    if let Some(trace) = trace {
        let strace =
            ["strace", "--seccomp-bpf", "-f", "-c", "-e", "trace=fsync,fdatasync,msync", "-o"];
        words.extend(strace.map(String::from).into_iter().chain([trace.display().to_string()]));
    }
    let arguments =
        [work.clone(), clients.to_string(), system.clone(), warm.to_string(), seconds.to_string()];
    if is_java(system) {
        let classes = std::env::var("DTM_BENCH_CLASSPATH")
            .context("use scripts/bench, which builds the peers")?;
        let jdbc = |url: String| {
            format!("{}?user=postgres", url.replace("postgres://postgres@", "jdbc:postgresql://"))
        };
        words.extend([
            "java".into(),
            "-XX:+UseParallelGC".into(),
            "-cp".into(),
            classes,
            "dtm.bench.Main".into(),
        ]);
        words.extend(arguments.into_iter().chain(urls()?.map(jdbc)));
    } else {
        words.extend(
            [std::env::current_exe()?.display().to_string(), "run".into()]
                .into_iter()
                .chain(arguments),
        );
    }
    let folder = tempfile::tempdir()?;
    let output = Command::new(&words[0]).args(&words[1..]).current_dir(&folder).output()?;
    ensure!(output.status.success(), "{case} failed: {}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8_lossy(&output.stdout);
    serde_json::from_str(printed.lines().last().unwrap_or_default())
        .with_context(|| format!("{case} finished no transaction, or gave no figures: {printed}"))
}

fn is_java(system: &str) -> bool {
    !matches!(system, "dtm" | "limit")
}
