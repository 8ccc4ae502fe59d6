//! Each reservation is confirmed or cancelled, as its transaction ends.

use std::sync::Arc;

use dtm_core::{BoxError, Error, FullText, Node};
use dtm_rm::Retry;
use dtm_rm::reservations::{Provider, Reservations};
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::rig::Store;
use dtm_tests::{assert_says, eventually};
use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard};

use super::{replica, settled, take_over};
use crate::jobs::Site;

for_each_store!(the_outcome_and_the_savepoints_choose);

/// It notes each call, and then waits at its gate. A request's text says how it fails.
#[derive(Clone, Default)]
pub struct Seats {
    calls: Arc<Mutex<Vec<String>>>,
    gate: Arc<RwLock<()>>,
}

impl Provider for Seats {
    type Request = String;
    type Hold = String;

    async fn reserve(&self, _: &str, seat: &String) -> Result<String, BoxError> {
        drop(self.call(format!("reserve {seat}")).await);
        match &**seat {
            "lost" => Err("the reply was lost".into()),
            "taken" => Err(Retry::never("it is taken").into()),
            _ => Ok(seat.to_uppercase()),
        }
    }

    async fn confirm(&self, _: &str, hold: &String) -> Result<(), BoxError> {
        drop(self.call(format!("confirm {hold}")).await);
        if hold == "EXPIRED" { Err(Retry::never("it has expired").into()) } else { Ok(()) }
    }

    async fn cancel(&self, _: &str, seat: &String, hold: Option<&String>) -> Result<(), BoxError> {
        drop(self.call(format!("cancel {}", hold.unwrap_or(seat))).await);
        Ok(())
    }
}

impl Seats {
    async fn call(&self, call: String) -> RwLockReadGuard<'_, ()> {
        self.calls.lock().push(call);
        self.gate.read().await
    }

    pub async fn on(&self, url: &str) -> (Node, Store, Reservations<Self>) {
        let (node, db) = replica(url).await;
        let seats = db.reservations("seats", self.clone()).await.unwrap();
        (node, db, seats)
    }

    /// The calls that begin with `verb`, sorted and without it.
    pub fn got(&self, verb: &str) -> Vec<String> {
        let mut calls = Vec::from_iter(
            self.calls
                .lock()
                .iter()
                .filter_map(|it| Some(it.strip_prefix(verb)?.trim().to_owned())),
        );
        calls.sort();
        calls
    }
}

async fn the_outcome_and_the_savepoints_choose(kind: &str) {
    let (site, provider) = (Site::new(kind).await, Seats::default());
    let (node, db, seats) = provider.on(&site.url).await;
    let txn = node.begin().await.unwrap();
    assert_eq!(seats.reserve(&txn, "a".into()).await.unwrap(), "A");
    let undone = txn.savepoint(async {
        seats.reserve(&txn, "b".into()).await.and(Err::<(), _>(Error::NoNode))
    });
    assert!(matches!(undone.await, Err(Error::NoNode)));
    assert_says!(seats.reserve(&txn, "taken".into()).await.unwrap_err().full_text(), "it is taken");
    db.insert(&txn, 1).await.unwrap();
    assert!(provider.got("confirm").is_empty());
    txn.commit().await.unwrap();

    let txn = node.begin().await.unwrap();
    seats.reserve(&txn, "c".into()).await.unwrap();
    drop(txn);
    node.shutdown().await;
    settled(&db).await;
    assert_eq!(provider.got("confirm"), ["A"]);
    assert_eq!(provider.got("cancel"), ["B", "C"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_whose_reply_was_lost_or_not_awaited_or_late_is_cancelled() {
    let (site, provider) = (Site::new("postgres").await, Seats::default());
    let (node, db, seats) = provider.on(&site.url).await;
    let (txn, gate) = (node.begin().await.unwrap(), provider.gate.write().await);
    tokio::select! {
        _ = seats.reserve(&txn, "dropped".into()) => unreachable!(),
        () = async { eventually!(provider.got("reserve").len() == 1) } => drop(gate),
    }
    assert!(seats.reserve(&txn, "lost".into()).await.is_err());
    txn.commit().await.unwrap();
    eventually!(seats.admin().failed(9).await.unwrap().len() == 1);
    assert_says!(seats.admin().failed(9).await.unwrap()[0].error, "once more");
    seats.admin().retry_all("reservations:seats").await.unwrap();
    settled(&db).await;
    assert_eq!(provider.got("cancel"), ["DROPPED", "lost", "lost"]);

    let (txn, gate) = (node.begin().await.unwrap(), provider.gate.write().await);
    let meanwhile = async {
        eventually!(provider.got("reserve").len() == 3);
        take_over(&db).await;
        eventually!(provider.got("cancel late").len() == 1);
        drop(gate);
    };
    assert!(tokio::join!(seats.reserve(&txn, "late".into()), meanwhile).0.is_err());
    txn.commit().await.unwrap();
    eventually!(provider.got("cancel LATE").len() == 1);
    assert!(provider.got("confirm").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_crash_another_replica_settles_many_at_once_and_shows_what_fails() {
    let (site, dead, living) = (Site::new("postgres").await, Seats::default(), Seats::default());
    let (node, _db, seats) = dead.on(&site.url).await;
    let (open, committed) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    let reserve = |seat| {
        let (seats, txn) = (seats.clone(), dtm_core::TxnRef::clone(&open));
        async move { seats.reserve(&txn, format!("s{seat}")).await.unwrap() }
    };
    tokio::task::JoinSet::from_iter((0..40).map(reserve)).join_all().await;
    for seat in ["a", "expired"] {
        seats.reserve(&committed, seat.into()).await.unwrap();
    }
    let _stuck = dead.gate.write().await;
    committed.commit().await.unwrap();
    dtm_core::testing::crash(&node);

    let gate = living.gate.write().await;
    let (node, _db, seats) = living.on(&site.url).await;
    eventually!(living.got("cancel S").len() == 40 && living.got("confirm") == ["A", "EXPIRED"]);
    drop(gate);
    eventually!(format!("{:?}", node.health()).contains("cannot confirm the reservation"));
    let failed = seats.admin().failed(9).await.unwrap().remove(0);
    assert_says!(
        seats.admin().find(failed.id).await.unwrap().unwrap().body.unwrap(),
        r#""request":"expired""#
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_insert_that_is_repeated_and_arrives_late_cancels_nothing() {
    let (site, provider) = (Site::new("postgres").await, Seats::default());
    let (proxy, url) = Proxy::for_url(&site.url).await;
    let (node, db, seats) = provider.on(&url).await;
    let (txn, insert) = (node.begin().await.unwrap(), proxy.trap("(state, claim, ", Fault::Strand));
    seats.reserve(&txn, "expired".into()).await.unwrap();
    txn.commit().await.unwrap();
    eventually!(seats.admin().failed(1).await.unwrap().len() == 1);
    seats.admin().drop_job(seats.admin().failed(1).await.unwrap()[0].id).await.unwrap();
    insert.deliver().await;
    take_over(&db).await;
    settled(&db).await;
    assert_eq!((provider.got("confirm"), provider.got("cancel")), (vec!["EXPIRED".into()], vec![]));
}
