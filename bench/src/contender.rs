//! One system's process, which stays warm, and runs only when it is told to.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::far;
use crate::measure::{Baseline, Case, Figures};
use crate::works::urls;

pub const PEERS: [&str; 3] = ["narayana", "atomikos", "bitronix"];
/// These run in the program of `bench/job-peers`.
pub const JOB_PEERS: [&str; 2] = ["graphile-worker", "apalis"];
/// Narayana puts its journal's native library in the current folder.
const JAVA: [&str; 4] = ["java", "-XX:+UseParallelGC", "-Djava.library.path=.", "-cp"];

pub struct Contender {
    pub case: Case,
    process: Child,
    printed: BufReader<ChildStdout>,
    folder: TempDir,
}

impl Contender {
    /// With `trace`, it runs under `strace`, which counts its syncs into that file.
    pub fn start(case: &Case, trace: Option<&Path>) -> Result<Self> {
        let mut urls = urls()?;
        if case.work.ends_with("-far") {
            urls = [far::relay(&urls[0])?, far::relay(&urls[1])?];
        }
        let mut words = Vec::new();
        if let Some(trace) = trace {
            let strace = "strace --seccomp-bpf -f -c -e trace=fsync,fdatasync,msync -o";
            words.extend(strace.split(' ').map(String::from).chain([trace.display().to_string()]));
        }
        let (program, system) = match case.baseline.clone() {
            Some(Baseline { program, system }) => (program, system),
            None => (std::env::current_exe()?, case.system.clone()),
        };
        let arguments = [case.work.clone(), case.clients.to_string(), system];
        if PEERS.contains(&&*case.system) {
            let classes = std::env::var("DTM_BENCH_CLASSPATH")
                .context("use scripts/bench, which builds the peers")?;
            let jdbc = |url: &String| {
                format!(
                    "{}?user=postgres",
                    url.replace("postgres://postgres@", "jdbc:postgresql://")
                )
            };
            words.extend(JAVA.into_iter().chain([&classes, "dtm.bench.Main"]).map(String::from));
            words.extend(arguments.into_iter().chain(urls.iter().map(jdbc)));
        } else if JOB_PEERS.contains(&&*case.system) {
            let program = std::env::var("DTM_BENCH_JOB_PEERS");
            words.push(program.context("use scripts/bench, which builds the peers")?);
            words.extend(arguments);
        } else {
            words.extend([program.display().to_string(), "run".into()]);
            words.extend(arguments);
        }
        let folder = tempfile::tempdir()?;
        let mut process = Command::new(&words[0])
            .args(&words[1..])
            .envs(["DTM_BENCH_A", "DTM_BENCH_B"].into_iter().zip(urls))
            .current_dir(&folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(std::fs::File::create(folder.path().join("errors"))?)
            .spawn()?;
        let printed = BufReader::new(process.stdout.take().context("it has no output")?);
        Ok(Self { case: case.clone(), process, printed, folder })
    }

    /// Lets it run for `seconds`, and returns once it has stopped again.
    pub fn slice(&mut self, seconds: f64) -> Result<Figures> {
        // If it has failed, its errors say more than a broken pipe does.
        let _ = writeln!(self.process.stdin.as_mut().context("it has no input")?, "{seconds}");
        let mut lines = (&mut self.printed).lines().map_while(Result::ok);
        lines.find_map(|line| serde_json::from_str(&line).ok()).with_context(|| {
            let errors = std::fs::read_to_string(self.folder.path().join("errors"));
            format!("{} failed: {}", self.case, errors.unwrap_or_default())
        })
    }
}

impl Drop for Contender {
    /// It exits at the end of its input.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
