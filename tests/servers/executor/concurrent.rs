//! Ordinary async code gives the same results in a transaction as on a pool.

use dtm_core::{Node, TxnRef, current, transactional};
use dtm_tests::drivers::Driver;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store, pool};
use dtm_tests::{assert_says, cancel_after, ms, node, soon};
use futures::stream::{StreamExt, TryStreamExt, iter};
use sqlx::{AssertSqlSafe, query, query_scalar};
use tokio::sync::Notify;

use super::sqlite;

/// Runs each form on `$executor`, and gives all that it has read. `$one` is the first parameter.
macro_rules! forms {
    ($executor:expr, $one:literal) => {{
        let mut read = Vec::<i32>::new();
        let insert = |id: i32| query(concat!("insert into t values (", $one, ", 0)")).bind(id);
        let echo = |id: i32| {
            query_scalar::<_, i32>(concat!("select id from t where id = ", $one)).bind(id)
        };
        futures::future::try_join_all((0..12).map(|id| insert(id).execute($executor)))
            .await
            .unwrap();

        let mut found = iter(0..12).map(|id| echo(id).fetch_one($executor)).buffer_unordered(4);
        while let Some(id) = found.try_next().await.unwrap() {
            insert(100 + id).execute($executor).await.unwrap();
        }

        let first = || query_scalar::<_, i32>("select id from t where id < 12 order by id");
        let mut rows = first().fetch($executor);
        while let Some(id) = rows.try_next().await.unwrap() {
            read.push(echo(100 + id).fetch_one($executor).await.unwrap());
        }

        // This reader is as slow as its sibling.
        let (has_begun, is_done) = (Notify::new(), Notify::new());
        let slow = async {
            let mut rows = first().fetch($executor);
            let first = rows.try_next().await.unwrap();
            has_begun.notify_one();
            is_done.notified().await;
            [Vec::from_iter(first), rows.try_collect().await.unwrap()].concat()
        };
        let sibling = async {
            has_begun.notified().await;
            insert(200).execute($executor).await.unwrap();
            is_done.notify_one();
        };
        read.extend(tokio::join!(slow, sibling).0);

        let mut loser = Box::pin(echo(3).fetch_one($executor));
        let early = tokio::select! {
            biased;
            id = &mut loser => Some(id),
            () = async {} => None,
        };
        read.push(echo(4).fetch_one($executor).await.unwrap());
        read.push(match early {
            Some(id) => id.unwrap(),
            None => loser.await.unwrap(),
        });
        read.extend(
            query_scalar::<_, i32>("select id from t order by id")
                .fetch_all($executor)
                .await
                .unwrap(),
        );
        read
    }};
}

/// `$store` must give what its own pool does.
macro_rules! compare {
    ($node:expr, $store:expr, $one:literal) => {{
        let expected = soon(async { forms!($store.pool(), $one) }).await;
        query("delete from t").execute($store.pool()).await.unwrap();
        let txn = $node.begin().await.unwrap();
        assert_eq!(soon(async { forms!($store.on(&txn), $one) }).await, expected);

        // Each text is new, so some are cancelled while they are being prepared.
        for polls in 1..12 {
            let text = format!("select id + {polls} - {polls}, n from t where id = {}", $one);
            cancel_after(polls, query(AssertSqlSafe(text)).bind(1).fetch_one($store.on(&txn)))
                .await;
            let next =
                query_scalar::<_, i32>(concat!("select id from t where id = ", $one)).bind(2);
            assert_eq!(soon(next.fetch_one($store.on(&txn))).await.unwrap(), 2);
        }
        let last = query(concat!("select id as last from t where id = ", $one)).bind(1);
        cancel_after(1, last.fetch_one($store.on(&txn))).await;
        soon(txn.commit()).await.unwrap();
        let count = query_scalar::<_, i64>("select count(*) from t").fetch_one($store.pool());
        assert_eq!(count.await.unwrap(), 25);
    }};
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres_and_mariadb() {
    let rig = Rig::with("mariadb", Node::builder(), 8).await;
    let (Store::Postgres(a), Store::MySql(b)) = (&*rig.a, &*rig.b) else { unreachable!() };
    compare!(rig.node, a, "$1");
    compare!(rig.node, b, "?");
}

#[tokio::test]
async fn on_sqlite() {
    let (folder, node) = node().await;
    let pool = pool(&format!("sqlite:{}/db?mode=rwc", folder.path().display()), 8);
    let setup = "pragma journal_mode = wal; create table t (id int primary key, n int)";
    sqlx::raw_sql(setup).execute(&pool).await.unwrap();
    let lite = dtm_rm::sqlite::Sqlite::declare(&node, "lite", pool).await.unwrap();
    compare!(node, lite, "?");
}

#[tokio::test(flavor = "multi_thread")]
async fn buffered_look_ups_work_on_tokio_postgres_and_beside_savepoints() {
    let ((_folder, node), db) = (node().await, Database::new("postgres").await);
    let declared =
        Store::declare_on(Driver::TokioPostgres, &node, "db", &db.url, 1, Default::default());
    let Store::TokioPostgres(store) = declared.await.unwrap() else { unreachable!() };
    let txn = node.begin().await.unwrap();
    let client = &store.on(&txn);
    let look_up =
        async |id: i32| client.query_one_scalar::<i32, _>("select $1::int4", &[&id]).await;
    let mut found = iter(0..12).map(look_up).buffer_unordered(4);
    while let Some(id) = soon(found.try_next()).await.unwrap() {
        let insert =
            async { anyhow::Ok(client.execute("insert into t values ($1)", &[&id]).await?) };
        if id % 2 == 0 { insert.await } else { txn.savepoint(insert).await }.unwrap();
    }
    drop(found);
    let wrong = client.execute("insert into t values ($1)", &[&"text"]).await.unwrap_err();
    assert_says!(wrong, "error serializing parameter 0");
    txn.commit().await.unwrap();
    assert_eq!(db.ids().await.len(), 12);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_arm_that_fails_undoes_only_its_savepoint() {
    #[transactional]
    async fn insert(store: &Store, id: usize) -> anyhow::Result<()> {
        let txn: TxnRef = current()?;
        store.execute(&txn, &format!("insert into t (id) values ({id})")).await.map(drop)
    }
    #[transactional(nested)]
    async fn all(store: &Store, ids: [usize; 4]) -> anyhow::Result<()> {
        let [first, second, third, fourth] = ids.map(|id| insert(store, id));
        tokio::try_join!(first, second, third, fourth).map(drop)
    }
    let rig = Rig::new("mariadb").await;
    let lite = Store::Sqlite(sqlite(&rig.node, &rig.folder).await);
    for store in [&*rig.a, &*rig.b, &lite] {
        let txn = rig.node.begin().await.unwrap();
        txn.scope(insert(store, 0)).await.unwrap();
        for round in 0..20 {
            let mut ids = [0, 1, 2, 3];
            ids.rotate_right(round % 4);
            let error = soon(txn.scope(all(store, ids))).await.unwrap_err();
            assert!(!format!("{error:#}").contains("is aborted"), "{error:#}");
        }
        txn.scope(insert(store, 9)).await.unwrap();
        txn.commit().await.unwrap();
        assert_eq!(store.send_plain("select id from t order by id").await.unwrap(), ["0", "9"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_is_read_ahead_only_up_to_its_limit_and_loses_nothing() {
    let rig =
        Rig::with("postgres", Node::builder().guard_timeout(ms(1000)).default_timeout(None), 1)
            .await;
    let (Store::Postgres(a), txn) = (&*rig.a, rig.node.begin().await.unwrap()) else {
        unreachable!()
    };
    let mut rows = query("select generate_series(1, 100010)").fetch(a.on(&txn));
    rows.try_next().await.unwrap();
    let insert = || query("insert into t (id) values (1)").execute(a.on(&txn));
    assert_says!(soon(insert()).await.unwrap_err(), "stream that has it");
    assert_eq!(rows.count().await, 100_009);
    insert().await.unwrap();
    txn.commit().await.unwrap();
}

#[tokio::test]
async fn a_statement_that_outlives_its_savepoint_is_kept_with_it_or_aborts_all() {
    for is_kept in [true, false] {
        let rig = Rig::new("postgres").await;
        let txn = rig.node.begin().await.unwrap();
        rig.a.execute(&txn, "insert into t values (0)").await.unwrap();
        let mut late = Box::pin(rig.a.execute(&txn, "insert into t values (1)"));
        let set = rig.a.proxy.trap("SAVEPOINT dtm_1", Fault::Hold);
        let start = async {
            tokio::select! {
                () = set.sprung() => drop(set),
                early = &mut late => panic!("{early:?}"),
            }
            if is_kept { Ok(()) } else { Err(anyhow::anyhow!("undone")) }
        };
        assert_eq!(txn.savepoint(start).await.is_ok(), is_kept);
        assert_eq!(late.await.is_ok(), is_kept);
        if !is_kept {
            assert_says!(txn.commit().await.unwrap_err(), "outlived its savepoint");
            continue;
        }
        rig.a.execute(&txn, "insert into t values (2)").await.unwrap();
        txn.savepoint(rig.a.execute(&txn, "insert into t values (0)")).await.unwrap_err();
        txn.commit().await.unwrap();
        assert_eq!(rig.a.db.ids().await, ["0", "1", "2"]);
    }
}
