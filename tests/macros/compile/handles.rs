use txn::Txn;
use txn::rm::{Declared, ResourceManager};

async fn use_after_end(txn: Txn, store: Declared<impl ResourceManager>) {
    let _ = txn.end().await;
    let _ = store.join(&txn).await;
}

async fn ending_twice(txn: Txn) {
    let _ = txn.commit().await;
    txn.abort().await;
}

async fn ending_under_a_guard(txn: Txn, store: Declared<impl ResourceManager>) {
    let _guard = store.join(&txn).await;
    let _ = txn.end().await;
}

fn main() {}
