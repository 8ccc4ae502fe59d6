//! Real crashes, of the process and of its servers, under load.

use dtm_tests::assert_says;
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::Database;
use dtm_tests::server::Server;

use crate::bank::{Bank, Running, output, succeed, transfers};

#[path = "../storm/arrivals.rs"]
mod arrivals;

#[tokio::test]
async fn thirty_kills_across_postgres_and_mariadb_split_nothing() {
    let bank = Bank::init("postgres", "mariadb").await;
    bank.kill_repeatedly(30).await;
    bank.verify().await;
}

#[tokio::test]
async fn thirty_kills_across_two_key_value_stores_split_nothing() {
    let bank = Bank::init("kv", "kv").await;
    bank.kill_repeatedly(30).await;
    bank.verify().await;
}

#[tokio::test]
async fn thirty_kills_with_postgres_as_shipped_deciding_for_mariadb_split_nothing() {
    let server = Server::start("postgres", &["max_prepared_transactions=0"]).await;
    let db = Database::on(&server.url).await;
    let bank = Bank::init(&db.url, "mariadb").await;
    bank.kill_repeatedly(30).await;
    bank.verify().await;
    assert_eq!(db.run("select id from dtm_markers_v1").await, ["identity"]);
}

#[tokio::test]
async fn thirty_kills_with_sqlite_deciding_for_nats_redis_and_files_deliver_each_commit_once() {
    let (nats, redis) = tokio::join!(Server::start("nats", &[]), Server::start("redis", &[]));
    let mut bank = Bank::init("sqlite", "kv").await;
    let files = bank.folder.path().join("files");
    let places = [&nats.url, &redis.url, &format!("files:{}", files.display())];
    bank.flags.extend(places.map(|url| format!("--notify={url}")));
    bank.kill_repeatedly(30).await;
    bank.verify().await;

    let context = crate::nats::connect(&nats.url, "admin").await;
    let published = crate::nats::messages(&context.get_stream("transfers").await.unwrap()).await;
    let entries: Vec<(String, [String; 2])> =
        crate::redis::ask(&redis.url, "xrange transfers - +").await;
    let appended = entries.into_iter().map(|(_, [_, id])| id).collect();
    let names =
        std::fs::read_dir(files).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let held = Vec::from_iter(transfers(&bank.from).await);
    for mut seen in [published, appended, names.filter(|name| name != ".dtm").collect()] {
        seen.sort();
        assert!(seen == held, "{} were seen, and {} committed", seen.len(), held.len());
    }
}

#[tokio::test]
async fn with_no_log_recover_publishes_what_killed_runs_left_in_the_outbox() {
    let (nats, mut bank) =
        tokio::join!(Server::start("nats", &[]), Bank::init("postgres", "nowhere"));
    bank.flags = vec!["--log=none".into(), format!("--notify={}", nats.url)];
    bank.kill_repeatedly(6).await;
    // While another replica seems to have the lease, this run leaves all of its messages.
    let db = Database { url: bank.from.clone() };
    let lease = async |term| {
        let now = "extract(epoch from now()) * 1000";
        db.run(&format!("update dtm_relays_v1 set holder = 'other', expires = {now} + {term}"))
            .await
    };
    lease(3_600_000).await;
    bank.kill_repeatedly(1).await;
    assert!(!db.run("select id from dtm_outbox_v1").await.is_empty());
    // That is longer than a shutdown waits.
    lease(7_000).await;
    succeed(bank.command("recover")).await;
    succeed(bank.command("check")).await;

    let context = crate::nats::connect(&nats.url, "admin").await;
    let mut published =
        crate::nats::messages(&context.get_stream("transfers").await.unwrap()).await;
    published.sort();
    let held = transfers(&bank.from).await;
    assert!(
        published.iter().eq(&held),
        "{} were seen, and {} committed",
        published.len(),
        held.len()
    );
    assert!(bank.printed("commit").is_subset(&held), "a printed commit is missing");
}

#[tokio::test]
async fn a_run_outlasts_crashed_servers_and_terminated_connections() {
    let mut servers =
        <[_; 2]>::from(tokio::join!(Server::start("postgres", &[]), Server::start("mariadb", &[])));
    let (pg, maria) = (Database::on(&servers[0].url).await, Database::on(&servers[1].url).await);
    let bank = Bank::init(&pg.url, &maria.url).await;
    let running = bank.run(600);
    for _ in 0..3 {
        for server in &mut servers {
            bank.progress().await;
            server.kill().await;
            server.restart(&[]).await;
        }
        bank.progress().await;
        pg.run(
            "select pg_terminate_backend(pid) from pg_stat_activity \
             where datname = current_database() and pid <> pg_backend_pid()",
        )
        .await;
        bank.progress().await;
        let others = "select id from information_schema.processlist where id <> connection_id()";
        for id in maria.run(others).await {
            let _ = maria.client().await.send(&format!("kill {id}")).await;
        }
    }
    bank.progress().await;
    running.signal("INT");
    assert!(running.exit().await);
    bank.compare().await;
    assert!(pg.prepared("dtm1").await.is_empty() && maria.prepared("dtm1").await.is_empty());
}

#[tokio::test]
async fn recover_names_a_store_that_is_down_and_check_sees_a_disagreement() {
    let mut bank = Bank::init("kv", "postgres").await;
    assert!(bank.run(1).exit().await);
    bank.compare().await;
    let db = Database { url: bank.to.clone() };
    db.run("delete from transfers where id = (select min(id) from transfers)").await;
    let check = output(bank.command("check")).await;
    assert_says!(String::from_utf8_lossy(&check.stderr), "the stores disagree");

    let (proxy, url) = Proxy::for_url(&bank.to).await;
    proxy.set_down(true);
    bank.to = url;
    let recover = output(bank.command("recover")).await;
    assert!(!check.status.success() && !recover.status.success());
    assert_says!(String::from_utf8_lossy(&recover.stderr), "store `to`");
}

#[tokio::test]
async fn two_nodes_on_the_same_stores_keep_apart_when_a_clock_is_set_back() {
    let bank = Bank::init("postgres", "mariadb").await;
    let (from, to, folder) = (bank.from.clone(), bank.to.clone(), tempfile::tempdir().unwrap());
    let flags = vec![format!("--log={}", folder.path().join("log").display())];
    let other = Bank { folder, from, to, flags };
    let steady = bank.run(600);
    for _ in 0..4 {
        // Each run starts again at the same moment of the past.
        let mut run = other.run_command(600);
        run.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketime.so.1");
        run.envs([("FAKETIME", "@2020-01-01 00:00:00"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
        let _running = Running(run.spawn().unwrap());
        other.progress().await;
    }
    succeed(other.command("recover")).await;
    steady.signal("INT");
    assert!(steady.exit().await);
    other.verify().await;
    bank.verify().await;
    assert!(other.printed("commit").iter().all(|id| id.starts_with("016f")), "the clock is real");
    assert!(bank.printed("abort").is_empty() && other.printed("abort").is_empty());
}

#[test]
fn the_storms_judge_of_messages_names_each_broken_promise() {
    use arrivals::{Arrival, Arrivals};
    // Each message is its transfer, its account and its id. `a`, `b` and `c` committed in that order.
    let judge = |messages: &str, early: &[&str], may_repeat| {
        let arrival = |word: &str| {
            let [transfer, account, id] = [0, 1, 2].map(|at| word[at..=at].into());
            Arrival { transfer, account, id }
        };
        let (all, early) = (
            messages.split(' ').map(arrival).collect(),
            early.iter().map(|it| it.to_string()).collect(),
        );
        let turns = ["a", "b", "c"].map(String::from).into_iter().zip(1..).collect();
        let verdict = Arrivals { all, early, turns, may_repeat }.check(&["x".into()].into());
        verdict.unwrap_or_else(|error| error.to_string())
    };
    assert_says!(judge("c2c a1a b1b", &[], false), "3 messages, and 0 repeats");
    assert_says!(judge("a1a b1b a1a c2c", &[], true), "3 messages, and 1 repeats");
    assert_says!(judge("a1a c2c", &[], false), "never arrived, such as b");
    assert_says!(judge("a1a b1b c2c x1x", &[], false), "x aborted");
    assert_says!(judge("a1a b1b c2c y1y", &[], false), "y has no row");
    assert_says!(judge("a1a b1b a1a c2c", &[], false), "a was published twice");
    assert_says!(judge("a1a b1b a1z c2c", &[], true), "again as z");
    assert_says!(judge("b1b a1a b1b c2c", &[], true), "a arrived after b");
    assert_says!(judge("a1a b1b c2c", &["b"], false), "before their rows, such as b");
}
