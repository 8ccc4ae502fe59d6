//! Input as people type and paste it.

use dtm_core::FullText;
use dtm_tests::rig::Database;
use dtm_tests::{assert_says, node};

use crate::{admin, dtm, dtm_with, log};

#[tokio::test]
async fn addresses_and_ids_are_taken_as_they_are_pasted() {
    let (folder, node) = node().await;
    let (address, txn) = (admin(&node).await[8..].to_owned(), node.begin().await.unwrap());
    let id = txn.id();
    for pasted in
        [format!(" {address}\n"), format!("\"{address}\""), format!("'http://{address}/' ")]
    {
        assert_says!(dtm_with(0, &["list"], &[("DTM_ADMIN", &pasted)]).await, id);
        assert_says!(dtm_with(0, &["list", "--admin", &pasted], &[]).await, id);
    }
    let token = [("DTM_ADMIN_TOKEN", "a–token–for–the–tests")];
    assert_says!(dtm_with(2, &["list", "--admin", &address], &token).await, "is wrong");
    let on_the_log = dtm_with(0, &["list", &log(&folder)], &[("DTM_ADMIN", &address)]).await;
    assert_says!(on_the_log, "Nothing is unfinished");
    let spellings =
        [format!("txn={id}"), format!("transaction{{txn={id}}}:"), format!("\"txn\":\"{id}\",")];
    for spelling in spellings.into_iter().chain([format!("transaction {id};")]) {
        assert_says!(dtm_with(0, &["show", &spelling, "--admin", &address], &[]).await, "active");
    }
}

#[tokio::test]
async fn an_error_says_which_argument_is_wrong() {
    let refused = dtm(2, "doctor sqlite:a.db postgress://app:hunter2@db/orders").await;
    assert!(refused.contains("store 2 of 2") && !refused.contains("hunter2"));
    assert_says!(dtm_with(2, &["list", "--admin", "two words"], &[]).await, "--admin", "HOST:PORT");
    assert_says!(dtm(3, "list --log=~/absent").await, "starts with `~`", "has no log");
}

#[tokio::test]
async fn doctor_gives_the_advice_that_declare_gives() {
    let ((_folder, node), db) = (node().await, Database::new("postgres").await);
    db.run(&format!("alter database {} set default_transaction_read_only = on", db.name())).await;
    let refused = dtm_tests::rig::Store::declare(&node, "db", &db.url, 1).await.err().unwrap();
    let advice = refused.full_text().replace("store `db` failed: ", "");
    assert_says!(
        dtm_with(1, &["doctor", &format!(" '{}'\n", db.url)], &[]).await,
        advice,
        "connect to the primary"
    );
}
