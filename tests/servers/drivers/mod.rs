//! What is each driver's own. `scripts/test drivers` runs the shared tests over them.

mod diesel;
mod sea_orm;
mod tokio_postgres;

use dtm_rm::postgres::Options;
use dtm_tests::drivers::Driver;
use dtm_tests::rig::{KINDS, Rig, Store};

#[tokio::test]
async fn a_store_changes_its_driver_with_work_in_doubt() {
    for kind in KINDS {
        let (mut rig, mut ids) = (Rig::new(kind).await, Vec::new());
        for (id, driver) in
            [Driver::Diesel, Driver::TokioPostgres, Driver::Sqlx].into_iter().enumerate()
        {
            let held = rig.commit_owed_to_b(id).await;
            rig.b.proxy.set_down(true);
            rig.reopen().await;
            drop(held);
            rig.b.proxy.set_down(false);
            let declared = Store::declare_on(driver, &rig.node, "b", &rig.b.url, 4, Options::new());
            rig.b.store = declared.await.unwrap();
            ids.push(id.to_string());
            assert_eq!(rig.settle().await, ids);
        }
    }
}
