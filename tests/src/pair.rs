//! A PostgreSQL primary with a synchronous standby, behind one address.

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
}
