//! A pair of replicas of the latest release is upgraded, one at a time, with work unfinished.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use async_nats::jetstream::stream::Config;
use dtm_cluster::Cluster;
use dtm_core::{LogId, Node, TxnState};
use dtm_tests::broker::Place;
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::rig::Database;
use dtm_tests::server::Server;
use dtm_tests::{eventually, ms};

use crate::bank::{Bank, Running, succeed, transfers};

const CLIENTS: usize = 24;
/// The release commits nothing once it knows that the broker is down, so each client leaves at most
/// one message.
const LEAST_BACKLOG: usize = CLIENTS / 2;

/// The servers of a service, as the test reaches them.
struct Service {
    from: Database,
    to: Database,
    logs: Database,
    broker: Server,
    /// A member with another name and no stores, which only reads the logs.
    observer: Cluster,
}

/// A `bank run` with a proxy of its own before each server.
struct Replica {
    process: Running,
    /// What it has printed.
    bank: Bank,
    log: LogId,
    proxies: Proxies,
}

struct Proxies {
    from: Proxy,
    to: Proxy,
    logs: Proxy,
    broker: Proxy,
}

impl Service {
    async fn new(release: &Path, second_store: &str) -> Self {
        let (from, to) = (Database::new("postgres").await, Database::new(second_store).await);
        let mut init = Command::new(release);
        // So many that the rows of prepared work hold up few other transfers.
        init.args(["init", "--from", &from.url, "--to", &to.url, "--accounts=10000"]);
        succeed(init).await;

        let broker = Server::start("nats", &[]).await;
        let (name, subjects) = ("transfers".into(), vec!["transfers.*".into()]);
        let config =
            Config { name, subjects, duplicate_window: ms(3_600_000), ..Config::default() };
        let jetstream = crate::nats::connect(&broker.url, "admin").await;
        jetstream.create_stream(config).await.unwrap();

        // The release makes the cluster's tables.
        let (logs, mut first) = (Database::new("postgres").await, Command::new(release));
        first.args(["recover", "--from", &from.url, "--to", &to.url, "--log", &logs.url]);
        succeed(first).await;
        let observer = Cluster::builder().node(Node::builder().name("observer"));
        let observer = observer.open(&logs.url).await.unwrap();
        Self { from, to, logs, broker, observer }
    }

    /// Starts a replica, and waits until it commits.
    async fn start(&self, program: &Path) -> Replica {
        let (from, from_url) = Proxy::for_url(&self.from.url).await;
        let (to, to_url) = Proxy::for_url(&self.to.url).await;
        let (logs, logs_url) = Proxy::for_url(&self.logs.url).await;
        let (broker, broker_url) = Proxy::for_url(&self.broker.url).await;
        let bank = Bank {
            folder: tempfile::tempdir().unwrap(),
            from: self.from.url.clone(),
            to: self.to.url.clone(),
            flags: Vec::new(),
        };
        let (known, mut run) = (self.open_logs().await, Command::new(program));
        run.args(["run", "--from", &from_url, "--to", &to_url, "--log", &logs_url])
            .args(["--notify", &broker_url, "--clients", &CLIENTS.to_string()])
            .args(["--name=bank", "--seconds=3600", "--print"])
            .stdout(File::create(bank.folder.path().join("printed")).unwrap());
        let process = Running(run.spawn().unwrap());
        bank.progress().await;
        // That keeps the load small. The release has no flag for it.
        from.slow_to(4000);
        let log = self.open_logs().await.into_iter().find(|log| !known.contains(log)).unwrap();
        Replica { process, bank, log, proxies: Proxies { from, to, logs, broker } }
    }

    /// Kills a replica while its log has messages that the broker lacks, the second store is owed
    /// their commits, and one more transfer is prepared with no decision. Gives those messages.
    async fn kill_with_work(&self, replica: &mut Replica) -> BTreeSet<String> {
        let (log, proxies) = (replica.log, &replica.proxies);
        let vote = proxies.from.trap_when(Fault::Hold, |is_request, bytes| {
            !is_request && String::from_utf8_lossy(bytes).contains("PREPARE TRANSACTION")
        });
        vote.sprung().await;
        // The other clients' decisions queue behind this one, and are made after the cut.
        let decision = proxies.logs.trap("transfers.", Fault::Hold);
        decision.sprung().await;
        for db in [&self.from, &self.to] {
            eventually!(prepared_in(db, log).await.len() >= CLIENTS * 3 / 4);
        }
        // The broker's votes cannot be seen, and may take longer.
        tokio::time::sleep(ms(2000)).await;
        proxies.broker.set_down(true);
        proxies.to.set_down(true);
        drop(decision);
        eventually!(self.backlog(log).await.len() >= LEAST_BACKLOG, "there is no backlog");
        eventually!(prepared_in(&self.from, log).await.len() == 1, "no work is without a decision");

        replica.process.signal("KILL");
        eventually!(replica.process.0.try_wait().unwrap().is_some());
        let backlog = self.backlog(log).await;
        let owed = &backlog - &transfers(&self.to.url).await;
        let (first, second) =
            (prepared_in(&self.from, log).await, prepared_in(&self.to, log).await);
        let [messages, owed, first, second] =
            [backlog.len(), owed.len(), first.len(), second.len()];
        println!("{log} left {messages} messages, {owed} owed, and {first} + {second} prepared");
        assert!(messages >= LEAST_BACKLOG && owed >= LEAST_BACKLOG && first > 0 && second >= owed);
        backlog
    }

    /// The transfers that a log has as committed, and the broker lacks.
    async fn backlog(&self, log: LogId) -> BTreeSet<String> {
        let unfinished = self.observer.unfinished_on(log).await.unwrap();
        let committed = unfinished.iter().filter(|txn| txn.state == TxnState::Committed);
        let mut ids = BTreeSet::from_iter(committed.map(|txn| txn.id.to_string()));
        for id in self.published().await {
            ids.remove(&id);
        }
        ids
    }

    async fn published(&self) -> Vec<String> {
        Place { url: self.broker.url.clone(), name: "transfers".into() }.bodies("*").await
    }

    async fn prepared(&self, log: LogId) -> Vec<String> {
        [prepared_in(&self.from, log).await, prepared_in(&self.to, log).await].concat()
    }

    async fn open_logs(&self) -> Vec<LogId> {
        let members = self.observer.node().members().await.unwrap();
        members.iter().filter(|member| !member.retired).map(|member| member.log).collect()
    }
}

/// [`Database::prepared`] covers the whole server, which both stores may share.
async fn prepared_in(db: &Database, log: LogId) -> Vec<String> {
    if !db.url.starts_with("postgres") {
        return db.prepared(log).await;
    }
    let own = format!("database = current_database() and gid like '%{log}%'");
    db.run(&format!("select gid from pg_prepared_xacts where {own}")).await
}

async fn upgrade(second_store: &str) {
    let release = std::env::var_os("DTM_TEST_RELEASE_BANK").map(PathBuf::from);
    let release = release.expect("DTM_TEST_RELEASE_BANK is not set; use `scripts/test upgrade`");
    assert!(release.is_file(), "{} is missing; use `scripts/test upgrade`", release.display());
    let service = Service::new(&release, second_store).await;
    let mut pair = [service.start(&release).await, service.start(&release).await];

    let (mut gone, mut backlogs) = (Vec::new(), Vec::new());
    for place in 0..pair.len() {
        // It cannot start without the broker, so it is cut off afterwards.
        let successor = service.start(env!("CARGO_BIN_EXE_bank").as_ref()).await;
        successor.proxies.broker.set_down(true);
        let mut old = std::mem::replace(&mut pair[place], successor);
        backlogs.push(service.kill_with_work(&mut old).await);
        eventually!(service.prepared(old.log).await.is_empty(), "nobody takes the work over");
        for replica in &pair {
            replica.bank.progress().await;
        }
        gone.push(old);
    }

    // The release may have published the first backlog. Only its successors are left for the second.
    assert!(backlogs[1].is_subset(&service.backlog(gone[1].log).await));
    assert!(!service.from.run("select id from dtm_outbox_v1").await.is_empty());
    for Replica { proxies, .. } in &pair {
        proxies.from.slow_to(u32::MAX);
        proxies.broker.set_down(false);
    }
    for old in &gone {
        eventually!(!service.open_logs().await.contains(&old.log), "a log stays unfinished");
    }
    let mut all = Vec::from_iter(gone.into_iter().map(|old| (old.bank, old.log)));
    pair.iter().for_each(|replica| replica.process.signal("TERM"));
    for replica in pair {
        assert!(replica.process.exit().await, "an upgraded replica does not stop cleanly");
        all.push((replica.bank, replica.log));
    }

    // Nobody has run `bank recover` since the start.
    for (bank, log) in all {
        assert_eq!(service.prepared(log).await, [""; 0]);
        bank.compare().await;
    }
    let (held, mut published) = (transfers(&service.from.url).await, service.published().await);
    assert!(backlogs.iter().all(|backlog| backlog.is_subset(&held)), "a logged commit is lost");
    published.sort();
    let counts = format!("{} were published, and {} committed", published.len(), held.len());
    assert!(published.iter().eq(&held), "{counts}");
    println!("{counts}");
    service.observer.node().shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs the latest release; run `scripts/test upgrade`"]
async fn a_pair_on_postgres_loses_no_transfer_and_no_message() {
    upgrade("postgres").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs the latest release; run `scripts/test upgrade`"]
async fn a_pair_on_postgres_and_mariadb_loses_no_transfer_and_no_message() {
    upgrade("mariadb").await;
}
