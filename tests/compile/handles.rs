use dtm_core::Txn;
use dtm_rm::kv::Kv;
use dtm_tests::mock::Mock;

async fn use_after_end(txn: Txn, kv: Kv) {
    let _ = txn.end().await;
    let _ = kv.get(&txn, "key").await;
}

async fn ending_twice(txn: Txn) {
    let _ = txn.commit().await;
    txn.abort().await;
}

async fn ending_under_a_guard(txn: Txn, store: dtm_core::rm::Declared<Mock>) {
    let _guard = store.join(&txn).await;
    let _ = txn.end().await;
}

fn main() {}
