//! Functions that take sqlx's own types are called unchanged.

use apalis_core::task::builder::TaskBuilder;
use apalis_postgres::PostgresStorage;
use apalis_postgres::queries::push_tasks;
use dtm_core::{Node, without_transaction};
use dtm_tests::rig::{Rig, Store};
use dtm_tests::{aborted, ms, soon};
use sqlx::{Acquire, AssertSqlSafe, Database, Executor, Transaction, raw_sql};

use super::postgres;

async fn by_reference<DB: Database>(txn: &mut Transaction<'_, DB>, id: i32) -> sqlx::Result<()>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    raw_sql(AssertSqlSafe(format!("insert into t (id) values ({id})")))
        .execute(&mut **txn)
        .await
        .map(drop)
}

/// Keeps `id`, and takes `-id` back in each way.
macro_rules! use_all {
    ($store:expr, $id:expr) => {
        async {
            let mut owned: Transaction<'static, _> = $store.begin().await?;
            by_reference(&mut owned, $id).await?;
            tokio::spawn(owned.commit()).await.unwrap()?;
            let mut owned = $store.begin().await?;
            by_reference(&mut owned, -$id).await?;
            owned.rollback().await?;
            let mut conn = $store.acquire().await?;
            by_reference(&mut conn.begin().await?, -$id).await?;
            drop(conn);
            by_reference(&mut $store.begin().await?, -$id).await
        }
    };
}

macro_rules! check {
    ($rig:expr, $store:expr) => {
        use_all!($store, 1).await.unwrap_err();
        without_transaction(use_all!($store, 1)).await.unwrap();
        for (id, commits) in [(2, true), (3, false)] {
            let txn = $rig.node.begin().await.unwrap();
            soon(txn.scope(use_all!($store, id))).await.unwrap();
            let undone = async {
                Err::<(), anyhow::Error>(anyhow::anyhow!("{:?}", use_all!($store, 9).await?))
            };
            assert_eq!(txn.scope(txn.savepoint(undone)).await.unwrap_err().to_string(), "()");
            txn.scope(use_all!($store, id + 2)).await.unwrap();
            match commits {
                true => txn.commit().await.unwrap(),
                false => drop(txn.abort().await),
            }
        }
        let ids = sqlx::query_scalar::<_, i32>("select id from t order by id");
        assert_eq!(ids.fetch_all($store.pool()).await.unwrap(), [1, 2, 4]);
    };
}

#[tokio::test(flavor = "multi_thread")]
async fn their_begin_is_a_savepoint_on_each_store() {
    let rig = Rig::new("mariadb").await;
    let (Store::Postgres(a), Store::MySql(b)) = (&*rig.a, &*rig.b) else { unreachable!() };
    check!(rig, a);
    check!(rig, b);
    rig.settle().await;
    let lite = &crate::executor::sqlite(&rig.node, &rig.folder).await;
    check!(rig, lite);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_cannot_leave_its_event_behind() {
    let rig = Rig::new("mariadb").await;
    let (Store::Postgres(a), Store::MySql(b)) = (&*rig.a, &*rig.b) else { unreachable!() };
    let lite = &crate::executor::sqlite(&rig.node, &rig.folder).await;
    macro_rules! check {
        ($($store:ident),*) => {$(
            let events = dtm_rm::nats::Nats::offline(&rig.node, "events").unwrap();
            for (id, is_nested, is_kept) in [(1, false, true), (2, false, false), (3, true, true), (4, true, false)] {
                let txn = rig.node.begin().await.unwrap();
                let work = async {
                    drop($store.on(&txn).acquire().await?.begin().await?);
                    let mut own = $store.on(&txn).begin().await?;
                    by_reference(&mut own, id).await?;
                    events.publish(&txn, "paid", id.to_string()).await?;
                    anyhow::Ok(if is_kept { own.commit().await } else { own.rollback().await }?)
                };
                let done = if is_nested { txn.savepoint(work).await } else { work.await };
                assert_eq!(done.is_ok(), is_kept || !is_nested);
                assert_eq!(txn.end().await.unwrap().is_commit(), is_kept || is_nested);
            }
            let ids = sqlx::query_scalar::<_, i32>("select id from t order by id");
            assert_eq!(ids.fetch_all($store.pool()).await.unwrap(), [1, 3]);
            assert_eq!(Vec::from_iter(events.published().into_iter().map(|it| it.payload)), [b"1", b"3"]);
        )*};
    }
    check!(a, b, lite);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_begin_that_is_cancelled_is_no_damage() {
    let node = Node::new("shop");
    let (_db, store) = postgres(&node).await;
    for polls in (1..12).cycle().take(120) {
        let txn = node.begin().await.unwrap();
        dtm_tests::cancel_after(polls, store.on(&txn).begin()).await;
        let _ = soon(txn.end()).await;
    }
    assert_eq!(node.damage(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_outlives_the_runtime_that_has_opened_it() {
    let node = Node::new("shop");
    let (db, store) = postgres(&node).await;
    let (txn, own) = (node.begin().await.unwrap(), store.clone());
    let shared = txn.clone();
    let worker = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(own.on(&shared).execute("insert into t values (1)")).unwrap();
    };
    tokio::task::spawn_blocking(worker).await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(db.ids().await, ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_that_outlives_its_transaction_can_write_nothing() {
    let node = Node::new("shop");
    let (db, store) = postgres(&node).await;
    let txn = node.begin().await.unwrap();
    let mut owned = store.on(&txn).begin().await.unwrap();
    by_reference(&mut owned, 1).await.unwrap();
    let other = txn.clone();
    let doom = async {
        tokio::time::sleep(ms(50)).await;
        other.doom(dtm_core::AbortKind::Timeout);
    };
    aborted(tokio::join!(txn.end(), doom).0);
    soon(other.delivered()).await.unwrap();
    by_reference(&mut owned, 2).await.unwrap_err();
    owned.commit().await.unwrap_err();
    assert_eq!(db.ids().await, [""; 0]);
}

#[tokio::test]
async fn an_enqueue_into_apalis_commits_with_the_transaction() {
    let (_folder, with_log) = dtm_tests::node().await;
    for node in [with_log, Node::new("shop")] {
        let (db, store) = postgres(&node).await;
        db.run(&format!("grant create on database {} to app", db.name())).await;
        PostgresStorage::setup(store.pool()).await.unwrap();
        for (id, commits) in [(1, true), (2, false)] {
            let txn = node.begin().await.unwrap();
            sqlx::query("insert into t values ($1)")
                .bind(id)
                .execute(store.on(&txn))
                .await
                .unwrap();
            let task = TaskBuilder::new(id.to_string().into_bytes()).build();
            push_tasks(&mut *store.on(&txn).acquire().await.unwrap(), "mail", vec![task])
                .await
                .unwrap();
            if commits {
                txn.commit().await.unwrap();
            }
        }
        assert_eq!(db.run("select convert_from(job, 'utf8') from apalis.jobs").await, ["1"]);
    }
}
