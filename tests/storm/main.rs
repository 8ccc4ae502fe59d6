//! A seeded drill with real processes under load. Run it with `scripts/test storm`.
//!
//! Each round draws a [`Plan`]: stores, a mode, server settings and faults. It starts the servers
//! and the `bank` example, strikes them, heals everything, and reads the stores. A seed replays the
//! choices, though not the timing.

mod arrivals;
mod check;
mod checkout;
mod consumer;
mod fleet;
mod place;
mod plan;
mod process;
mod round;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use dtm_tests::drivers::BANK_DRIVERS;
use plan::{Broker, Given, Mode, Plan};
use process::{Program, Programs};

/// Real processes and servers under random faults.
#[derive(Parser)]
struct Storm {
    /// How long to keep starting rounds.
    #[arg(default_value_t = 10.0)]
    minutes: f64,
    /// The first round's seed. Each round takes the next number.
    seed: Option<u64>,
    /// Stop early, once this many faults have been struck.
    #[arg(long)]
    faults: Option<usize>,
    /// Stop early, after this many rolling deploys.
    #[arg(long)]
    deploys: Option<usize>,
    /// Draw only rounds in this mode.
    #[arg(long)]
    mode: Option<Mode>,
    /// Draw only this broker in the modes `outbox` and `log`.
    #[arg(long)]
    broker: Option<Broker>,
    /// Whether their broker has three servers. Otherwise it has in one round of four.
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    replicated: Option<bool>,
    /// The `bank` to run in place of the one that was built with this program.
    #[arg(long)]
    bank: Option<PathBuf>,
    /// The latest release's `bank`, which one side then runs in most rounds of deploys.
    #[arg(long)]
    release: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let storm = Storm::parse();
    let built = || std::env::current_exe().unwrap().with_file_name("bank");
    let mut programs = Programs {
        main: Program::new(storm.bank.clone().unwrap_or_else(built)),
        release: storm.release.clone().map(Program::new),
        checkout: Program::new(built().with_file_name("checkout")),
    };
    let (start, limit) = (Instant::now(), Duration::from_secs_f64(storm.minutes * 60.0));
    let given = Given {
        mode: storm.mode,
        broker: storm.broker,
        replicated: storm.replicated,
        has_release: storm.release.is_some(),
    };
    let (mut rounds, mut faults, mut deploys) = (0, 0, 0);
    for seed in storm.seed.unwrap_or_else(|| fastrand::u32(..).into()).. {
        let plan = Plan::draw(seed, given);
        programs.main.driver = BANK_DRIVERS[seed as usize % BANK_DRIVERS.len()];
        programs.release.iter_mut().for_each(|release| release.driver = programs.main.driver);
        println!("round {seed}: {plan}; {}", programs.main.driver.join(" "));
        let began = Instant::now();
        let round = tokio::spawn(round::run(plan.clone(), programs.clone()));
        match round.await.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(summary) => {
                println!("  {} faults in {:.0?}; {summary}", plan.faults.len(), began.elapsed())
            }
            Err(error) => {
                let blows: Vec<_> = plan.faults.iter().map(|fault| fault.blow).collect();
                println!("  FAILED: {error:#}\n  faults: {blows:?}");
                println!("  replay: scripts/test storm 0 {seed}{}", storm.flags());
                println!("storm: {rounds} passed, 1 failed");
                return ExitCode::FAILURE;
            }
        }
        rounds += 1;
        faults += plan.faults.len();
        deploys += plan.deploys();
        let reached = |count, enough: Option<usize>| enough.is_some_and(|enough| count >= enough);
        if start.elapsed() >= limit
            || reached(faults, storm.faults)
            || reached(deploys, storm.deploys)
        {
            break;
        }
    }
    println!(
        "{faults} faults, {deploys} of them deploys, in {:.0?}\nstorm: {rounds} passed, 0 failed",
        start.elapsed()
    );
    ExitCode::SUCCESS
}

impl Storm {
    /// The flags that change what a seed draws.
    fn flags(&self) -> String {
        let mode = self.mode.map(|mode| format!(" --mode {mode}"));
        let broker = self.broker.and_then(|it| it.to_possible_value());
        let broker = broker.map(|it| format!(" --broker {}", it.get_name()));
        let replicated = self.replicated.map(|it| format!(" --replicated={it}"));
        let bank = self.bank.as_ref().map(|path| format!(" --bank {}", path.display()));
        let release = self.release.as_ref().map(|path| format!(" --release {}", path.display()));
        mode.into_iter().chain(broker).chain(replicated).chain(bank).chain(release).collect()
    }
}
