//! PostgreSQL as a decider.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, AbortReason, BoxError, Xid};
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{ACCESS_DENIED, code, explain, explain_in};
use super::errors::{is_refusal, is_second_look, or_second_look};
use super::guards::Loan;
use super::names::{self, FoundBy};
use super::session::{self, Progress, Session, for_drivers_rollback};
use super::standbys::{DURABLY, PROMPT, Settings};
use crate::sql::{Checkout, Decider, Markers, Spelling, SqlError, in_time};

pub(super) const SPELLING: Spelling = Spelling {
    table_options: "",
    begin: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on",
    begin_lazily: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = local",
    delete_from: |table| format!("DELETE FROM {table}"),
    // A real write, so that the answer waits for the same standbys as the commit that it reads.
    keep: "ON CONFLICT (id) DO UPDATE SET value = dtm_markers_v1.value",
    full_name: |table| {
        format!(
            "SELECT relnamespace::regnamespace || '.' || relname FROM pg_class \
        WHERE oid = to_regclass('{table}') AND relpersistence = 'p'"
        )
    },
    insert_new: |table, values| {
        format!("INSERT INTO {table} VALUES ({values}) ON CONFLICT (id) DO NOTHING RETURNING 1")
    },
    now: "extract(epoch FROM statement_timestamp())::int8",
};

impl Decider for PgDialect {
    const SPELLING: &'static Spelling = &SPELLING;

    /// A decider that is alone needs no marker, since the server can say how a commit ended.
    fn markers_for(&self, cx: &Context) -> Option<&Markers> {
        self.store.markers.as_ref().filter(|_| cx.decides_for_others())
    }

    async fn end_reading(
        &self,
        mut checkout: Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<(), AbortReason> {
        self.check(&mut checkout, xid, session, "NULL").await?;
        end_checked(checkout).await
    }

    async fn begin_for_marker(
        &self,
        xid: &Xid,
        progress: &mut Progress,
    ) -> Result<Checkout, AbortReason> {
        let mut checkout = self.store.pools.reserved().await.map_err(explain)?;
        let key = names::key_of(xid);
        let begin = self.with_name("BEGIN", &key);
        *progress = Progress::working(*xid, FoundBy::Name(key));
        checkout.send(begin).await.map_err(explain)?;
        Ok(checkout)
    }

    async fn commit_marked(
        &self,
        mut checkout: Checkout,
        markers: &Markers,
        cx: &Context,
        session: &mut Session,
    ) -> OnePhase {
        let guards = &session.progress.guards;
        let mut needs_check =
            guards.loan != Loan::Never || guards.seen.changes_terms || session.may_be_busy;
        let mut is_plain = !needs_check && self.habits.expect_ordinary_decision();
        let (answer, sent) = loop {
            if needs_check {
                checkout = match Box::pin(self.checked_writer(checkout, cx, session)).await {
                    Ok(checkout) => checkout,
                    Err(reason) => return OnePhase::Veto(reason),
                };
            }
            let sql = match is_plain {
                true => self.plain_commit(&mut checkout, markers, cx.xid(), session),
                false => self.marked_commit(&checkout, markers, cx.xid(), session),
            };
            let sent = Instant::now();
            match checkout.send(sql).await {
                Err(error)
                    if is_plain
                        && (self.needs_second_look(&mut checkout, cx.xid(), &error)
                            || is_denied(&error)) =>
                {
                    // This fails if the error was the commit's own, which has ended the transaction.
                    if checkout.send("ROLLBACK TO dtm".into()).await.is_err() {
                        break (Err(error), sent);
                    }
                    self.habits.become_wary();
                    is_plain = false;
                }
                Err(error) if is_second_look(&error) && !needs_check => {
                    // If this fails, so does the check.
                    let _ = checkout.send("ROLLBACK TO dtm".into()).await;
                    needs_check = true;
                }
                answer => break (answer, sent),
            }
        };
        match answer {
            Ok(_) => {
                checkout.forget_transaction();
                if sent.elapsed() >= PROMPT
                    && !Settings::of(&mut checkout).await.is_ok_and(|it| !it.has_standbys)
                {
                    return OnePhase::Unknown(
                        "its commit was slow, and a standby may lack it".into(),
                    );
                }
                checkout.release();
                OnePhase::Committed
            }
            Err(error) if is_refusal(&error) && !is_duplicate_marker(&error) => {
                let _ = Box::pin(self.stop(cx.xid(), Some(checkout), &mut session.progress)).await;
                OnePhase::Veto(explain_in(session, error))
            }
            Err(error) => session.in_doubt(explain(error)),
        }
    }

    async fn shut_out(&self, checkout: &mut Checkout, xid: &Xid) -> Result<(), BoxError> {
        names::end_session(checkout, self.unnamed(), xid).await?;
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
        session: &Session,
    ) -> String {
        format!(
            "SAVEPOINT dtm; SELECT {named}, set_config('dtm.role', current_setting('role'), true), \
             {DURABLY}, set_config('role', {role}, true); RELEASE dtm; \
             {marker} RETURNING set_config('role', current_setting('dtm.role'), true); COMMIT{begin}",
            named = or_second_look(&format!(
                "CASE WHEN {} THEN '' END",
                session.progress.found_by.still_holds()
            )),
            role = self.server.role,
            marker = markers.insert(xid),
            begin = for_drivers_rollback(checkout),
        )
    }

    /// As [`Self::marked_commit`], but cheaper. It fails, under a savepoint, unless the application's
    /// role may write the marker and its commit is durable as it is.
    fn plain_commit(
        &self,
        checkout: &mut Checkout,
        markers: &Markers,
        xid: &Xid,
        session: &Session,
    ) -> String {
        let (id, found_by) = (format!("'{xid}'"), &session.progress.found_by);
        let kept = self.kept().zip(found_by.key());
        let insert = kept
            .and_then(|(kept, key)| kept.call(checkout, xid.txn(), &format!("({id}, '{key}')")))
            .unwrap_or_else(|| checked_insert(markers, &id, &found_by.still_holds()));
        format!("SAVEPOINT dtm; {insert}; COMMIT{}", for_drivers_rollback(checkout))
    }

    /// Checks a transaction whose terms the application may have changed. If it has made that
    /// read-only, the marker gets a transaction of its own.
    async fn checked_writer(
        &self,
        mut checkout: Checkout,
        cx: &Context,
        session: &mut Session,
    ) -> Result<Checkout, AbortReason> {
        let column = "current_setting('transaction_read_only')";
        let refusal = match in_time(cx, self.check(&mut checkout, cx.xid(), session, column)).await
        {
            Ok(checked) if checked.asked.bytes(0).is_ok_and(|it| it == b"off") => {
                return Ok(checkout);
            }
            Ok(checked) if checked.xact.is_none() => {
                end_checked(checkout).await?;
                return self.begin_for_marker(cx.xid(), &mut session.progress).await;
            }
            Ok(_) => AbortReason::new(AbortKind::Vetoed).with_source(
                "it wrote or locked and was then made read-only, so it cannot take the decider's \
                 marker; leave it writable",
            ),
            Err(reason) => reason,
        };
        let _ = self.stop(cx.xid(), Some(checkout), &mut session.progress).await;
        Err(refusal)
    }
}

/// The definition of a [`Kept`](super::kept::Kept) insert, which takes the id and the session's key.
pub(super) fn kept_insert(markers: &Markers) -> String {
    format!("(text, text) AS {}", checked_insert(markers, "$1", &names::is_named("$2")))
}

/// Inserts the marker whose id is the expression `id`, or fails for a second look.
fn checked_insert(markers: &Markers, id: &str, is_named: &str) -> String {
    markers.insert_checked(&or_second_look(&format!(
        "CASE WHEN {is_named} AND current_setting('synchronous_commit') = 'on' THEN {id} END"
    )))
}

fn is_denied(error: &SqlError) -> bool {
    code(error) == Some(ACCESS_DENIED)
}

async fn end_checked(mut checkout: Checkout) -> Result<(), AbortReason> {
    session::commit(&mut checkout).await.map_err(explain)?;
    checkout.release();
    Ok(())
}

fn is_duplicate_marker(error: &SqlError) -> bool {
    error.server().is_some_and(|error| error.table.as_deref() == Some("dtm_markers_v1"))
}
