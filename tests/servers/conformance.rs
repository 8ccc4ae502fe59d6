//! Every store that needs a server or a driver passes the conformance kit.

use dtm_rm::conformance::check;
use dtm_rm::nats::Nats;
use dtm_rm::redis::{Cache, Redis};
use dtm_rm::sqlite::{Options, Sqlite};
use dtm_tests::rig::{Database, MODES, Store, decider, force_xa};
use dtm_tests::server;

use crate::{nats, redis, sqlite};

#[tokio::test]
async fn postgres_and_mariadb_in_both_modes() {
    for (kind, options) in
        MODES.map(|kind| (kind, Options::new())).into_iter().chain([("postgres", decider())])
    {
        let (db, folder) = (Database::new(kind).await, tempfile::tempdir().unwrap());
        let checked = check(
            async |node| {
                if kind == "xa" {
                    force_xa(node, &folder).await;
                }
                Ok(Store::declare_with(node, "db", &db.url, 4, options.clone()).await?)
            },
            async |store, txn, item| Ok(store.insert(txn, item as usize).await?),
            async |_, _, item| {
                Ok(db.run(&format!("select id from t where id = {item}")).await.len())
            },
        );
        checked.await.unwrap_or_else(|error| panic!("{kind} {options:?}: {error}"));
    }
}

#[tokio::test]
async fn sqlite() {
    let (folder, options) = (tempfile::tempdir().unwrap(), Options::new().create_marker_table());
    let checked = check(
        async |node| {
            Ok(Sqlite::declare_with(node, "db", sqlite::pool(&folder).await, options.clone())
                .await?)
        },
        async |db, txn, item| {
            Ok(sqlite::send(db, txn, &format!("insert into t (id) values ({item})"))
                .await
                .map(drop)?)
        },
        async |db, _, item| {
            Ok(sqlx::query("select 1 from t where id = ?")
                .bind(item)
                .fetch_all(db.pool())
                .await?
                .len())
        },
    );
    checked.await.unwrap();
}

#[tokio::test]
async fn nats() {
    let (context, stream, name) = nats::stream(Default::default()).await;
    let checked = check(
        async |node| Ok(Nats::declare(node, "nats", context.clone()).await?),
        async |nats, txn, item| {
            Ok(nats.publish(txn, &format!("{name}.a"), item.to_string()).await?)
        },
        async |_, _, item| {
            Ok(nats::messages(&stream).await.iter().filter(|it| **it == item.to_string()).count())
        },
    );
    checked.await.unwrap();
}

#[tokio::test]
async fn redis_and_its_cache() {
    let (url, prefix) = (server::shared("redis"), fastrand::u64(..));
    let checked = check(
        async |node| Ok(Redis::declare(node, "redis", redis::connect(&url).await).await?),
        async |store, txn, item| Ok(store.increment(txn, format!("{prefix}:{item}"), 1).await?),
        async |_, _, item| Ok(redis::ask(&url, &format!("incrby {prefix}:{item} 0")).await),
    );
    checked.await.unwrap();
    let checked = check(
        async |node| Ok(Cache::declare(node, "cache", redis::client(&url)).await?),
        async |cache, txn, item| {
            redis::ask::<()>(&url, &format!("set {prefix}/{item} stale")).await;
            Ok(cache.invalidate(txn, format!("{prefix}/{item}")).await?)
        },
        async |_, _, item| {
            Ok(1 - redis::ask::<usize>(&url, &format!("exists {prefix}/{item}")).await)
        },
    );
    checked.await.unwrap();
}
