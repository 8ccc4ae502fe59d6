//! The tables that dtm makes for itself.

use dtm_core::{FullText, Node};
use dtm_tests::broker::{self, How};
use dtm_tests::rig::{KINDS, Store};
use dtm_tests::{assert_says, soon};
use futures::future::join_all;

use super::Shop;

#[tokio::test(flavor = "multi_thread")]
async fn replicas_that_start_at_once_make_them_once() {
    for kind in KINDS {
        let shop = Shop::new(kind, "nats").await;
        let replicas = join_all((0..6).map(|_| shop.replica())).await;
        assert_eq!(shop.db.run("select service from dtm_relays_v1").await, ["shop"]);
        soon(shop.count(&replicas[5], "a").await.delivered()).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn default_grants_do_not_reach_them() {
    let shop = Shop::new("postgres", "nats").await;
    let (anon, _) = shop.db.new_user().await;
    for (kind, to) in [("tables", &*anon), ("sequences", &*anon), ("tables", "public")] {
        shop.db
            .run(&format!("alter default privileges for role app grant all on {kind} to {to}"))
            .await;
    }
    let replica = shop.replica().await;
    Store::decider(&replica.node, "decider", &shop.db.url).await.unwrap();
    replica.rows.inbox("inbox").create_table().await.unwrap();
    let rights = format!(
        "select relname || ' ' || has_table_privilege('{anon}', oid, 'select, insert, update, delete') \
         from pg_class where relname like 'dtm%' and relkind in ('r', 'S') order by 1"
    );
    let all = ["inbox_v1", "markers_v1", "outbox_v1", "outbox_v1_id_seq", "relays_v1"];
    let mut found = shop.db.run(&rights).await;
    found.sort();
    assert_eq!(found, all.map(|name| format!("dtm_{name} false")));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_who_may_not_make_them_is_given_the_statements() {
    let shop = Shop::new("postgres", "nats").await;
    let ((user, url), node) = (shop.db.new_user().await, Node::new("shop"));
    shop.db.run("revoke create on schema public from public").await;
    let _rows = Store::declare(&node, "db", &url, 2).await.unwrap();
    let declare = async || broker::Store::declare(&node, &shop.place.url, How::default()).await;
    let refusal = declare().await.err().unwrap().full_text();
    for statements in refusal.split(": CREATE").skip(1) {
        shop.db.run(&format!("CREATE{}", statements.split("; and it needs").next().unwrap())).await;
    }
    assert_says!(declare().await.err().unwrap(), "grant the store's user");
    shop.db
        .run(&format!(
            "grant select, insert, update, delete on dtm_outbox_v1, dtm_relays_v1 to {user}"
        ))
        .await;
    declare().await.unwrap().send(&node, &shop.place.at("a"), "sent").await.unwrap();
    soon(node.outboxes_emptied()).await.unwrap();
    assert_eq!(shop.place.bodies("a").await, ["sent"]);
}
