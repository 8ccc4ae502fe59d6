//! Processes of the `bank` example.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use anyhow::{Result, ensure};
use dtm_tests::site::SECRET;

/// One build of `bank`.
#[derive(Clone)]
pub struct Program {
    path: PathBuf,
    /// The flags that choose its driver.
    pub driver: &'static [&'static str],
    pub variables: Vec<(&'static str, String)>,
}

/// The builds that a storm runs.
#[derive(Clone)]
pub struct Programs {
    pub main: Program,
    /// For one side of a round of deploys.
    pub release: Option<Program>,
    /// That example, in place of `bank`.
    pub checkout: Program,
}

/// A process that is started again when it has ended, and that ends with this value.
pub struct Process {
    command: Command,
    child: Child,
}

impl Program {
    pub fn new(path: PathBuf) -> Self {
        Self { path, driver: &[], variables: Vec::new() }
    }

    pub async fn run_to_end(&self, arguments: &[String]) -> Result<()> {
        let mut command = self.command(arguments);
        let output = tokio::task::spawn_blocking(move || command.output()).await??;
        let said = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{}", said.lines().last().unwrap_or_default());
        Ok(())
    }

    /// What it prints goes to the end of `printed` in `folder`, and its errors to `errors`.
    pub fn start(&self, arguments: &[String], folder: &Path) -> Process {
        let append =
            |name| File::options().create(true).append(true).open(folder.join(name)).unwrap();
        let mut command = self.command(arguments);
        let child = command.stdout(append("printed")).stderr(append("errors")).spawn().unwrap();
        Process { command, child }
    }

    fn command(&self, arguments: &[String]) -> Command {
        let mut command = Command::new(&self.path);
        command
            .args(arguments)
            .args(self.driver)
            .env("DTM_SECRET", SECRET)
            .envs(self.variables.clone());
        command
    }
}

impl Process {
    /// Starts it again if it has ended, as it does when a store is down at its start.
    pub fn keep_running(&mut self) {
        if self.has_ended() {
            self.child = self.command.spawn().unwrap();
        }
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn kill(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }

    pub fn signal(&mut self, signal: &str) {
        if !self.has_ended() {
            Command::new("kill")
                .args(["-s", signal, &self.child.id().to_string()])
                .status()
                .unwrap();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
