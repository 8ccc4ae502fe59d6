//! A round of rolling deploys: two services in one cluster, with replicas that come and go.
//!
//! Every replica has new addresses. Nobody runs `bank recover`: the last replicas must finish all.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::Database;
use dtm_tests::site::own_address;
use dtm_tests::{PATIENCE, ms};
use tokio::time::sleep;

use crate::check::Heard;
use crate::plan::{Blow, Fault, Plan, Service};
use crate::process::{Process, Programs};
use crate::round::{RESPITE, words};

/// How long a replica has between `TERM` and `KILL`.
const GRACE: Duration = Duration::from_secs(3);

/// The URLs of the two stores, and of the cluster's database.
pub struct Urls {
    pub from: String,
    pub to: String,
    pub log: String,
}

struct Fleet<'r> {
    programs: &'r Programs,
    folder: &'r Path,
    urls: Urls,
    /// The service that still runs the latest release.
    outdated: Option<Service>,
    balancer: Proxy,
    replicas: Vec<Replica>,
}

struct Replica {
    service: Service,
    process: Process,
    /// Where a callee takes calls.
    listens: SocketAddr,
}

pub async fn play(plan: &Plan, programs: &Programs, urls: Urls, folder: &Path) -> Result<()> {
    let (outdated, balancer) = (plan.outdated, Proxy::to(own_address()).await);
    let mut fleet = Fleet { programs, folder, urls, outdated, balancer, replicas: Vec::new() };
    for service in [Service::Callee, Service::Callee, Service::Caller, Service::Caller] {
        fleet.add(service).await?;
    }
    ensure!(fleet.progress(PATIENCE).await, "nothing commits");
    for fault in &plan.faults {
        fleet.strike(*fault).await?;
        fleet.progress(if fault.crowds_the_next { ms(0) } else { RESPITE }).await;
    }
    ensure!(fleet.progress(PATIENCE).await, "nothing commits after the last deploy");
    fleet.await_takeovers().await?;
    for service in [Service::Caller, Service::Callee] {
        while fleet.count(service) > 0 {
            ensure!(fleet.remove(service, PATIENCE).await, "a replica does not stop");
        }
    }
    Ok(())
}

impl Fleet<'_> {
    async fn strike(&mut self, Fault { blow, lasts, .. }: Fault) -> Result<()> {
        match blow {
            Blow::Deploy { service, abruptly, upgrades } => {
                self.outdated.take_if(|outdated| upgrades && *outdated == service);
                for _ in 0..self.count(service) {
                    self.add(service).await?;
                    sleep(lasts).await;
                    self.remove(service, if abruptly { ms(0) } else { GRACE }).await;
                }
            }
            Blow::Scale { service, replicas } => {
                while self.count(service) < replicas {
                    self.add(service).await?;
                }
                while self.count(service) > replicas {
                    self.remove(service, GRACE).await;
                }
            }
            _ => unreachable!("{blow:?} is not drawn in this mode"),
        }
        Ok(())
    }

    /// Starts a replica, and waits until it listens.
    async fn add(&mut self, service: Service) -> Result<()> {
        let (Urls { from, to, log }, link, listens) = (&self.urls, own_address(), own_address());
        let callee = self.balancer.address;
        let (mut line, ready) = match service {
            Service::Callee => (format!("serve --store={to} --listen={listens}"), listens),
            Service::Caller => {
                let load = "--clients=3 --seconds=3600 --print";
                (format!("run --from={from} --to=http://{callee} {load}"), link)
            }
        };
        line += &format!(" --log={log} --link={link} --name={service:?}");
        let program = match &self.programs.release {
            Some(release) if self.outdated == Some(service) => release,
            _ => &self.programs.main,
        };
        let (mut process, start) = (program.start(&words(&line), self.folder), Instant::now());
        while tokio::net::TcpStream::connect(ready).await.is_err() {
            ensure!(start.elapsed() < PATIENCE, "a replica does not start");
            process.keep_running();
            sleep(ms(20)).await;
        }
        self.replicas.push(Replica { service, process, listens });
        self.rebalance();
        Ok(())
    }

    /// Stops the service's oldest replica. False if it had to be killed.
    async fn remove(&mut self, service: Service, grace: Duration) -> bool {
        let oldest = self.replicas.iter().position(|it| it.service == service).unwrap();
        let (mut process, start) = (self.replicas.remove(oldest).process, Instant::now());
        self.rebalance();
        process.signal("TERM");
        while !process.has_ended() && start.elapsed() < grace {
            sleep(ms(20)).await;
        }
        process.has_ended()
    }

    /// Waits until the replicas that have gone have left nothing that is prepared or unfinished.
    async fn await_takeovers(&mut self) -> Result<()> {
        let [from, to, log] = [&self.urls.from, &self.urls.to, &self.urls.log]
            .map(|url| Database { url: url.clone() });
        let prepared = async || {
            BTreeSet::from_iter([from.prepared("dtm1").await, to.prepared("dtm1").await].concat())
        };
        let (mut left, start) = (prepared().await, Instant::now());
        loop {
            left = &left & &prepared().await;
            let logs = log.run("select id from dtm_logs where finished_at is null").await;
            if left.is_empty() && logs.len() == self.replicas.len() {
                return Ok(());
            }
            ensure!(start.elapsed() < PATIENCE, "it needs an operator: {left:?}, logs {logs:?}");
            self.progress(ms(0)).await;
            sleep(ms(300)).await;
        }
    }

    async fn progress(&mut self, limit: Duration) -> bool {
        let keep_running = || self.replicas.iter_mut().for_each(|it| it.process.keep_running());
        Heard::await_more(self.folder, limit, keep_running).await
    }

    fn count(&self, service: Service) -> usize {
        self.replicas.iter().filter(|replica| replica.service == service).count()
    }

    fn rebalance(&self) {
        let callees = self.replicas.iter().filter(|it| it.service == Service::Callee);
        let addresses: Vec<_> = callees.map(|it| it.listens).collect();
        if !addresses.is_empty() {
            self.balancer.spread_over(addresses);
        }
    }
}
