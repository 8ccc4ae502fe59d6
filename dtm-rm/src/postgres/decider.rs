//! PostgreSQL as a decider.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, AbortReason, BoxError, Xid};
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{explain, explain_in, is_refusal};
use super::foreign::SERVERS_WRITTEN;
use super::names;
use super::session::{Progress, Session, for_drivers_rollback};
use super::standbys::{self, DURABLY};
use crate::sql::{Checkout, Decider, Markers, Spelling, SqlError, in_time};

/// The name of no setting, so that reading it fails with these words.
const RENAMED: &str = "a function changed application_name, so dtm could not stop a late commit";

const BEGIN_LAZILY: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = local";

pub(super) const SPELLING: Spelling = Spelling {
    has_one_writer: false,
    table_options: "",
    begin: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on",
    begin_lazily: BEGIN_LAZILY,
    delete_from: |table| format!("DELETE FROM {table}"),
    // A real write, so that the answer waits for the same standbys as the commit that it reads.
    keep: "ON CONFLICT (id) DO UPDATE SET value = dtm_markers_v1.value",
    full_name: |table| {
        format!(
            "SELECT relnamespace::regnamespace || '.' || relname FROM pg_class \
        WHERE oid = to_regclass('{table}') AND relpersistence = 'p'"
        )
    },
    insert_new: crate::sql::insert_returning,
    unless_there: " ON CONFLICT DO NOTHING",
    if_changed: " RETURNING 'changed'",
    unless_being_inserted: |table, id| {
        format!(
            "SET LOCAL lock_timeout = 50; INSERT INTO {table} VALUES ({id}, NULL) ON CONFLICT DO NOTHING"
        )
    },
    skip_locked: " FOR UPDATE SKIP LOCKED",
    now: "extract(epoch FROM statement_timestamp())::int8",
    now_in_ms: "(extract(epoch FROM clock_timestamp()) * 1000)::int8",
    serial: "bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
    serial_options: "",
    bytes: "bytea",
    from_hex: ["decode('", "', 'hex')"],
    body_as_hex: "encode(body, 'hex')",
    has_inline_indexes: false,
    locks_gaps: false,
    seal: Some(|table| {
        format!(
            "DO $$ DECLARE given record; BEGIN FOR given IN SELECT DISTINCT oid::regclass AS name, grantee \
             FROM pg_class, aclexplode(relacl) WHERE grantee <> relowner \
             AND oid IN (to_regclass('{table}'), to_regclass('{table}_id_seq')) LOOP \
             EXECUTE format('REVOKE ALL ON %s FROM %s', given.name, \
             CASE given.grantee WHEN 0 THEN 'PUBLIC' ELSE given.grantee::regrole::text END); \
             END LOOP; END $$"
        )
    }),
    begin_reading: "BEGIN ISOLATION LEVEL READ COMMITTED",
    begin_looking: BEGIN_LAZILY,
    prefer_indexes: "; SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; \
        SET LOCAL enable_sort = off; SET LOCAL jit = off",
    through_index: |_| String::new(),
};

impl Decider for PgDialect {
    const SPELLING: &'static Spelling = &SPELLING;

    /// A decider that is alone needs no marker, since the server can say how a commit ended.
    fn markers_for(&self, cx: &Context) -> Option<&Markers> {
        self.store.markers.as_ref().filter(|_| cx.decides_for_others())
    }

    async fn commit_marked(
        &self,
        mut checkout: Checkout,
        markers: &Markers,
        cx: &Context,
        session: &mut Session,
    ) -> OnePhase {
        let Progress { custody, seen, .. } = &session.progress;
        let mut servers = None;
        if !custody.is_seen()
            || seen.changes_terms
            || session.may_be_busy
            || self.has_foreign_tables()
        {
            match Box::pin(self.require_writable(&mut checkout, cx, session)).await {
                Ok(written) => servers = written,
                Err(reason) => {
                    let _ =
                        Box::pin(self.stop(cx.xid(), Some(checkout), &mut session.progress)).await;
                    return OnePhase::Veto(reason);
                }
            }
        }
        let sql = self.inserts_unasked(&mut session.progress)
            + &self.marked_commit(&checkout, markers, cx.xid(), &session.progress.key);
        let sent = Instant::now();
        let refusal = match checkout.send(sql).await {
            Ok(_) => {
                checkout.forget_transaction();
                if standbys::may_lack(&mut checkout, sent.elapsed()).await {
                    let why = "its commit was slow, and a standby may lack it";
                    return OnePhase::Unknown(why.into());
                }
                checkout.release();
                return OnePhase::Committed;
            }
            Err(error) if error.server().is_some_and(|it| it.message.contains(RENAMED)) => {
                AbortReason::new(AbortKind::Vetoed).with_source(format!(
                    "{RENAMED}; set the name on the pool, or with a statement of its own"
                ))
            }
            Err(error) if is_refusal(&error) && !is_duplicate_marker(&error) => {
                let judged = Box::pin(self.judge_refusal(&mut checkout, cx.xid(), servers, &error));
                judged.await.unwrap_or_else(|| explain_in(session, error))
            }
            Err(error) => return session.in_doubt(explain(error)),
        };
        let _ = Box::pin(self.stop(cx.xid(), Some(checkout), &mut session.progress)).await;
        OnePhase::Veto(refusal)
    }

    async fn shut_out(&self, checkout: &mut Checkout, xid: &Xid) -> Result<(), BoxError> {
        names::end_session(checkout, xid).await?;
        self.standbys.confirm(checkout).await
    }
}

impl PgDialect {
    /// The message that inserts the marker and commits.
    ///
    /// It fails if the transaction has. It also fails if the session cannot be found by its name,
    /// since nothing could then stop it from landing late. The marker is written under the pool's
    /// own role, and deferred triggers run under the application's.
    fn marked_commit(
        &self,
        checkout: &Checkout,
        markers: &Markers,
        xid: &Xid,
        key: &str,
    ) -> String {
        let id = format!(
            "CASE WHEN {} THEN '{xid}' ELSE current_setting('{RENAMED}') END",
            names::is_named(key)
        );
        format!(
            "SELECT set_config('dtm.role', current_setting('role'), true), {DURABLY}, \
             set_config('role', {role}, true); \
             {insert} RETURNING set_config('role', current_setting('dtm.role'), true); COMMIT{begin}",
            role = self.server.role,
            insert = markers.insert_checked(&id),
            begin = for_drivers_rollback(checkout),
        )
    }

    /// Checks a transaction whose terms the application may have changed. It gives on how many other
    /// servers that has written, if there are foreign tables.
    async fn require_writable(
        &self,
        checkout: &mut Checkout,
        cx: &Context,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        let servers = if self.has_foreign_tables() { SERVERS_WRITTEN } else { "NULL" };
        let column = &format!("current_setting('transaction_read_only'), {servers}");
        let checked = in_time(cx, self.check(checkout, cx.xid(), session, column)).await?;
        if checked.asked.bytes(0).is_ok_and(|it| it == b"off") {
            return checked.asked.optional_number(1).map_err(explain);
        }
        Err(AbortReason::new(AbortKind::Vetoed).with_source(
            "it wrote or locked and was then made read-only, so it cannot take the decider's \
             marker; leave it writable",
        ))
    }
}

fn is_duplicate_marker(error: &SqlError) -> bool {
    error.server().is_some_and(|error| error.table.as_deref() == Some("dtm_markers_v1"))
}
