//! The servers of `scripts/test`, and private ones for tests that crash or configure them.
//!
//! All are set up as in production. A server's URL is that of its user `admin`; the code under test
//! logs in as `app`, which has few rights.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/server");

/// Whether Oracle's MySQL stands in for MariaDB, as it does in one run of `scripts/test matrix`.
pub fn is_oracle() -> bool {
    std::env::var("DTM_TEST_MYSQL_KIND").is_ok_and(|kind| kind == "mysql")
}

/// The URL of the server of this kind that all tests share.
pub fn shared(kind: &str) -> String {
    let variable = format!("DTM_TEST_{}", installed(kind).to_uppercase());
    std::env::var(&variable).unwrap_or_else(|_| panic!("{variable} is not set; use scripts/test"))
}

/// The same URL for another user, whose password is its name and `-secret`.
pub fn as_user(url: &str, user: &str) -> String {
    let (scheme, place) = (url.split_once("//").unwrap().0, url.split_once('@').unwrap().1);
    format!("{scheme}//{user}:{user}-secret@{place}")
}

/// A server that ends with this value.
pub struct Server {
    pub url: String,
    kind: &'static str,
    folder: TempDir,
}

impl Server {
    pub async fn start(kind: &'static str, settings: &[&str]) -> Self {
        let mut server = Self::new(kind);
        server.restart(settings).await;
        server
    }

    /// A NATS server with these lines in its configuration file.
    pub async fn nats_with(lines: &str) -> Self {
        Self::with_files("nats", &[("extra.conf", lines)], &[]).await
    }

    /// It finds each of `files`, a name and a text, in its folder.
    pub async fn with_files(kind: &'static str, files: &[(&str, &str)], settings: &[&str]) -> Self {
        let mut server = Self::new(kind);
        for (name, text) in files {
            std::fs::write(server.folder().join(name), text).unwrap();
        }
        server.restart(settings).await;
        server
    }

    /// A streaming standby of a PostgreSQL server, which is stopped for the copy and then
    /// restarted with `settings`. Both get them.
    pub async fn standby_of(primary: &mut Self, settings: &[&str]) -> Self {
        let mut standby = Self::new("postgres");
        primary.stop().await;
        let mut copy = Command::new("cp");
        copy.arg("-a").arg(primary.folder().join("data")).arg(standby.folder());
        run(copy).await;
        std::fs::write(standby.folder().join("data/standby.signal"), "").unwrap();
        primary.restart(settings).await;
        standby.follow(primary, settings).await;
        standby
    }

    /// Starts a standby, whether or not its primary is up.
    pub async fn follow(&mut self, primary: &Self, settings: &[&str]) {
        let source = format!("primary_conninfo={}", primary.url);
        self.restart(&[settings, &[&source, "wal_retrieve_retry_interval=200"]].concat()).await;
    }

    #[cfg(feature = "servers")]
    pub async fn promote(&self) {
        let standby = crate::rig::Database { url: self.url.clone() };
        standby.run("set statement_timeout = 0; select pg_promote()").await;
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn port(&self) -> u16 {
        self.url.rsplit(':').next().unwrap().split('/').next().unwrap().parse().unwrap()
    }

    pub fn address(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.port()).into()
    }

    pub async fn restart(&mut self, settings: &[&str]) {
        let mut start = Command::new(SCRIPT);
        start.args(["start", installed(self.kind)]).arg(self.folder()).args(settings);
        start.env("PRODUCTION", "1");
        self.url = run(start).await;
    }

    /// Shuts it down cleanly.
    pub async fn stop(&self) {
        self.script("stop").await;
    }

    pub async fn kill(&self) {
        self.script("kill").await;
    }

    /// Stops or continues the server's processes, without their knowing.
    pub async fn set_paused(&self, paused: bool) {
        self.script(if paused { "pause" } else { "resume" }).await;
    }

    fn new(kind: &'static str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
        Self { url: String::new(), kind, folder }
    }

    async fn script(&self, verb: &str) {
        run(self.command(verb)).await;
    }

    fn command(&self, verb: &str) -> Command {
        let mut command = Command::new(SCRIPT);
        command.arg(verb).arg(self.folder());
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.command("kill").status();
    }
}

fn installed(kind: &str) -> &str {
    if kind == "mariadb" && is_oracle() { "mysql" } else { kind }
}

async fn run(mut command: Command) -> String {
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}
