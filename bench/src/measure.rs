//! Clients that each repeat a transaction, and their figures.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use crate::process::{cpu, memory};

/// Latencies are counted in buckets that are each 2% wider than the last.
const GROWTH: f64 = 1.02;
const BUCKETS: usize = 1_300;
/// Each thread keeps to one set of buckets, so that counting is no bottleneck.
const SETS: usize = 8;

#[derive(Args, Clone)]
pub struct Case {
    pub work: String,
    pub clients: usize,
    pub system: String,
    /// Seconds to warm up.
    pub warm: f64,
    /// Seconds to measure.
    pub seconds: f64,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.work, self.clients, self.system)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Figures {
    pub per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub cpu_us: f64,
    pub peak_kib: f64,
    /// Transactions, with those of the warm-up.
    pub total: f64,
}

#[derive(Clone)]
pub struct Meter(Arc<Vec<AtomicU64>>);

impl Meter {
    /// Counts a transaction that began at `start`, and gives the start of the next.
    pub fn lap(&self, start: Instant) -> Instant {
        static THREADS: AtomicU64 = AtomicU64::new(0);
        thread_local!(static SET: usize = THREADS.fetch_add(1, Relaxed) as usize % SETS);
        let now = Instant::now();
        let bucket = (((now - start).as_nanos() as f64).log(GROWTH) as usize).min(BUCKETS - 1);
        self.0[SET.with(|set| *set) * BUCKETS + bucket].fetch_add(1, Relaxed);
        now
    }

    fn counts(&self) -> Vec<u64> {
        (0..BUCKETS)
            .map(|bucket| self.0[bucket..].iter().step_by(BUCKETS).map(|it| it.load(Relaxed)).sum())
            .collect()
    }
}

/// Runs `client` for each number, which never ends but by failing. It prints the figures and exits.
pub async fn measure<F>(case: &Case, client: impl Fn(i32, Meter) -> F) -> Result<()>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let meter = Meter(Arc::new((0..SETS * BUCKETS).map(|_| AtomicU64::new(0)).collect()));
    let mut clients: JoinSet<_> =
        (0..case.clients).map(|number| client(number as i32, meter.clone())).collect();
    let mut run_for = async |seconds| match tokio::time::timeout(
        Duration::from_secs_f64(seconds),
        clients.join_next(),
    )
    .await
    {
        Ok(Some(failed)) => failed?,
        _ => Ok(()),
    };
    run_for(case.warm).await?;
    let (before, used, start) = (meter.counts(), cpu()?, Instant::now());
    run_for(case.seconds).await?;
    let (after, seconds) = (meter.counts(), start.elapsed().as_secs_f64());
    let during: Vec<_> = after.iter().zip(before).map(|(after, before)| after - before).collect();
    let done = during.iter().sum::<u64>() as f64;
    let micros = |share: f64| {
        let mut seen =
            during.iter().scan(0, |seen, count| Some(*seen + count).inspect(|sum| *seen = *sum));
        GROWTH.powf(seen.position(|seen| seen as f64 >= done * share).unwrap_or(0) as f64 + 0.5)
            / 1e3
    };
    let figures = Figures {
        per_second: done / seconds,
        p50_us: micros(0.5),
        p99_us: micros(0.99),
        cpu_us: (cpu()? - used) * 1e6 / done,
        peak_kib: memory("VmHWM")? as f64,
        total: after.iter().sum::<u64>() as f64,
    };
    println!("{}", serde_json::to_string(&figures)?);
    std::process::exit(0)
}
