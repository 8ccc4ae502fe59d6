//! The records of objects and reservations must keep opening.
//!
//! If their format changes, add a file to `tests/fixtures/pledges`. Never replace an old one.

use dtm_rm::objects::Bucket;
use dtm_tests::rig::Database;
use dtm_tests::server::as_user;
use futures::TryStreamExt;
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};

use super::reservations::Seats;
use super::settled;

#[tokio::test(flavor = "multi_thread")]
async fn this_release_settles_what_earlier_ones_left() {
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/pledges")).unwrap()
    {
        let (db, provider, client) =
            (Database::new("postgres").await, Seats::default(), InMemory::new());
        db.run(&std::fs::read_to_string(file.unwrap().path()).unwrap()).await;
        for key in ["aborted", "deleted", "kept", "replaced", ".dtm/new"] {
            client.put(&key.into(), key.into()).await.unwrap();
        }
        let (_node, store, _seats) = provider.on(&as_user(&db.url, "app")).await;
        store.objects("media", Bucket::new(|_| Ok(client.clone())).unwrap()).await.unwrap();
        settled(&store).await;
        let left: Vec<_> = client
            .list(None)
            .map_ok(|it| format!("{} {}", it.location, it.size))
            .try_collect()
            .await
            .unwrap();
        assert_eq!(left, ["kept 4", "replaced 8"]);
        assert_eq!(
            (provider.got("confirm"), provider.got("cancel")),
            (vec!["A".into()], vec!["B".into(), "c".into()])
        );
    }
}
