//! Tests that run at once, and each install a node.

use std::sync::Barrier;

use dtm_core::rm::Declared;
use dtm_core::{Error, current, transactional};
use dtm_tests::mock::Mock;

#[transactional]
async fn write(store: &Declared<Mock>) -> Result<(), Error> {
    store.join(&current()?).await.map(drop)
}

#[test]
fn each_runtime_keeps_its_own_node_also_in_spawned_tasks() {
    let all_installed = Barrier::new(4);
    let test = async || {
        let (_folder, node) = dtm_tests::node().await;
        let store = Mock::new("store").on(&node).await;
        node.install();
        all_installed.wait();
        write(&store).await.unwrap();
        tokio::spawn(async move { write(&store).await }).await.unwrap().unwrap();
    };
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(test()));
        }
    });
}
