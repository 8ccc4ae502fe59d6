//! PgBouncer in transaction mode, where each transaction may get another session.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::{Child, Command, Stdio};

use crate::eventually;
use crate::rig::Database;
use crate::site::own_address;

pub struct Pooler {
    process: Child,
    pub url: String,
    _folder: tempfile::TempDir,
}

impl Pooler {
    pub async fn before(db: &Database) -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), own_address());
        let server = db.url.split_once('@').unwrap().1.split_once('/').unwrap().0;
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = {}\n\
             listen_port = {}\nunix_socket_dir =\nauth_type = plain\nauth_file = users\n\
             pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n\
             ignore_startup_parameters = extra_float_digits\n",
            server.split_once(':').unwrap().1,
            address.ip(),
            address.port(),
        );
        std::fs::write(folder.path().join("settings"), settings).unwrap();
        std::fs::write(folder.path().join("users"), "\"app\" \"app-secret\"\n").unwrap();
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
        let mut command = Command::new("pgbouncer");
        command.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin").current_dir(&folder);
        if folder.path().metadata().unwrap().uid() == 0 {
            command.args(["-u", "nobody"]);
        }
        let process = command.arg("settings").stderr(Stdio::null()).spawn().unwrap();
        let pooler =
            Self { process, url: db.url.replace(server, &address.to_string()), _folder: folder };
        eventually!(tokio::net::TcpStream::connect(address).await.is_ok());
        pooler
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
