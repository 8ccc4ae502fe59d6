//! The user's sqlx pool, and a small one beside it.

use std::error::Error as StdError;
use std::time::Duration;

use dtm_core::{BoxError, async_trait};
use sqlx::{ConnectOptions, Pool};

use super::Pooled;
use super::backend::Backend;
use crate::sql::{Connection, Driver, ServerError, SqlResult};

const RESERVED: u32 = 3;
const PROBE: Duration = Duration::from_secs(2);
/// How long a reserved connection to a server is kept unused.
const KEPT: Duration = Duration::from_secs(10);

pub(crate) struct SqlxDriver<DB: Backend> {
    user: Pool<DB>,
    reserve: Pool<DB>,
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
        let reserve = options
            .idle_timeout(kept)
            .max_connections(RESERVED)
            .min_connections(0)
            .acquire_timeout(patience.max(Duration::from_secs(2)))
            .test_before_acquire(true)
            .connect_lazy_with((*user.connect_options()).clone());
        Self { user, reserve }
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

    async fn reserved(&self) -> SqlResult<Box<dyn Connection>> {
        // The user may have rotated the password since.
        let options = self.user.connect_options();
        self.reserve.set_connect_options((*options).clone());
        match self.reserve.acquire().await {
            Ok(connection) => Ok(Box::new(Pooled::new(connection))),
            // The pool keeps quiet about a server that refuses connections, so ask once more.
            Err(timeout @ sqlx::Error::PoolTimedOut) => {
                let direct = tokio::time::timeout(Duration::from_secs(1), options.connect()).await;
                Err(DB::failure(direct.ok().and_then(Result::err).unwrap_or(timeout)))
            }
            Err(error) => Err(DB::failure(error)),
        }
    }

    fn server_error(&self, error: &(dyn StdError + 'static)) -> Option<ServerError> {
        DB::server_error(error)
    }
}
