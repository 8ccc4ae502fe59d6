//! Clients that each repeat a transaction, and their figures.

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedRwLockReadGuard, RwLock};
use tokio::task::JoinSet;

use crate::process::{cpu, memory};

/// Latencies are counted in buckets that are each 2% wider than the last.
const GROWTH: f64 = 1.02;
const BUCKETS: usize = 1_300;
/// Each thread keeps to one set of buckets, so that counting is no bottleneck.
const SETS: usize = 8;
/// The start of each slice is not counted.
const RUN_UP: Duration = Duration::from_millis(50);
/// A system that finishes nothing for so long has lost something, or is stuck.
const PATIENCE: Duration = Duration::from_secs(60);

/// A process measures one case.
pub static METER: LazyLock<Meter> = LazyLock::new(|| {
    Meter(Arc::new(Shared {
        buckets: (0..SETS * BUCKETS).map(|_| AtomicU64::new(0)).collect(),
        is_running: false.into(),
        uncounted: 0.into(),
        gate: Arc::default(),
    }))
});
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Args, Clone)]
pub struct Case {
    pub work: String,
    pub clients: usize,
    pub system: String,
    #[arg(skip)]
    pub baseline: Option<Baseline>,
}

/// Another build of the benchmark, which runs the case in place of this one.
#[derive(Clone)]
pub struct Baseline {
    pub program: PathBuf,
    /// What the system is called there.
    pub system: String,
}

impl Case {
    pub fn new(work: &str, clients: usize, system: &str) -> Self {
        Self { work: work.into(), clients, system: system.into(), baseline: None }
    }

    /// The system's name in a report.
    pub fn label(&self) -> String {
        format!("{}{}", if self.baseline.is_some() { "baseline " } else { "" }, self.system)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.work, self.clients, self.label())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Figures {
    pub per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub cpu_us: f64,
    pub peak_kib: f64,
    /// All transactions since the process began.
    pub total: f64,
}

/// Counts transactions, and holds the clients between slices.
#[derive(Clone)]
pub struct Meter(Arc<Shared>);

struct Shared {
    buckets: Vec<AtomicU64>,
    is_running: AtomicBool,
    /// How many transactions have begun that somebody else is yet to count.
    uncounted: AtomicU64,
    /// Each client reads it while it runs, so whoever writes it knows that all have stopped.
    gate: Arc<RwLock<()>>,
}

/// One client's place in a slice.
pub struct Lap {
    meter: Meter,
    began: Option<(Instant, OwnedRwLockReadGuard<()>)>,
}

impl Lap {
    /// Counts the transaction that has just ended, if any, and waits until the next may begin.
    pub async fn next(&mut self) {
        if let Some((start, _)) = &mut self.began {
            *start = self.meter.count(*start);
        }
        self.wait_for_slice().await;
    }

    /// Waits until the next transaction may begin. [`Meter::count_elsewhere`] must count it.
    pub async fn next_counted_elsewhere(&mut self) {
        self.wait_for_slice().await;
        self.meter.0.uncounted.fetch_add(1, Relaxed);
    }

    async fn wait_for_slice(&mut self) {
        if self.began.is_some() && self.meter.0.is_running.load(Relaxed) {
            return;
        }
        loop {
            self.began = None;
            let running = self.meter.0.gate.clone().read_owned().await;
            if self.meter.0.is_running.load(Relaxed) {
                self.began = Some((Instant::now(), running));
                return;
            }
            drop(running);
            tokio::task::yield_now().await;
        }
    }
}

impl Meter {
    pub fn count_elsewhere(&self, start: Instant) {
        self.count(start);
        self.0.uncounted.fetch_sub(1, Relaxed);
    }

    /// Counts a transaction that began at `start`, and gives the time now.
    fn count(&self, start: Instant) -> Instant {
        static THREADS: AtomicU64 = AtomicU64::new(0);
        thread_local!(static SET: usize = THREADS.fetch_add(1, Relaxed) as usize % SETS);
        let now = Instant::now();
        let bucket = (((now - start).as_nanos() as f64).log(GROWTH) as usize).min(BUCKETS - 1);
        self.0.buckets[SET.with(|set| *set) * BUCKETS + bucket].fetch_add(1, Relaxed);
        now
    }

    fn counts(&self) -> Vec<u64> {
        let sum = |bucket| {
            self.0.buckets[bucket..]
                .iter()
                .step_by(BUCKETS)
                .map(|it: &AtomicU64| it.load(Relaxed))
                .sum()
        };
        (0..BUCKETS).map(sum).collect()
    }

    /// Lets the clients run for `seconds`, once they are up to speed.
    fn slice(&self, seconds: f64) -> Result<Figures> {
        sleep(RUN_UP);
        let (before, used, start) = (self.counts(), cpu()?, Instant::now());
        sleep(Duration::from_secs_f64(seconds));
        self.figures_since(before, used, start)
    }

    /// Waits until all that has begun is counted.
    fn settle(&self) -> Result<()> {
        let (mut least, mut moved) = (u64::MAX, Instant::now());
        while let left @ 1.. = self.0.uncounted.load(Relaxed) {
            if left < least {
                (least, moved) = (left, Instant::now());
            }
            ensure!(moved.elapsed() < PATIENCE, "{} never arrived", left as i64);
            sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn figures_since(&self, before: Vec<u64>, used: f64, start: Instant) -> Result<Figures> {
        let (after, seconds) = (self.counts(), start.elapsed().as_secs_f64());
        let during: Vec<_> =
            after.iter().zip(before).map(|(after, before)| after - before).collect();
        let done = during.iter().sum::<u64>() as f64;
        let micros = |share: f64| {
            let mut seen = during
                .iter()
                .scan(0, |seen, count| Some(*seen + count).inspect(|sum| *seen = *sum));
            GROWTH.powf(seen.position(|seen| seen as f64 >= done * share).unwrap_or(0) as f64 + 0.5)
                / 1e3
        };
        Ok(Figures {
            per_second: done / seconds,
            p50_us: micros(0.5),
            p99_us: micros(0.99),
            cpu_us: (cpu()? - used) * 1e6 / done.max(1.0),
            peak_kib: memory("VmHWM")? as f64,
            total: after.iter().sum::<u64>() as f64,
        })
    }
}

/// Runs `client` for each number, which never ends but by failing. Each line of input starts a slice
/// of that many seconds. Its figures are printed once all clients have stopped again.
pub async fn measure<F>(case: &Case, client: impl Fn(i32, Lap) -> F) -> Result<()>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let meter = METER.clone();
    let mut stopped = meter.0.gate.clone().write_owned().await;
    let lap = || Lap { meter: meter.clone(), began: None };
    let mut tasks: JoinSet<_> =
        (0..case.clients).map(|number| client(number as i32, lap())).collect();
    let runtime = tokio::runtime::Handle::current();
    tasks.spawn_blocking(move || {
        for line in std::io::stdin().lines() {
            meter.0.is_running.store(true, Relaxed);
            drop(stopped);
            let figures = meter.slice(line?.parse()?)?;
            meter.0.is_running.store(false, Relaxed);
            stopped = runtime.block_on(meter.0.gate.clone().write_owned());
            meter.settle()?;
            println!("{}", serde_json::to_string(&figures)?);
        }
        Ok(())
    });
    if let Some(Err(error)) = tasks.join_next().await.transpose()? {
        eprintln!("{case}: {error:#}");
        std::process::exit(1)
    }
    std::process::exit(0)
}

/// For each line of input, `fill` makes `size` items appear at once. The clock runs from then until
/// [`Meter::count_elsewhere`] has counted them all and `is_empty` agrees, so the filling is no part
/// of the figures.
pub async fn drain(
    size: u64,
    mut fill: impl AsyncFnMut() -> Result<()>,
    is_empty: impl AsyncFn() -> Result<bool>,
) -> Result<()> {
    for line in std::io::stdin().lines() {
        line?;
        METER.0.uncounted.fetch_add(size, Relaxed);
        fill().await?;
        let (before, used, start) = (METER.counts(), cpu()?, Instant::now());
        METER.settle()?;
        let settled = Instant::now();
        while !is_empty().await? {
            ensure!(settled.elapsed() < PATIENCE, "all were handled, but some are still there");
            sleep(Duration::from_millis(2));
        }
        println!("{}", serde_json::to_string(&METER.figures_since(before, used, start)?)?);
    }
    std::process::exit(0)
}

/// Runs a loop that must never end, and fails the process if it does.
pub fn keep_running<T: fmt::Debug>(
    what: &'static str,
    run: impl Future<Output = T> + Send + 'static,
) {
    tokio::spawn(async move {
        let ended = run.await;
        eprintln!("{what} has ended: {ended:?}");
        std::process::exit(1)
    });
}

/// The time now, as the body of a message or a job that this process will receive.
pub fn stamp() -> u64 {
    EPOCH.elapsed().as_nanos() as u64
}

pub fn time_of(stamp: u64) -> Instant {
    *EPOCH + Duration::from_nanos(stamp)
}
