//! MariaDB's and MySQL's settings, kills and conflicts.

use dtm_core::{AbortKind, Node, current, transactional};
use dtm_rm::mysql::Options;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, MODES, Rig};
use dtm_tests::server::{Server, is_oracle};
use dtm_tests::{aborted, eventually, ms};
use tokio::sync::Barrier;

#[tokio::test]
async fn odd_defaults_change_nothing_that_the_store_does() {
    let server = Server::start("mariadb", &[]).await;
    let admin = Database { url: server.url.clone() };
    let mode = if is_oracle() { "ANSI" } else { "ORACLE,EMPTY_STRING_IS_NULL" };
    let mode = format!("sql_mode = '{mode}'");
    let settings = ["autocommit = 0", "completion_type = CHAIN", "sql_select_limit = 0", &mode];
    for (setting, decides) in settings.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let db = Database::on(&server.url).await;
        let mut own = admin.client().await;
        own.send(&format!("set global {setting}")).await.unwrap();
        let rig = Rig::on(db, Node::builder(), Options::new()).await;
        let (rig, commit) =
            if decides { (rig, "COMMIT AND") } else { (rig.on_xa().await, "XA COMMIT") };
        for (id, fault) in [None, Some(Fault::LoseReply), Some(Fault::Cut)].into_iter().enumerate()
        {
            let txn = rig.node.begin().await.unwrap();
            rig.insert(&txn, id).await.unwrap();
            let _trap = fault.map(|fault| rig.b.proxy.trap(commit, fault));
            let commits = !decides || fault != Some(Fault::Cut);
            assert_eq!(txn.end().await.unwrap().is_commit(), commits, "{setting} {fault:?}");
        }
        eventually!(rig.node.unfinished().is_empty(), "{setting}: {:?}", rig.node.unfinished());
        assert!(rig.node.recover().await.iter().all(|report| report.error.is_none()), "{setting}");
        let name = setting.split(' ').next().unwrap();
        own.send(&format!("set global {name} = default")).await.unwrap();
        assert_eq!(rig.settle().await.len(), if decides { 2 } else { 3 }, "{setting}");
    }
}

#[tokio::test]
async fn a_kill_that_arrives_late_reaches_no_other_transaction() {
    for (kind, kill) in MODES.into_iter().zip(["pg_terminate_backend(", "KILL ", "KILL "]) {
        let rig = Rig::with(kind, Node::builder().call_timeout(ms(500)), 1).await;
        let late = rig.b.proxy.trap(kill, Fault::Hold);
        let txn = rig.node.transaction().timeout(ms(500)).begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        drop((rig.b.conn(&txn).await.unwrap(), late.sprung().await));
        assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);

        let next = rig.node.begin().await.unwrap();
        rig.insert(&next, 2).await.unwrap();
        drop(late);
        tokio::time::sleep(ms(300)).await;
        next.commit().await.unwrap();
        assert_eq!(rig.settle().await, ["2"]);
    }
}

#[tokio::test]
async fn a_deadlock_under_a_savepoint_is_retryable() {
    #[transactional(nested)]
    async fn nested(rig: &Rig, sql: &str) -> anyhow::Result<()> {
        rig.b.send(&current()?, sql).await.map(drop)
    }
    for (kind, by_macro) in MODES.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
        let (rig, both) = (Rig::new(kind).await, Barrier::new(2));
        rig.b.db.run("insert into t (id) values (0), (1)").await;
        let cross = async |first: u32| {
            let txn = rig.node.begin().await.unwrap();
            let [own, other] =
                [first, 1 - first].map(|id| format!("update t set n = 1 where id = {id}"));
            rig.b.send(&txn, &own).await.unwrap();
            both.wait().await;
            let result = match by_macro {
                true => txn.scope(nested(&rig, &other)).await,
                false => txn.savepoint(rig.b.send(&txn, &other)).await.map(drop),
            };
            match result {
                Ok(()) => txn.commit().await.err().map(|it| it.abort_reason().unwrap().clone()),
                Err(error) => Some(txn.abort_with(error).await),
            }
        };
        let (one, two) = tokio::join!(cross(0), cross(1));
        let reason = one.xor(two).unwrap();
        assert!(reason.is_retryable(), "{kind}: {reason}");
    }
}

#[tokio::test]
async fn a_failure_that_undid_a_savepoint_gives_the_abort_its_kind() {
    #[transactional]
    async fn insert(rig: &Rig) -> anyhow::Result<()> {
        rig.b.insert(&current()?, 1).await
    }
    for kind in MODES {
        let rig = Rig::new(kind).await;
        let txn = rig.node.begin().await.unwrap();
        rig.b.insert(&txn, 1).await.unwrap();
        let ignoring = txn.savepoint(async { anyhow::Ok(txn.scope(insert(&rig)).await.is_ok()) });
        let error = ignoring.await.unwrap_err().downcast::<dtm_core::Error>().unwrap();
        assert_eq!(txn.abort_with(error).await.kind(), AbortKind::Integrity, "{kind}");
    }
}

#[tokio::test]
async fn a_wait_for_an_uncommitted_insert_is_no_deadlock() {
    let server = Server::start("mariadb", &[]).await;
    Database { url: server.url.clone() }.run("grant select on performance_schema.* to app").await;
    let rig = Rig::on(Database::on(&server.url).await, Node::builder(), Options::new()).await;
    let (first, second) = (rig.node.begin().await.unwrap(), rig.node.begin().await.unwrap());
    rig.insert(&first, 1).await.unwrap();
    let hold = async {
        tokio::time::sleep(ms(2500)).await;
        eventually!(rig.node.waits().await.len() == 1 || second.abort_reason().is_some());
        first.commit().await.unwrap();
    };
    let (waited, ()) = tokio::join!(rig.b.send(&second, "update t set n = 1 where id = 1"), hold);
    waited.unwrap();
    second.commit().await.unwrap();
}
