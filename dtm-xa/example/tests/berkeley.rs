//! `dtm-xa` against Berkeley DB's own switch.

use std::process::Command;

use dtm_rm::conformance::check;
use dtm_tests::assert_says;
use dtm_tests::rig::Database;

#[tokio::test]
async fn the_example_commits_berkeley_db_and_postgres_together() {
    let (folder, db) = (tempfile::tempdir().unwrap(), Database::new("postgres").await);
    for total in [5, 10] {
        let mut example = Command::new(env!("CARGO_BIN_EXE_berkeley"));
        let output = example.arg(folder.path()).arg(&db.url).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let totals = format!("counts {total}, and PostgreSQL has orders for {total}");
        assert_says!(String::from_utf8_lossy(&output.stdout), "did not sell 50", totals);
    }
}

/// This is the only test that opens an environment in this process, since `DB_XA_CREATE` takes
/// whichever was used last.
#[tokio::test]
async fn it_passes_the_conformance_kit() {
    let folder = tempfile::tempdir().unwrap();
    let checked = check(
        async |node| Ok(dtm_xa_example::declare(node, folder.path().to_str().unwrap()).await?),
        async |store, txn, item| {
            let key = item.to_string();
            Ok(store.run(txn, move |table| table.put(&key, table.get(&key)? + 1)).await??)
        },
        async |store, node, item| {
            let txn = node.begin().await?;
            let count = store.run(&txn, move |table| table.get(&item.to_string())).await??;
            txn.commit().await?;
            Ok(count.try_into()?)
        },
    );
    checked.await.unwrap();
}
