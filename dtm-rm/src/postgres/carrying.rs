//! Writing a transaction's messages. They go behind the last check, so that they can never commit by
//! themselves, and in one message with the commit, so that they cost no round trip.

use super::dialect::PgDialect;
use super::session::Progress;
use crate::sql::overlap::REACH;

/// At any other level the snapshot is an old one, which does not show what has committed since.
const IF_FRESH: &str = "CASE WHEN current_setting('transaction_isolation') = 'read committed' THEN";

/// The text of a snapshot that is taken now, or else null.
pub(super) fn snapshot() -> String {
    format!("{IF_FRESH} pg_current_snapshot()::text END")
}

impl PgDialect {
    /// The statements that write the messages, if any, under whichever role the session has now.
    pub(super) fn inserts(&self, progress: &mut Progress, place: &str) -> String {
        let statements = progress.outgoing.drain(..).flat_map(|insert| insert.statements(place));
        statements.flat_map(|statement| [statement, "; ".into()]).collect()
    }

    /// The same where nothing has been asked of the session.
    pub(super) fn inserts_unasked(&self, progress: &mut Progress) -> String {
        // It takes every id below the snapshot's highest to have ended, which is cheap and safe.
        let (xact, xmax) = (
            "pg_current_xact_id()::text::int8",
            "pg_snapshot_xmax(pg_current_snapshot())::text::int8",
        );
        let ended =
            format!("greatest(0, least({}, {xmax} - {xact} + {REACH}))::int", 2 * REACH + 1);
        let place = format!("{xact}, {IF_FRESH} ~((-1)::int8 << {ended}) END");
        self.under_usual_role(self.inserts(progress, &place))
    }

    /// Has `statements` run under the pool's own role, and goes back to the application's.
    pub(super) fn under_usual_role(&self, statements: String) -> String {
        if statements.is_empty() {
            return statements;
        }
        format!(
            "SELECT set_config('dtm.role', current_setting('role'), true), set_config('role', {}, true); \
             {statements}SELECT set_config('role', current_setting('dtm.role'), true); ",
            self.server.role
        )
    }
}
