//! The user's sqlx pool, and a small one beside it.

use std::error::Error as StdError;
use std::time::Duration;

use dtm_core::{BoxError, async_trait};
use sqlx::pool::PoolConnection;
use sqlx::{ConnectOptions, Connection as _, Pool};

use super::Pooled;
use super::backend::Backend;
use crate::sql::driver::RESERVED;
use crate::sql::{Age, Connection, Driver, ServerError, SqlResult};

const PROBE: Duration = Duration::from_secs(2);
/// How long a reserved connection to a server is kept unused.
const KEPT: Duration = Duration::from_secs(10);

pub(crate) struct SqlxDriver<DB: Backend> {
    user: Pool<DB>,
    reserve: Pool<DB>,
    /// It keeps no connection. It only opens them, with the user's hooks.
    opener: Pool<DB>,
}

impl<DB: Backend> SqlxDriver<DB> {
    pub fn new(user: Pool<DB>) -> Self {
        // The user's own options carry the hooks that set a role or a search path.
        let options = user.options().clone();
        let patience = options.get_acquire_timeout().min(Duration::from_secs(10));
        let kept = match DB::address(&user.connect_options()) {
            Some(_) => Some(options.get_idle_timeout().unwrap_or(KEPT).min(KEPT)),
            None => options.get_idle_timeout(),
        };
        let options = options
            .idle_timeout(kept)
            .min_connections(0)
            .acquire_timeout(patience.max(Duration::from_secs(2)))
            .test_before_acquire(true);
        let pool_of = |size| {
            options
                .clone()
                .max_connections(size)
                .connect_lazy_with((*user.connect_options()).clone())
        };
        Self { reserve: pool_of(RESERVED), opener: pool_of(1), user }
    }

    /// `pool` is one of the driver's own.
    async fn acquire(&self, pool: &Pool<DB>) -> SqlResult<PoolConnection<DB>> {
        // The user may have rotated the password since.
        let options = self.user.connect_options();
        pool.set_connect_options((*options).clone());
        match pool.acquire().await {
            // The pool keeps quiet about a server that refuses connections, so ask once more.
            Err(timeout @ sqlx::Error::PoolTimedOut) => {
                let direct = tokio::time::timeout(Duration::from_secs(1), options.connect()).await;
                Err(DB::failure(direct.ok().and_then(Result::err).unwrap_or(timeout)))
            }
            acquired => acquired.map_err(DB::failure),
        }
    }

    /// A new connection in the reserve. sqlx does not tell a connection's age, so whichever one it
    /// gives is replaced, unless the reserve was empty.
    async fn renewed(&self) -> SqlResult<PoolConnection<DB>> {
        // This also makes room on a server that is full.
        while let Some(idle) = self.reserve.try_acquire() {
            let _ = idle.close().await;
        }
        let was_empty = self.reserve.size() == 0;
        let mut place = self.acquire(&self.reserve).await?;
        if !was_empty {
            let new = self.acquire(&self.opener).await?.detach();
            let _ = std::mem::replace(&mut *place, new).close().await;
        }
        Ok(place)
    }
}

#[async_trait]
impl<DB: Backend> Driver for SqlxDriver<DB>
where
    Pooled<DB>: Connection,
{
    fn size(&self) -> u32 {
        self.user.options().get_max_connections()
    }

    fn is_closed(&self) -> bool {
        self.user.is_closed()
    }

    fn address(&self) -> Option<String> {
        DB::address(&self.user.connect_options())
    }

    async fn reaches_server_directly(&self) -> SqlResult<bool> {
        let options = self.user.connect_options();
        let answer = tokio::time::timeout(PROBE, DB::reaches_server_directly(&options)).await;
        answer.unwrap_or(Err(sqlx::Error::PoolTimedOut)).map_err(DB::failure)
    }

    async fn pooled(&self) -> Result<Box<dyn Connection>, BoxError> {
        match self.user.acquire().await {
            Ok(connection) => Ok(Box::new(Pooled::new(connection))),
            Err(sqlx::Error::PoolTimedOut) => Err(format!(
                "its pool of {} gave no connection within {:?}; check that the server is up, or \
                 make the pool larger",
                self.size(),
                self.user.options().get_acquire_timeout(),
            )
            .into()),
            Err(error) => Err(error.into()),
        }
    }

    async fn reserved(&self, age: Age) -> SqlResult<Box<dyn Connection>> {
        // A database with no server has no failover.
        let connection = match age {
            Age::New if self.address().is_some() => self.renewed().await?,
            _ => self.acquire(&self.reserve).await?,
        };
        Ok(Box::new(Pooled::new(connection)))
    }

    async fn knock(&self) -> SqlResult<()> {
        let connection = self.user.connect_options().connect().await.map_err(DB::failure)?;
        connection.close().await.map_err(DB::failure)
    }

    fn server_error(&self, error: &(dyn StdError + 'static)) -> Option<ServerError> {
        DB::server_error(error)
    }
}
