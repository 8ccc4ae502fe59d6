//! A PostgreSQL primary with a synchronous standby, behind one address.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;

use crate::eventually;
use crate::proxy::Proxy;
use crate::rig::Database;
use crate::server::Server;

pub struct Pair {
    pub primary: Server,
    pub standby: Server,
    pub proxy: Proxy,
    /// A database, through the proxy.
    pub db: Database,
}

impl Pair {
    pub async fn start(settings: &[&str]) -> Self {
        let mut primary = Server::start("postgres", settings).await;
        let direct = Database::on(&primary.url).await;
        let standby = Server::standby_of(&mut primary, settings).await;
        // After the copy, so that the standby waits for nobody once it is promoted.
        direct.run("alter system set synchronous_standby_names = '*'").await;
        direct.run("select pg_reload_conf()").await;
        eventually!(direct.run("select sync_state from pg_stat_replication").await == ["sync"]);
        let (proxy, url) = Proxy::for_url(&direct.url).await;
        Self { primary, standby, proxy, db: Database { url } }
    }

    /// Loses the primary, and promotes the standby.
    pub async fn fail_over(&self) {
        self.primary.kill().await;
        self.standby.promote().await;
        self.proxy.point_at(self.standby.address());
    }

    /// From now on the primary hears from the standby only after `lag`.
    pub async fn slow_down(&mut self, lag: Duration) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (primary, relay) = (self.primary.address(), listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((standby, _)) = listener.accept().await {
                tokio::spawn(relay_late(standby, primary, lag));
            }
        });
        let source = self.primary.url.replace(&primary.to_string(), &relay.to_string());
        self.standby.kill().await;
        eventually!(self.db.run("select sync_state from pg_stat_replication").await.is_empty());
        self.standby.restart(&[&format!("primary_conninfo={source}")]).await;
        eventually!(self.db.run("select sync_state from pg_stat_replication").await == ["sync"]);
    }
}

async fn relay_late(mut standby: TcpStream, primary: SocketAddr, lag: Duration) -> io::Result<()> {
    let mut primary = TcpStream::connect(primary).await?;
    let ((mut from_standby, mut to_standby), (mut from_primary, mut to_primary)) =
        (standby.split(), primary.split());
    let (queue, mut queued) = tokio::sync::mpsc::unbounded_channel();
    let read = async {
        let mut bytes = Vec::new();
        while from_standby.read_buf(&mut bytes).await? > 0 {
            let _ = queue.send((Instant::now() + lag, std::mem::take(&mut bytes)));
        }
        Ok(())
    };
    let write = async {
        while let Some((due, bytes)) = queued.recv().await {
            tokio::time::sleep_until(due).await;
            to_primary.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = read => ended,
        ended = write => ended,
        ended = io::copy(&mut from_primary, &mut to_standby) => ended.map(drop),
    }
}
