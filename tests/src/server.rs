//! The servers of `scripts/test`, and private ones for tests that crash or configure them.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/server");

/// The URL of the server of this kind that all tests share.
pub fn shared(kind: &str) -> String {
    let variable = format!("DTM_TEST_{}", kind.to_uppercase());
    std::env::var(&variable).unwrap_or_else(|_| panic!("{variable} is not set; use scripts/test"))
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

    /// A streaming standby of a PostgreSQL server.
    pub async fn standby_of(primary: &Self) -> Self {
        let mut server = Self::new("postgres");
        let mut start = server.start_command();
        start.env("PRIMARY_PORT", primary.port().to_string());
        server.url = run(start).await;
        server
    }

    pub fn port(&self) -> u16 {
        self.url.rsplit(':').next().unwrap().split('/').next().unwrap().parse().unwrap()
    }

    pub async fn restart(&mut self, settings: &[&str]) {
        let mut start = self.start_command();
        start.args(settings);
        self.url = run(start).await;
    }

    pub async fn kill(&self) {
        run(self.kill_command()).await;
    }

    fn new(kind: &'static str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
        Self { url: String::new(), kind, folder }
    }

    fn start_command(&self) -> Command {
        let mut command = Command::new(SCRIPT);
        command.args(["start", self.kind]).arg(self.folder.path());
        command
    }

    fn kill_command(&self) -> Command {
        let mut command = Command::new(SCRIPT);
        command.arg("kill").arg(self.folder.path());
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.kill_command().status();
    }
}

async fn run(mut command: Command) -> String {
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}
