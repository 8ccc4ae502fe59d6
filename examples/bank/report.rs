//! What `bank run` writes: a line for each outcome, or progress and figures.

use std::io::{Write, stdout};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dtm_core::{AbortReason, FullText, TxnId};

/// Latencies are counted in buckets that are each 1% wider than the last.
const GROWTH: f64 = 1.01;
const BUCKETS: usize = 2_000;

pub enum Ending {
    Commit,
    Abort(AbortReason),
    InDoubt,
}

pub struct Report {
    print: bool,
    start: Instant,
    commits: AtomicU64,
    aborts: AtomicU64,
    doubts: AtomicU64,
    latencies: Vec<AtomicU64>,
}

impl Report {
    pub fn new(print: bool) -> Self {
        let (commits, aborts, doubts) = Default::default();
        let latencies = (0..BUCKETS).map(|_| AtomicU64::new(0)).collect();
        Self { print, start: Instant::now(), commits, aborts, doubts, latencies }
    }

    pub fn record(&self, id: TxnId, ending: &Ending, took: Duration) -> Result<()> {
        let (count, line) = match ending {
            Ending::Commit => {
                let bucket = (took.as_secs_f64() * 1e6).log(GROWTH) as usize;
                self.latencies[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
                (&self.commits, format!("commit {id}"))
            }
            Ending::Abort(why) => {
                (&self.aborts, format!("abort {id} {}", printable(&why.to_string())))
            }
            Ending::InDoubt => (&self.doubts, format!("in-doubt {id}")),
        };
        count.fetch_add(1, Relaxed);
        if self.print { write_line(line) } else { Ok(()) }
    }

    /// Never returns.
    pub async fn show_progress(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if !self.print {
                eprintln!("{:>4} s  {}", self.start.elapsed().as_secs(), self.counts());
            }
        }
    }

    pub fn show_totals(&self) -> Result<()> {
        if self.print {
            return Ok(());
        }
        let rate = self.commits.load(Relaxed) as f64 / self.start.elapsed().as_secs_f64();
        let (median, tail) = (self.millis(0.5), self.millis(0.99));
        write_line(format!(
            "{}\n{rate:.0} commits a second; latency p50 {median:.2} ms, p99 {tail:.2} ms",
            self.counts()
        ))
    }

    fn counts(&self) -> String {
        let [commits, aborts, doubts] =
            [&self.commits, &self.aborts, &self.doubts].map(|it| it.load(Relaxed));
        format!("{commits} committed, {aborts} aborted, {doubts} in doubt")
    }

    fn millis(&self, quantile: f64) -> f64 {
        let (wanted, mut seen) = (self.commits.load(Relaxed) as f64 * quantile, 0);
        let bucket = self.latencies.iter().position(|count| {
            seen += count.load(Relaxed);
            seen as f64 >= wanted
        });
        GROWTH.powi(bucket.unwrap_or(0) as i32) / 1e3
    }
}

/// An error and its causes.
pub fn one_line(error: &anyhow::Error) -> String {
    printable(&error.full_text())
}

fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// One write for the whole line, so that a kill never leaves half of one.
fn write_line(line: String) -> Result<()> {
    let mut out = stdout().lock();
    out.write_all((line + "\n").as_bytes()).and_then(|()| out.flush()).context("cannot print")
}
