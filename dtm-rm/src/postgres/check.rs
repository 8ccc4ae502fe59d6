//! The last question before a transaction is prepared or committed.

use dtm_core::{AbortKind, AbortReason, Xid};

use super::dialect::PgDialect;
use super::errors::explain_in;
use super::guards::Custody;
use super::names;
use super::session::Session;
use crate::sql::{Checkout, Row, SqlResult};

const UNMARK: &str = "set_config('dtm.loan', NULL, false)";
const HAS_CURSOR: &str = "EXISTS (SELECT FROM pg_cursors WHERE name = 'dtm_guard')";
const IS_WRITABLE: &str = "current_setting('transaction_read_only') = 'off'";

/// The answer to [`PgDialect::check`].
pub(super) struct Checked {
    /// The server's id for the transaction, which it has only if it writes or has locked rows.
    pub xact: Option<u64>,
    /// It starts with the columns that were asked for.
    pub asked: Row,
}

impl PgDialect {
    /// Fails unless the transaction is whole. It leaves the session named, takes the guards of a loan
    /// down, and reads `columns`.
    pub(super) async fn check(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
        columns: &str,
    ) -> Result<Checked, AbortReason> {
        let (progress, is_read_only) = (&mut session.progress, session.options.read_only);
        let xact = match progress.outgoing.is_empty() {
            true => "pg_current_xact_id_if_assigned()",
            false => "pg_current_xact_id()",
        };
        let mut sql = format!("SELECT {xact}, current_setting('application_name'), {columns}");
        match progress.custody {
            Custody::Lent(loan) if loan.is_checked => sql += &format!(", {UNMARK}"),
            // If the key has gone, the mark must stay to tell how.
            Custody::Lent(_) => {
                sql += &format!(", CASE WHEN {} THEN {UNMARK} END", names::is_named(&progress.key));
            }
            Custody::Seen | Custody::Ended(_) => progress.custody.require_whole()?,
        }
        let had_cursor = progress.custody.has_cursor();
        for (is_asked, question) in [(had_cursor, HAS_CURSOR), (is_read_only, IS_WRITABLE)] {
            if is_asked {
                sql.extend([", ", question]);
            }
        }
        let ask = async {
            let mut row = checkout.ask(sql).await?;
            let was_made_writable = is_read_only && pop_flag(&mut row)?;
            let has_cursor = had_cursor && pop_flag(&mut row)?;
            let xact = row.optional_number(0)?;
            self.judge_name(checkout, xid, &row.text(1)?, progress).await?;
            if has_cursor && progress.custody.has_cursor() {
                checkout.send("CLOSE dtm_guard".into()).await?;
            }
            row.columns.drain(..2);
            Ok((Checked { xact, asked: row }, was_made_writable))
        };
        let answer = ask.await;
        session.progress.custody.require_whole()?;
        let (checked, was_made_writable) = answer.map_err(|error| explain_in(session, error))?;
        if was_made_writable {
            let why =
                "it is `read_only`, and the application made it writable; begin it without that";
            return Err(AbortReason::new(AbortKind::Vetoed).with_source(why));
        }
        Ok(checked)
    }
}

/// Takes the last column off `row`.
fn pop_flag(row: &mut Row) -> SqlResult<bool> {
    Row { columns: Vec::from_iter(row.columns.pop()) }.flag(0)
}
