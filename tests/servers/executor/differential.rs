//! Seeded sequences of ordinary SQL give the same results, and leave the same session, under dtm as
//! under the plain driver.

use dtm_core::{FullText, Isolation, Node};
use dtm_rm::postgres::Options;
use dtm_tests::drivers::Driver;
use dtm_tests::mock::{Mock, work};
use dtm_tests::node;
use dtm_tests::rig::{Client, Database, Store, code_in, decider};
use fastrand::Rng;
use futures::FutureExt;

use super::reused::reusing;
use super::{PATHS, Path};

/// Another session runs this one, so that the time of the snapshot shows.
const OUTSIDE: &str = "insert into seen values (1)";

struct Dialect {
    kind: &'static str,
    statements: &'static [&'static str],
    /// What PostgreSQL cannot prepare.
    unpreparable: &'static [&'static str],
    session: &'static str,
    reset: &'static str,
}

const POSTGRES: Dialect = Dialect {
    kind: "postgres",
    statements: &[
        OUTSIDE,
        OUTSIDE,
        "select count(*) from seen",
        "select count(*) from seen",
        "insert into t values (1) returning id",
        "insert into t values (2)",
        "update t set n = n + 1 returning n",
        "delete from t where id = 2",
        "select n from t order by id for update",
        "lock table t",
        "select pg_advisory_xact_lock(7)",
        "set transaction isolation level repeatable read",
        "set transaction isolation level serializable",
        "set transaction read only",
        "show transaction_isolation",
        "show default_transaction_read_only",
        "set work_mem = '7MB'",
        "set local work_mem = '9MB'; show work_mem",
        "set local synchronous_commit = off",
        "set application_name = 'mine'; show application_name",
        "set local search_path = pg_catalog",
        "reset all",
        "set local role ROLE",
        "set role ROLE",
        "reset role",
        "select current_user",
        "savepoint s",
        "savepoint s",
        "rollback to s",
        "rollback to s",
        "release s",
        "declare c cursor for select id from t order by id",
        "fetch c",
        "close all",
        "set constraints all immediate",
        "select 1 / 0",
    ],
    unpreparable: &["declare h cursor with hold for select 1", "listen news", "notify news"],
    session: "select name || '=' || setting from pg_settings \
        where source = 'session' and name not like 'transaction_%' or name = 'application_name' \
        union all select current_user union all select name from pg_cursors \
        union all select pg_listening_channels() \
        union all select locktype from pg_locks where pid = pg_backend_pid() and locktype = 'advisory' \
        order by 1",
    // As `discard all`, but it keeps the statements that a driver has prepared.
    reset: "close all; reset role; reset all; unlisten *; discard temp; discard sequences; \
        select pg_advisory_unlock_all()",
};

const MARIADB: Dialect = Dialect {
    kind: "mariadb",
    statements: &[
        OUTSIDE,
        "select count(*) from seen",
        "insert into t (id) values (1)",
        "insert into t (id) values (2)",
        "update t set n = n + 1",
        "select n from t order by id for update",
        "set @mine = 1",
        "set session sql_mode = 'ANSI_QUOTES'",
        "set session sql_select_limit = 1",
        "select id from t order by id",
        "savepoint s",
        "rollback to s",
        "release savepoint s",
        "select missing from t",
    ],
    unpreparable: &[],
    session: "select concat_ws(' ', @mine, @@sql_mode, @@sql_select_limit, @@autocommit)",
    reset: "set @mine = null, sql_mode = default, sql_select_limit = default",
};

/// The rows, or the server's code.
type Answer = Result<Vec<String>, String>;

/// One of two databases that start alike.
struct Twin {
    db: Database,
    outside: Client,
    store: Store,
}

impl Twin {
    async fn new(node: &Node, name: &str, kind: &str, role: &str, options: Options) -> Self {
        let db = Database::new(kind).await;
        db.run("create table seen (n int)").await;
        if kind == "postgres" {
            db.run(&format!("grant all on t, seen to {role}")).await;
        }
        let store = Store::declare_with(node, name, &db.url, 1, options).await.unwrap();
        Self { outside: db.client().await, db, store }
    }

    /// The session and the data, both of which it then resets.
    async fn state(&mut self, dialect: &Dialect) -> [Vec<String>; 2] {
        let session = self.store.send_plain(dialect.session).await.unwrap();
        self.store.send_plain(dialect.reset).await.unwrap();
        let data = "select concat(id, ' ', n) from t order by id; delete from t; delete from seen";
        [session, self.outside.send(data).await.unwrap()]
    }
}

async fn compare(dialect: &Dialect, options: Options, has_partner: bool) {
    let ((folder, node), role) = (node().await, format!("r{:x}", fastrand::u32(..)));
    if dialect.kind == "postgres" {
        Database::new("postgres")
            .await
            .run(&format!("create role {role}; grant {role} to app"))
            .await;
    }
    if dialect.kind == "mariadb" && options != decider() {
        dtm_tests::rig::force_xa(&node, &folder).await;
    }
    let mut plain = Twin::new(&node, "plain", dialect.kind, &role, Options::new()).await;
    let mut ours = Twin::new(&node, "ours", dialect.kind, &role, options.clone()).await;
    let partner = Mock::new("partner").on(&node).await;
    let prepares = has_partner && options != decider();
    let mut statements =
        [dialect.statements, if prepares { &[] } else { dialect.unpreparable }].concat();
    // A decider must be able to write its marker beside the work.
    statements.retain(|sql| options != decider() || !sql.ends_with("read only"));
    // Diesel only borrows connections.
    statements.retain(|sql| Driver::chosen() != Driver::Diesel || !renames(sql));
    let count = std::env::var("DTM_SEQUENCES").map_or(150, |count| count.parse().unwrap());
    for seed in 0..count {
        let rng = &mut Rng::with_seed(seed);
        let levels = [Isolation::ReadCommitted, Isolation::RepeatableRead, Isolation::Serializable];
        let mut level = rng.choice(levels).filter(|_| rng.bool());
        let mut script = Vec::from_iter(
            (0..rng.u8(1..9)).map(|_| rng.choice(&statements).unwrap().replace("ROLE", &role)),
        );
        // A transaction that names its level has no reason to name another.
        level = level.filter(|_| !script.iter().any(|sql| sql.contains("isolation level")));
        // At this level MariaDB's reads lock, and the other session would wait.
        script.retain(|sql| {
            sql != OUTSIDE || dialect.kind == "postgres" || level != Some(Isolation::Serializable)
        });
        let (paths, commits) =
            (rng.choice([&PATHS[..1], &PATHS[1..], &PATHS]).unwrap(), rng.u8(..4) > 0);

        let expected = run_plainly(&mut plain, level, &script, commits).await;
        let builder = level.into_iter().fold(node.transaction(), |it, level| it.isolation(level));
        let (txn, mut answers) = (builder.begin().await.unwrap(), Vec::new());
        for sql in &script {
            if sql == OUTSIDE {
                ours.outside.send(sql).await.unwrap();
                continue;
            }
            let path = if renames(sql) { Path::Executor } else { *rng.choice(paths).unwrap() };
            let mut answer = path.send(&ours.store, &txn, sql).await;
            if answer.as_ref().is_err_and(|it| it.full_text().contains("before the first `conn`")) {
                answer = Path::Executor.send(&ours.store, &txn, sql).await;
            }
            answers.push(answer.map_err(|it| code_in(&it).unwrap_or(it.to_string())));
        }
        if has_partner {
            work(&txn, &[&partner]).await;
        }
        let watched = txn.clone();
        let ending = if commits { txn.commit().await } else { txn.abort().map(|_| Ok(())).await };
        dtm_tests::soon(watched.delivered()).await.unwrap();
        let context = format!("seed {seed}, {paths:?}, {level:?}, {script:?}, {ending:?}");
        assert_eq!(answers, expected, "{context}");
        assert_eq!(ours.state(dialect).await, plain.state(dialect).await, "{context}");
        assert_eq!(node.damage(), [], "{context}");
    }
    assert!(ours.db.prepared(node.log_id()).await.is_empty());
}

/// A transaction aborts if such a statement goes through a lent connection.
fn renames(sql: &str) -> bool {
    sql == "reset all" || sql.starts_with("set application_name")
}

async fn run_plainly(
    twin: &mut Twin,
    level: Option<Isolation>,
    script: &[String],
    commits: bool,
) -> Vec<Answer> {
    // The pool has one connection, so all of these go to the same session.
    let begin = match (twin.db.url.starts_with("postgres"), level) {
        (_, None) => "begin".into(),
        (true, Some(level)) => format!("begin isolation level {level}"),
        (false, Some(level)) => format!("set transaction isolation level {level}; begin"),
    };
    twin.store.send_plain(&begin).await.unwrap();
    let mut answers = Vec::new();
    for sql in script {
        match &**sql {
            OUTSIDE => drop(twin.outside.send(sql).await.unwrap()),
            _ => answers.push(twin.store.send_plain(sql).await.map_err(|it| code_in(&it).unwrap())),
        }
    }
    twin.store.send_plain(if commits { "commit" } else { "rollback" }).await.unwrap();
    answers
}

#[tokio::test]
async fn postgres_alone() {
    compare(&POSTGRES, Options::new(), false).await;
}

#[tokio::test]
async fn postgres_in_two_phases() {
    compare(&POSTGRES, Options::new(), true).await;
}

#[tokio::test]
async fn postgres_in_two_phases_on_reused_connections() {
    compare(&POSTGRES, reusing(), true).await;
}

#[tokio::test]
async fn postgres_as_a_decider() {
    compare(&POSTGRES, decider(), true).await;
}

#[tokio::test]
async fn mariadb_in_two_phases_and_as_a_decider() {
    tokio::join!(compare(&MARIADB, Options::new(), true), compare(&MARIADB, decider(), true));
}
