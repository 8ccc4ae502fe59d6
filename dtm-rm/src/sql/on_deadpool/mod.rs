//! A deadpool pool as the driver. A [`Wire`] has what differs between the libraries on it.

mod connection;
mod held;
mod pool;
mod pooler;

use std::error::Error as StdError;

pub(crate) use connection::Pooled;
use deadpool::managed::Manager;
pub(crate) use held::Held;
pub(crate) use pool::DeadpoolDriver;

use super::{Row, ServerError, SqlResult};

/// Its first column sets what a pool's hooks may have set. Its second says that no timer can cancel a
/// statement.
pub(crate) const POSTGRES_SETTINGS: &str = "SELECT format('SELECT set_config(''search_path'', %L, \
    false), set_config(''application_name'', %L, false), set_config(''role'', %L, false)', \
    current_setting('search_path'), current_setting('application_name'), current_setting('role')), \
    current_setting('statement_timeout') = '0'";

/// One connection of one library. Dropping it closes it.
pub(crate) trait Wire: Send + Sync + Sized + 'static {
    type Manager: Manager<Error: StdError + Sync + 'static>;

    /// A query like [`POSTGRES_SETTINGS`].
    const SETTINGS: &'static str;

    /// With `is_untimed`, no timer cancels its statements.
    fn new(held: Held<Self::Manager>, is_untimed: bool) -> Self;

    /// `None` if nobody else may get it.
    fn into_held(self) -> Option<Held<Self::Manager>>;

    /// See [`Connection::send`](super::Connection::send).
    fn send(&mut self, sql: String) -> impl Future<Output = SqlResult<Vec<Row>>> + Send;

    /// Sends the start of a transaction, and need not wait for the answer.
    fn start(&mut self, sql: String) -> impl Future<Output = SqlResult<()>> + Send {
        async { self.send(sql).await.map(drop) }
    }

    /// Sends two messages. The second must be harmless if the first fails.
    fn send_both(
        &mut self,
        first: String,
        second: String,
    ) -> impl Future<Output = SqlResult<Vec<Row>>> + Send {
        async {
            self.send(first).await?;
            self.send(second).await
        }
    }

    /// See [`Driver::server_error`](super::Driver::server_error).
    fn server_error(error: &(dyn StdError + 'static)) -> Option<ServerError>;
}
