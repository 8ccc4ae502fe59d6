use txn::{Branch, TxnRef, Unsynced};

async fn ending_an_unsynchronized_branch(branch: Branch<Unsynced>) {
    branch.end().await;
}

async fn ending_through_a_reference(txn: TxnRef) {
    txn.commit().await;
}

fn main() {}
