//! The status of a request whose handler has met a conflict that its store did not see.

use axum::body::Body;
use axum::http::{Request, StatusCode};
use axum::{Router, extract::Path, routing::get};
use dtm_core::{Isolation, current};
use dtm_net::TransactionLayer;
use dtm_tests::rig::{MODES, Rig};
use tokio::sync::Barrier;
use tower::ServiceExt;

#[tokio::test]
async fn a_conflict_on_a_lent_connection_may_be_sent_again() {
    for kind in MODES {
        let rig = Rig::new(kind).await;
        rig.b.db.run("insert into t (id) values (0)").await;
        let (store, both) = (rig.b.store.clone(), std::sync::Arc::new(Barrier::new(2)));
        let handler = async move |Path(does_work): Path<bool>| {
            let txn = current().unwrap();
            store.send(&txn, "select n from t").await.unwrap();
            both.wait().await;
            match does_work && store.send(&txn, "update t set n = n + 1").await.is_ok() {
                true => StatusCode::OK,
                false => StatusCode::INTERNAL_SERVER_ERROR,
            }
        };
        let layer = TransactionLayer::new(&rig.node).isolation(Isolation::Serializable);
        let routes = Router::new().route("/{does_work}", get(handler)).layer(layer);
        for (path, expected) in [("/true", [200, 503]), ("/false", [500, 500])] {
            let send = || routes.clone().oneshot(Request::get(path).body(Body::empty()).unwrap());
            let (one, two) = tokio::join!(send(), send());
            let mut statuses = [one, two].map(|it| it.unwrap().status().as_u16());
            statuses.sort();
            assert_eq!(statuses, expected, "{kind}");
        }
    }
}
