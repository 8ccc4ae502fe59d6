//! When the health notices a store that is down, and that nothing commits. The clock is simulated.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{AbortKind, BoxError, Node, async_trait};
use dtm_tests::mock::{Act, Mock, work};
use dtm_tests::{assert_says, ms};
use tokio::sync::watch;
use tokio::time::sleep;

#[derive(Clone, Copy, PartialEq)]
enum Server {
    Up,
    Refusing,
    Silent,
}

#[derive(Participant)]
#[participant(volatile)]
struct Remote {
    #[participant(name)]
    name: String,
    server: Arc<watch::Sender<Server>>,
}

#[async_trait]
impl ResourceManager for Remote {
    async fn prepare(&self, _: &Context, (): &mut ()) -> Vote {
        Vote::ReadOnly
    }

    async fn commit(&self, _: &Context, _: Option<&mut ()>) -> Ack {
        Ack::Forget
    }

    async fn abort(&self, _: &Context, _: Option<&mut ()>) -> Ack {
        Ack::Forget
    }

    async fn ping(&self) -> Result<(), BoxError> {
        let server = *self.server.subscribe().wait_for(|it| *it != Server::Silent).await?;
        if server == Server::Up { Ok(()) } else { Err("connection refused".into()) }
    }
}

async fn remote(node: &Node, name: &str) -> Arc<watch::Sender<Server>> {
    let server = Arc::new(watch::Sender::new(Server::Up));
    node.declare(Remote { name: name.into(), server: server.clone() }).await.unwrap();
    server
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_is_named_within_five_seconds_and_a_hiccup_is_not() {
    let node = Node::new("shop");
    let (first, second) = (remote(&node, "first").await, remote(&node, "second").await);
    for offset in (0..3_000).step_by(250) {
        first.send_replace(Server::Silent);
        sleep(ms(offset)).await;
        second.send_replace(Server::Refusing);
        sleep(ms(5_000)).await;
        let problems = node.health().problems;
        assert_says!(problems[0], "`first` is down", "no answer");
        assert_says!(problems[1], "`second` is down", "connection refused");
        first.send_replace(Server::Up);
        second.send_replace(Server::Up);
        sleep(ms(2_000)).await;
        assert!(node.health().is_ok());
    }
    for tenth in 0..60 {
        second.send_replace(if tenth < 20 { Server::Refusing } else { Server::Up });
        sleep(ms(100)).await;
        assert!(node.health().is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_sleeps_asks_nothing() {
    let node = Node::builder().sleep_when_idle(Duration::from_secs(1)).without_log("shop");
    let server = remote(&node, "db").await;
    sleep(ms(3_000)).await;
    server.send_replace(Server::Refusing);
    sleep(ms(60_000)).await;
    assert!(node.health().is_ok());
}

#[tokio::test(start_paused = true)]
async fn aborts_are_a_problem_only_if_nobody_asked_for_them_and_nothing_commits() {
    let (node, mock) = (Node::new("shop"), Mock::volatile("db"));
    let db = mock.on(&node).await;
    let begin = async || {
        let txn = node.begin().await.unwrap();
        work(&txn, &[&db]).await;
        txn
    };
    let time_out_for_five_seconds = async |also_commits: bool| {
        for _ in 0..10 {
            mock.next("one_phase", Act::Veto(AbortKind::PartTimeout));
            begin().await.commit().await.unwrap_err();
            // As a request for a page that uses no store does.
            node.begin().await.unwrap().commit().await.unwrap();
            if also_commits {
                begin().await.commit().await.unwrap();
            }
            sleep(ms(500)).await;
        }
    };
    for _ in 0..20 {
        begin().await.abort().await;
        drop(begin().await);
        sleep(ms(500)).await;
    }
    assert!(node.health().is_ok());
    time_out_for_five_seconds(true).await;
    assert!(node.health().is_ok());

    time_out_for_five_seconds(false).await;
    assert_says!(node.health().problems[0], "nothing has committed", "time limit passed in `db`");
    begin().await.commit().await.unwrap();
    assert!(node.health().is_ok());

    sleep(ms(1_000)).await;
    time_out_for_five_seconds(false).await;
    assert!(!node.health().is_ok());
    sleep(ms(12_000)).await;
    assert!(node.health().is_ok());
    mock.next("one_phase", Act::Veto(AbortKind::PartTimeout));
    begin().await.commit().await.unwrap_err();
    sleep(ms(1_500)).await;
    assert!(!node.health().is_ok());
}

#[tokio::test(start_paused = true)]
async fn one_long_statement_is_no_problem_but_two_are_and_so_is_a_commit_that_hangs() {
    let (node, mock) = (Node::new("shop"), Mock::volatile("db"));
    let (db, first, second) =
        (mock.on(&node).await, node.begin().await.unwrap(), node.begin().await.unwrap());
    let report = db.join(&first).await.unwrap();
    sleep(ms(20_000)).await;
    assert!(node.health().is_ok());
    let other = db.join(&second).await.unwrap();
    sleep(ms(5_500)).await;
    assert_says!(node.health().problems[0], "nothing has committed", "waits for `db`");
    drop((report, other));
    first.commit().await.unwrap();
    sleep(ms(1_000)).await;

    let _answer = mock.hold("one_phase");
    tokio::spawn(second.commit());
    sleep(ms(5_000)).await;
    assert_says!(node.health().problems[0], "nothing has committed", "one-phase-committing");
}
