//! Runs the simulator.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dtm_sim::{bugs, schedule};
use parking_lot::Mutex;

const USAGE: &str = "\
sim run END [START]   run the schedules with the seeds below END
sim replay SEED       run one schedule, and print all that happens
sim plant FOLDER      put the bugs into a copy of the project, and print their names";

fn main() -> ExitCode {
    // A panic in one of the node's tasks would otherwise end only that task.
    std::panic::set_hook(Box::new(|panic| {
        println!("seed {} fails: {panic}", SEED.get());
        std::process::exit(1);
    }));
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let number = arguments.get(1).and_then(|text| text.parse().ok());
    match (&arguments.iter().map(String::as_str).collect::<Vec<_>>()[..], number) {
        (["run", _], Some(end)) => return run(0, end),
        (["run", _, start], Some(end)) if start.parse::<u64>().is_ok() => {
            return run(start.parse().unwrap_or(0), end);
        }
        (["replay", _], Some(seed)) => {
            SEED.set(seed);
            let report = schedule::run(seed, true);
            report.trace.iter().for_each(|line| println!("{line}"));
            return u8::from(report.violation.is_some()).into();
        }
        (["plant", folder], _) => bugs::plant(folder.as_ref()),
        _ => {
            eprintln!("{USAGE}");
            return 2.into();
        }
    }
    ExitCode::SUCCESS
}

thread_local! {
    static SEED: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

fn run(start: u64, end: u64) -> ExitCode {
    let (next, totals) = (AtomicU64::new(start), Mutex::new(BTreeMap::<_, u64>::new()));
    let worker = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < end
        {
            SEED.set(seed);
            let report = schedule::run(seed, false);
            if let Some(violation) = report.violation {
                println!("seed {seed} fails: {violation}");
                std::process::exit(1);
            }
            let mut totals = totals.lock();
            report
                .counts
                .iter()
                .for_each(|(kind, count)| *totals.entry(*kind).or_default() += count);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, Into::into) {
            scope.spawn(worker);
        }
    });
    totals.lock().iter().for_each(|(kind, count)| println!("{count:>12} {kind}"));
    println!("{} schedules passed", end.saturating_sub(start));
    ExitCode::SUCCESS
}
