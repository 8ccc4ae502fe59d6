//! Writing a transaction's messages. They go behind the last check, so that they can never commit by
//! themselves, and in one message with the commit, so that they cost no round trip.

use super::dialect::PgDialect;
use super::session::Progress;

/// The highest id of a transaction that has ended. Any with a higher one was still running when this
/// one began to commit. An older snapshot would not prove that.
pub(super) const FOLLOWS: &str = "CASE WHEN current_setting('transaction_isolation') = 'read committed' \
    THEN pg_snapshot_xmax(pg_current_snapshot())::text::int8 - 1 END";

impl PgDialect {
    /// The statements that write the messages, if any, under whichever role the session has now.
    pub(super) fn inserts(&self, progress: &mut Progress, place: &str) -> String {
        let statements = progress.outgoing.drain(..).flat_map(|insert| insert.statements(place));
        statements.flat_map(|statement| [statement, "; ".into()]).collect()
    }

    /// The same where nothing has been asked of the session.
    pub(super) fn inserts_unasked(&self, progress: &mut Progress) -> String {
        let place = format!("pg_current_xact_id()::text::int8, {FOLLOWS}");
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
