//! Connections that belong to one task, and that are closed after any doubt.

use std::time::Duration;

use dtm_core::BoxError;
use sqlx::{PgConnection, PgPool};

/// Longer than any statement here should take, and shorter than a lease.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

/// Every write must be durable, and no statement may wait long for a paused member.
const SETTINGS: &str = "SET lock_timeout = '4s'; SET idle_in_transaction_session_timeout = '3s'; \
    SET default_transaction_isolation = 'read committed'; \
    SELECT set_config('synchronous_commit', 'on', false) \
    WHERE current_setting('synchronous_commit') IN ('off', 'local')";

/// The source of connections. The user's options carry the hooks that set a role or a search path.
#[derive(Clone)]
pub(crate) struct Db(PgPool);

/// One connection, which is made when it is first needed and again after a failure.
pub(crate) struct Line {
    db: Db,
    connection: Option<PgConnection>,
}

impl Db {
    pub fn new(user: PgPool) -> Self {
        Self(user)
    }

    pub fn line(&self) -> Line {
        Line { db: self.clone(), connection: None }
    }

    /// An empty pool like the user's, with its current password. The user's own may be full.
    pub fn pool(&self) -> PgPool {
        let options = self.0.options().clone().min_connections(0).max_connections(1);
        options.acquire_timeout(PATIENCE).connect_lazy_with((*self.0.connect_options()).clone())
    }
}

impl Line {
    /// Takes the connection out. Give it back with [`Self::keep`] only once it is idle.
    pub async fn take(&mut self) -> Result<PgConnection, BoxError> {
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        let mut connection = match self.db.pool().acquire().await {
            Err(sqlx::Error::PoolTimedOut) => {
                return Err("its database does not answer; check that it is up".into());
            }
            connection => connection?.detach(),
        };
        sqlx::raw_sql(SETTINGS).execute(&mut connection).await?;
        Ok(connection)
    }

    pub fn keep(&mut self, connection: PgConnection) {
        self.connection = Some(connection);
    }
}

/// Runs `$work` on the line's connection, within a limit. After an error, the connection is
/// closed, and the work may or may not have happened.
macro_rules! on {
    ($line:expr, |$connection:ident| $work:expr) => {
        $crate::db::on!($line, $crate::db::PATIENCE * 2, |$connection| $work)
    };
    ($line:expr, $limit:expr, |$connection:ident| $work:expr) => {
        tokio::time::timeout($limit, async {
            let line: &mut $crate::db::Line = $line;
            let mut taken = line.take().await?;
            let $connection = &mut taken;
            let value = $work?;
            line.keep(taken);
            Ok::<_, dtm_core::BoxError>(value)
        })
        .await
        .unwrap_or_else(|_| Err("its database gave no answer in time".into()))
    };
}
pub(crate) use on;
