//! Real processes in a cluster, killed, paused and failed over.

use std::collections::BTreeSet;
use std::fs::File;
use std::process::Command;

use dtm_tests::pair::Pair;
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::rig::Database;
use dtm_tests::{eventually, ms};

use crate::bank::{Bank, Running};

async fn bank_on(log: &Database) -> Bank {
    let mut bank = Bank::init("postgres", "postgres").await;
    bank.flags = vec![format!("--log={}", log.url)];
    bank
}

/// Starts a replica, and stops its first commit in the second store, so that it has work to leave.
async fn replica_with_work(
    bank: &mut Bank,
    log: &Database,
) -> (Running, String, (Proxy, dtm_tests::proxy::Trap)) {
    let (known, (proxy, proxied)) =
        (log.run("select id from dtm_logs").await, Proxy::for_url(&bank.to).await);
    let (direct, trap) =
        (std::mem::replace(&mut bank.to, proxied), proxy.trap("COMMIT PREPARED", Fault::Hold));
    let running = bank.run(600);
    bank.to = direct;
    trap.sprung().await;
    let id = log
        .run("select id from dtm_logs")
        .await
        .into_iter()
        .find(|id| !known.contains(id))
        .unwrap();
    (running, id, (proxy, trap))
}

async fn is_retired(log: &Database, id: &str) -> bool {
    log.run(&format!("select id from dtm_logs where id = '{id}' and finished_at is null"))
        .await
        .is_empty()
}

#[tokio::test(flavor = "multi_thread")]
async fn survivors_take_over_after_a_kill_and_after_a_pause_with_a_late_wake() {
    let log = Database::new("postgres").await;
    let mut bank = bank_on(&log).await;
    let survivors = [bank.run(600), bank.run(600)];
    eventually!(
        log.client().await.send("select id from dtm_logs").await.is_ok_and(|ids| ids.len() == 2)
    );
    for signal in ["KILL", "STOP"] {
        let (victim, id, (proxy, _trap)) = replica_with_work(&mut bank, &log).await;
        victim.signal(signal);
        // A paused process keeps its connections, and so the row locks of its unprepared work.
        proxy.set_down(true);
        eventually!(is_retired(&log, &id).await);
        assert!(Database { url: bank.to.clone() }.prepared(&id).await.is_empty());
        proxy.set_down(false);
        victim.signal("CONT");
        assert!(!victim.exit().await);
        bank.progress().await;
    }
    for survivor in survivors {
        survivor.signal("INT");
        assert!(survivor.exit().await);
    }
    bank.verify().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_third_process_finishes_when_the_taker_dies_too() {
    let log = Database::new("postgres").await;
    let mut bank = bank_on(&log).await;
    crate::bank::succeed(bank.command("recover")).await;
    let (first, first_id, held) = replica_with_work(&mut bank, &log).await;
    drop(first);
    held.0.set_down(true);

    let (proxy, proxied) = Proxy::for_url(&bank.to).await;
    let (wanted, direct) = (first_id.clone(), std::mem::replace(&mut bank.to, proxied));
    let holds = move |request: bool, bytes: &[u8]| {
        let text = String::from_utf8_lossy(bytes);
        request && text.contains("COMMIT PREPARED") && text.contains(&wanted)
    };
    let (trap, taker) = (proxy.trap_when(Fault::Hold, holds), bank.run(600));
    bank.to = direct;
    trap.sprung().await;
    drop(taker);
    proxy.set_down(true);
    assert!(!is_retired(&log, &first_id).await);
    bank.verify().await;
    assert!(is_retired(&log, &first_id).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn promoting_the_logs_synchronous_standby_under_load_loses_nothing() {
    let pair = Pair::start(&[]).await;
    let bank = bank_on(&pair.db).await;
    let replicas = [bank.run(600), bank.run(600), bank.run(600)];
    eventually!(
        pair.db
            .client()
            .await
            .send("select id from dtm_logs where seq > 20")
            .await
            .is_ok_and(|ids| ids.len() == 3)
    );
    pair.fail_over().await;
    tokio::time::sleep(ms(1000)).await;
    bank.progress().await;
    for replica in replicas {
        replica.signal("INT");
        assert!(replica.exit().await, "a replica did not outlast the failover");
    }
    bank.verify().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counter_under_a_cluster_lock_loses_no_update() {
    let (pair, printout) = (Pair::start(&[]).await, tempfile::NamedTempFile::new().unwrap());
    let start = || {
        let out = File::options().append(true).open(printout.path()).unwrap();
        Running(
            Command::new(env!("CARGO_BIN_EXE_counter"))
                .arg(&pair.db.url)
                .stdout(out)
                .spawn()
                .unwrap(),
        )
    };
    let values = || {
        Vec::from_iter(
            std::fs::read_to_string(printout.path())
                .unwrap()
                .lines()
                .map(|it| it.parse::<u32>().unwrap()),
        )
    };
    let progress = async || {
        let before = values().len();
        eventually!(values().len() > before + 20, "the counter is stuck");
    };
    let mut replicas = [start(), start(), start()];
    for round in 0..3 {
        progress().await;
        replicas[round] = start();
        progress().await;
        // All but one stop, so that one of them is likely to hold the lock.
        replicas[1..].iter().for_each(|replica| replica.signal("STOP"));
        progress().await;
        replicas[1..].iter().for_each(|replica| replica.signal("CONT"));
        tokio::time::sleep(ms(500)).await;
        (replicas[1], replicas[2]) = (start(), start());
    }
    progress().await;
    pair.fail_over().await;
    progress().await;
    drop(replicas);
    let (values, last) =
        (values(), pair.db.run("select n from counter").await[0].parse::<u32>().unwrap());
    assert_eq!(BTreeSet::from_iter(&values).len(), values.len(), "two holders set the same value");
    assert!(values.iter().all(|value| *value <= last), "an update was lost");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_restarts_on_its_own_files_loses_no_update() {
    let (log, mut bank) = (Database::new("postgres").await, Bank::init("kv", "kv").await);
    let (proxy, proxied) = Proxy::for_url(&log.url).await;
    bank.flags = vec![format!("--log={proxied}")];
    let first = bank.run(600);
    bank.progress().await;
    // The decisions in this append are durable, and the process never learns that.
    let mut sent = false;
    let trap = proxy.trap_when(Fault::Hold, move |request, bytes| {
        let text = String::from_utf8_lossy(bytes);
        sent |= request && text.contains("transfers/");
        sent && !request && text.contains("SELECT 1")
    });
    trap.sprung().await;
    drop(first);
    let second = bank.run(600);
    bank.progress().await;
    second.signal("INT");
    assert!(second.exit().await);
    bank.verify().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_outlasts_an_outage_that_is_longer_than_its_lease() {
    let (proxy, url) = Proxy::for_url(&Database::new("postgres").await.url).await;
    let bank = bank_on(&Database { url }).await;
    let replica = bank.run(600);
    bank.progress().await;
    proxy.set_down(true);
    tokio::time::sleep(ms(10_000)).await;
    proxy.set_down(false);
    bank.progress().await;
    replica.signal("INT");
    assert!(replica.exit().await);
    bank.verify().await;
}
