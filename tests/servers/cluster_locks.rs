//! Locks that members share.

use dtm_lock::{Error, Mode, Options};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::Database;
use dtm_tests::{eventually, ms, soon, waits};

use crate::cluster::{member, quick};

#[tokio::test]
async fn modes_conversions_values_notices_and_fences_work_between_members() {
    let db = Database::new("postgres").await;
    let ((one, proxy), (two, _proxy)) = (member(&db).await, member(&db).await);
    let (here, there, now) = (one.locks().owner(), two.locks().owner(), Options::new().no_queue());
    for (held, asked) in Mode::ALL.into_iter().flat_map(|held| Mode::ALL.map(|asked| (held, asked)))
    {
        let name = format!("{held}{asked}");
        let _held = here.lock(&name, held).await.unwrap();
        match there.lock_with(&name, asked, now).await {
            Err(Error::NotQueued) => assert!(!held.is_compatible(asked)),
            granted => assert!(granted.is_ok() && held.is_compatible(asked)),
        }
    }

    let trap = proxy.trap("INSERT INTO dtm_locks", Fault::LoseReply);
    let mut writer = here.lock("it's", Mode::EX).await.unwrap();
    assert!(trap.is_sprung() && waits(writer.blocking()).await && waits(writer.lost()).await);
    let _below = writer.sublock("part", Mode::EX).await.unwrap();
    writer.set_value("first").unwrap();
    let fence = writer.fence();
    let give_way = async {
        writer.blocking().await;
        writer.convert(Mode::PR).await.unwrap();
    };
    let mut reader =
        soon(async { tokio::join!(there.lock("it's", Mode::PR), give_way).0 }).await.unwrap();
    assert!(reader.value().as_deref() == Some(b"first") && reader.fence() > fence);
    assert!(matches!(reader.sublock_with("part", Mode::CR, now).await, Err(Error::NotQueued)));
    assert!(waits(reader.convert(Mode::EX)).await && reader.mode() == Mode::PR);
    there.lock_with("it's", Mode::EX, now.namespace("other")).await.map(drop).unwrap();

    let convert = async |mut lock: dtm_lock::Lock| (lock.convert(Mode::EX).await, lock.mode());
    drop(_below);
    let results = soon(async { tokio::join!(convert(writer), convert(reader)) }).await;
    assert!(
        matches!(
            results,
            ((Ok(()), Mode::EX), (Err(Error::Deadlock(_)), Mode::PR))
                | ((Err(Error::Deadlock(_)), Mode::PR), (Ok(()), Mode::EX))
        ),
        "{results:?}"
    );
    eventually!(one.resources().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_cycle_over_three_members_and_resources_has_one_victim() {
    let db = Database::new("postgres").await;
    let all = tokio::sync::Barrier::new(3);
    let run = async |place: u8| {
        let cluster = quick().open(&db.url).await.unwrap();
        let owner = cluster.locks().owner();
        let first = owner.lock([place], Mode::EX).await.unwrap();
        all.wait().await;
        let second = owner.lock([(place + 1) % 3], Mode::EX).await.map(drop);
        drop(first);
        (second, cluster)
    };
    let results = soon(futures::future::join_all((0..3).map(run))).await;
    let failed: Vec<_> = results.iter().filter_map(|(result, _)| result.as_ref().err()).collect();
    assert!(matches!(failed[..], [Error::Deadlock(_)]), "{failed:?}");
}

#[tokio::test]
async fn a_dead_members_locks_go_except_those_of_a_transaction_that_is_not_resolved() {
    let (db, [a, b]) = (Database::new("postgres").await, [Mock::new("a"), Mock::new("b")]);
    let ((dying, proxy), heir) = (member(&db).await, quick().open(&db.url).await.unwrap());
    let _stores = (a.on(heir.node()).await, b.on(heir.node()).await);
    let (plain, stuck, active) = (
        dying.locks().lock("plain", Mode::EX).await.unwrap(),
        dying.node().begin().await.unwrap(),
        dying.node().begin().await.unwrap(),
    );
    for (name, txn) in [("stuck", &stuck), ("active", &active)] {
        drop(dying.locks().owner_for(txn).unwrap().lock(name, Mode::EX).await.unwrap());
    }
    work(&stuck, &[&a.on(dying.node()).await, &b.on(dying.node()).await]).await;
    b.store().down = true;
    let id = stuck.id();
    stuck.commit().await.unwrap();
    let mut watcher = heir.locks().lock("plain", Mode::NL).await.unwrap();

    proxy.set_down(true);
    tokio::select! {
        () = plain.lost() => {}
        _ = watcher.convert(Mode::EX) => panic!("it was granted before its holder could know"),
    }
    soon(watcher.convert(Mode::EX)).await.unwrap();
    assert!(watcher.value().is_none() && watcher.fence() > plain.fence());
    drop(soon(heir.locks().lock("active", Mode::EX)).await.unwrap());
    let patience = Options::new().timeout(ms(2000));
    assert!(matches!(
        heir.locks().owner().lock_with("stuck", Mode::EX, patience).await,
        Err(Error::Timeout)
    ));
    b.store().down = false;
    drop(soon(heir.locks().lock("stuck", Mode::EX)).await.unwrap());
    assert!(b.has(id));
    proxy.set_down(false);
    eventually!(plain.mode() == Mode::NL);
    assert!(matches!(dying.locks().lock("new", Mode::EX).await, Err(Error::Unreachable(_))));
}

#[tokio::test]
async fn a_waiter_whose_lease_ends_is_never_granted_and_the_next_one_is() {
    let db = Database::new("postgres").await;
    let ((dying, proxy), other) = (member(&db).await, quick().open(&db.url).await.unwrap());
    let held = other.locks().lock("r", Mode::EX).await.unwrap();
    let first = tokio::spawn(async move { dying.locks().lock("r", Mode::EX).await });
    soon(held.blocking()).await;
    proxy.set_down(true);
    drop(held);
    let _next = soon(other.locks().lock("r", Mode::EX)).await.unwrap();
    proxy.set_down(false);
    soon(first).await.unwrap().unwrap_err();
}
