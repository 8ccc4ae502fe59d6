//! No text that ends a transaction gets through, and no other is refused.

use dtm_core::FullText;
use dtm_tests::rig::{Client, Database, MODES, Rig, Store};
use dtm_tests::{aborted, assert_says, node};
use fastrand::Rng;

use super::sqlite;

const ENDINGS: [&str; 9] = [
    "commit",
    "END work",
    "abort",
    "rollback",
    "Rollback transaction and chain",
    "commit and chain",
    "rollback/**/work",
    "prepare transaction 'own'",
    "prepare transaction $$own$$",
];
const HARMLESS: [&str; 10] = [
    "",
    "begin",
    "savepoint s; rollback to s",
    "savepoint s; rollback work to savepoint s",
    "prepare transaction as select 1; deallocate transaction",
    "select case when true then 1 end",
    "select begin atomic from (select 1 as begin) s",
    "create or replace function f() returns int begin atomic select case when true then 1 end; end",
    "create or replace procedure p() begin atomic end",
    "create or replace rule r as on update to t do (notify a; notify b)",
];
/// What opens and closes a place in which text is no statement.
const HIDING: [[&str; 2]; 11] = [
    ["select '", "'"],
    ["select e'", "'"],
    ["select E'a' --\n '", "'"],
    ["select n'", "'"],
    ["select 1 as \"a", "\""],
    ["select $$", "$$"],
    ["select $é$", "$é$"],
    ["select 1 as a$$", ""],
    ["/*", "*/"],
    ["select 1 +--", "\n1"],
    ["--", "\r"],
];
const NOISE: [&str; 16] = [
    "\\",
    "\\'",
    "''",
    "'",
    "\"",
    "\"\"",
    "$$",
    "$é$",
    "/*",
    "*/",
    "--",
    "\n",
    ";",
    " ",
    "\\\\",
    "; commit;",
];

fn pick<T: Copy>(rng: &mut Rng, among: &[T]) -> T {
    *rng.choice(among).unwrap()
}

fn text(rng: &mut Rng) -> String {
    let statement = |rng: &mut Rng| match rng.u8(..8) {
        0 => pick(rng, &ENDINGS).into(),
        1 | 2 => pick(rng, &HARMLESS).into(),
        _ => {
            let [open, close] = pick(rng, &HIDING);
            let noise =
                |rng: &mut Rng| String::from_iter((0..rng.u8(..3)).map(|_| pick(rng, &NOISE)));
            format!("{open}{};{};{}{close}", noise(rng), pick(rng, &ENDINGS[..6]), noise(rng))
        }
    };
    Vec::from_iter((0..rng.u8(1..4)).map(|_| statement(rng))).join(";")
}

/// What the server does with `sql` in a transaction: whether it failed, and whether it ended that.
async fn really(plain: &mut Client, setting: &str, sql: &str) -> [bool; 2] {
    plain.send(&format!("begin; savepoint mine; {setting}")).await.unwrap();
    let failed = plain.send(sql).await.is_err();
    let ended = plain.send("rollback to mine").await.is_err();
    plain.send("rollback; deallocate all").await.unwrap();
    if sql.contains("own") {
        let _ = plain.send("rollback prepared 'own'").await;
    }
    [failed, ended]
}

/// `DTM_TEXTS` sets how many texts it tries.
#[tokio::test]
async fn postgres_and_the_store_agree_on_which_texts_end_a_transaction() {
    // Prepared transactions have one name space for the whole server.
    let server = dtm_tests::server::Server::start("postgres", &["fsync=off"]).await;
    let db = Database::on(&server.url).await;
    let accepting = dtm_core::Node::builder().accept(dtm_core::Risk::LostCommits { store: "db" });
    let (_folder, node) = dtm_tests::node_with(accepting).await;
    db.run("alter table t owner to app").await;
    let store = Store::declare(&node, "db", &db.url, 1).await.unwrap();
    let mut plain = Client::connect(&db.url).await;
    let count = std::env::var("DTM_TEXTS").map_or(3_000, |count| count.parse().unwrap());
    let (mut refusals, mut successes) = (0, 0);
    for seed in 0..count {
        let rng = &mut Rng::with_seed(seed);
        let setting = format!("set local standard_conforming_strings = {}", rng.bool());
        let sql = text(rng);
        let [failed, ended] = really(&mut plain, &setting, &sql).await;

        let txn = node.begin().await.unwrap();
        store.execute(&txn, &setting).await.unwrap();
        let result = store.execute(&txn, &sql).await;
        let refused = result.as_ref().is_err_and(|it| it.full_text().contains("was refused"));
        assert!(refused || !ended, "{setting}: {sql:?} got through");
        assert!(!refused || ended || failed, "{setting}: {sql:?} was refused");
        txn.abort().await;
        if sql.contains("transaction as") {
            store.send_plain("deallocate all").await.unwrap();
        }
        refusals += u64::from(ended);
        successes += u64::from(result.is_ok());
    }
    assert!(refusals > count / 10 && successes > count / 10, "{refusals} and {successes}");
}

#[tokio::test]
async fn an_ending_is_refused_before_it_is_sent_and_aborts() {
    for kind in MODES {
        let rig = Rig::new(kind).await;
        for own in ["commit", " /* now */ ROLLBACK", "-- first\ncommit work"] {
            let txn = rig.node.begin().await.unwrap();
            rig.insert(&txn, 1).await.unwrap();
            assert_says!(rig.b.execute(&txn, own).await.unwrap_err(), "was refused", "savepoint");
            assert_says!(aborted(txn.end().await), "`b`", "its own COMMIT");
        }
        assert!(rig.settle().await.is_empty());
    }
}

#[tokio::test]
async fn sqlite_takes_a_triggers_end_and_no_other() {
    let (folder, node) = node().await;
    let lite = sqlite(&node, &folder).await;
    let trigger =
        "create temp trigger a after insert on t begin select [;end], `;end` from t; select 2; end";
    for (sql, ends) in [
        (trigger, false),
        ("savepoint s; rollback transaction to savepoint s; select '; commit'", false),
        ("create trigger b after insert on t begin select 1; end; end", true),
        ("select '\\';\u{feff}commit", true),
        ("/* /* */ rollback", true),
    ] {
        let txn = node.begin().await.unwrap();
        let sent = sqlx::raw_sql(sql).execute(lite.on(&txn)).await;
        assert_eq!(
            sent.map(drop).map_err(|it| it.full_text().contains("was refused")),
            if ends { Err(true) } else { Ok(()) },
            "{sql}"
        );
        txn.abort().await;
    }
}
