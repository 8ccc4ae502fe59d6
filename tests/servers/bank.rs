//! Drives the `bank` example as a process.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, Output};

use dtm_tests::drivers::BANK_DRIVERS;
use dtm_tests::rig::Database;
use dtm_tests::{eventually, ms, node};
use tempfile::TempDir;

pub struct Bank {
    pub folder: TempDir,
    pub from: String,
    pub to: String,
    /// The flags of `run` and `recover`.
    pub flags: Vec<String>,
}

/// A process that ends with this value.
pub struct Running(pub Child);

pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bank"));
    command.env("DTM_SECRET", "a secret for the tests alone");
    command
}

pub async fn output(mut command: Command) -> Output {
    tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap()
}

pub async fn succeed(command: Command) {
    let output = output(command).await;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

impl Bank {
    /// A store is a URL, a kind of server, or a kind of file.
    pub async fn init(from: &str, to: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = async |store: &str, name| match store {
            "kv" | "sqlite" => format!("{store}:{}", folder.path().join(name).display()),
            "postgres" | "mariadb" => Database::new(store).await.url,
            url => url.into(),
        };
        let (from, to) = (url(from, "from").await, url(to, "to").await);
        let flags = vec!["--log".into(), folder.path().join("log").display().to_string()];
        let bank = Self { folder, from, to, flags };
        let mut init = bank.command("init");
        init.args(["--accounts", "50"]);
        succeed(init).await;
        bank
    }

    pub fn command(&self, verb: &str) -> Command {
        let mut command = command();
        command.args([verb, "--from", &self.from, "--to", &self.to]);
        if matches!(verb, "run" | "recover") {
            command.args(&self.flags);
        }
        command
    }

    pub fn run_command(&self, seconds: u32) -> Command {
        let printed = File::options().create(true).append(true).open(self.printout()).unwrap();
        let mut run = self.command("run");
        run.args(["--clients", "8", "--print", "--seconds", &seconds.to_string()]).stdout(printed);
        run
    }

    pub fn run(&self, seconds: u32) -> Running {
        Running(self.run_command(seconds).spawn().unwrap())
    }

    pub fn printed(&self, word: &str) -> BTreeSet<String> {
        let text = std::fs::read_to_string(self.printout()).unwrap_or_default();
        let lines = text.lines().filter_map(|line| line.strip_prefix(word));
        lines.filter_map(|rest| rest.get(1..37)).map(Into::into).collect()
    }

    /// Waits until more commits have been printed.
    pub async fn progress(&self) {
        let before = self.printed("commit").len();
        eventually!(self.printed("commit").len() > before + 8, "the bank is stuck");
    }

    /// Kills `run` this often, with each driver in turn. Every fifth kill comes while it starts and
    /// recovers.
    pub async fn kill_repeatedly(&self, times: u32) {
        for round in 1..=times {
            let mut run = self.run_command(600);
            run.args(BANK_DRIVERS[round as usize % BANK_DRIVERS.len()]);
            let _running = Running(run.spawn().unwrap());
            if round % 5 != 0 {
                self.progress().await;
            }
            tokio::time::sleep(ms(fastrand::u64(..150))).await;
        }
    }

    /// Recovers, and compares both stores with what was printed.
    pub async fn verify(&self) {
        succeed(self.command("recover")).await;
        self.compare().await;
    }

    pub async fn compare(&self) {
        succeed(self.command("check")).await;
        let (held, other) = (transfers(&self.from).await, transfers(&self.to).await);
        assert!(held == other, "the stores disagree");
        assert!(self.printed("commit").is_subset(&held), "a printed commit is missing");
        assert!(self.printed("abort").is_disjoint(&held), "a printed abort took effect");
        for url in [&self.from, &self.to].into_iter().filter(|url| url.contains("://")) {
            // Anything that is left prepared has a row locked. So has, for a moment, a session whose
            // client has gone.
            let (db, unlocked) =
                (Database { url: url.clone() }, "select id from accounts for update nowait");
            eventually!(
                db.client().await.send(unlocked).await.is_ok(),
                "{:?}",
                db.prepared("").await
            );
        }
    }

    fn printout(&self) -> PathBuf {
        self.folder.path().join("printed")
    }
}

impl Running {
    pub fn signal(&self, signal: &str) {
        let mut kill = Command::new("kill");
        assert!(kill.args(["-s", signal, &self.0.id().to_string()]).status().unwrap().success());
    }

    pub async fn exit(mut self) -> bool {
        eventually!(self.0.try_wait().unwrap().is_some(), "it does not exit");
        self.0.wait().unwrap().success()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub async fn transfers(url: &str) -> BTreeSet<String> {
    if url.starts_with("sqlite:") {
        let pool = sqlx::SqlitePool::connect(url).await.unwrap();
        return sqlx::query_scalar("select id from transfers")
            .fetch_all(&pool)
            .await
            .unwrap()
            .into_iter()
            .collect();
    }
    let Some(path) = url.strip_prefix("kv:") else {
        return Database { url: url.into() }
            .run("select id from transfers")
            .await
            .into_iter()
            .collect();
    };
    let (_folder, node) = node().await;
    let kv = dtm_rm::kv::Kv::declare(&node, "kv", path).await.unwrap();
    let rows = kv.scan(&node.begin().await.unwrap(), "transfers/").await.unwrap();
    node.shutdown().await;
    rows.iter().map(|(key, _)| String::from_utf8_lossy(&key[10..]).into()).collect()
}
