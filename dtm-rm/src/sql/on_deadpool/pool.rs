//! The user's deadpool pool, and a small one beside it.

use std::error::Error as StdError;
use std::time::Duration;

use deadpool::managed::{Manager as _, Object, Pool, PoolError, WeakPool};
use dtm_core::{BoxError, async_trait};
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};

use super::held::Reserve;
use super::pooler::keep_sessions_apart;
use super::{Held, Pooled, Wire};
use crate::sql::driver::RESERVED;
use crate::sql::{Age, Connection, Driver, ServerError, SqlError, SqlResult};

const PATIENCE: Duration = Duration::from_secs(10);
/// How long a reserved connection is kept unused.
const KEPT: Duration = Duration::from_secs(10);

pub(crate) struct DeadpoolDriver<W: Wire> {
    user: Pool<W::Manager>,
    reserve: Pool<Reserve<W::Manager>>,
    /// Those of a connection from the user's pool, whose hooks have run on it.
    settings: OnceCell<Settings>,
}

/// The answer to [`Wire::SETTINGS`].
struct Settings {
    statement: String,
    is_untimed: bool,
}

impl<W: Wire> DeadpoolDriver<W> {
    pub fn new(user: Pool<W::Manager>) -> Self {
        let reserve = Pool::builder(Reserve(user.clone())).max_size(RESERVED as usize).build();
        let reserve = reserve.expect("a pool with no timeouts needs nothing more");
        tokio::spawn(Self::close_unused(reserve.weak()));
        Self { user, reserve, settings: OnceCell::new() }
    }

    async fn close_unused(reserve: WeakPool<Reserve<W::Manager>>) {
        loop {
            sleep(KEPT / 2).await;
            let Some(reserve) = reserve.upgrade() else { return };
            reserve.retain(|_, metrics| metrics.last_used() < KEPT);
        }
    }

    /// Closes the connection that it reads them from, so that an idle store keeps none.
    async fn users_settings(&self) -> SqlResult<Settings> {
        let object = self.user.get().await.map_err(Self::failure)?;
        Self::settings_of(&mut W::new(Held::of_user(object), false)).await
    }

    async fn settings_of(wire: &mut W) -> SqlResult<Settings> {
        let row = wire.send(W::SETTINGS.into()).await?.pop();
        let row = row.ok_or_else(|| SqlError::unanswered("the server gave no row"))?;
        Ok(Settings { statement: row.text(0)?, is_untimed: row.flag(1)? })
    }

    async fn reserved_wire(&self, age: Age) -> SqlResult<W> {
        let wanted = self.settings.get_or_try_init(|| self.users_settings()).await?;
        loop {
            let object = self.reserve.get().await.map_err(Self::failure)?;
            let is_new = Object::metrics(&object).recycled.is_none();
            let mut wire = W::new(Held::of_reserve(object), false);
            if age == Age::New && !is_new {
                continue;
            }
            match Self::settings_of(&mut wire).await {
                Ok(found) if found.statement == wanted.statement => return Ok(wire),
                Ok(_) => return wire.send(wanted.statement.clone()).await.map(|_| wire),
                Err(error) if is_new => return Err(error),
                Err(_) => {}
            }
        }
    }

    fn failure(error: PoolError<impl StdError + Send + Sync + 'static>) -> SqlError {
        let why = match error {
            PoolError::Backend(error) => {
                // The libraries say only "db error", or "error connecting to server".
                let first: &(dyn StdError + 'static) = &error;
                let causes = Vec::from_iter(dtm_core::kit::causes(first));
                let server = causes.iter().find_map(|cause| W::server_error(*cause));
                let why = causes.last().map(ToString::to_string).unwrap_or_default();
                return SqlError::new(format!("cannot connect: {why}"), server);
            }
            PoolError::Timeout(_) => {
                "its pool gave no connection in time; check that the server is up, or make the pool larger".into()
            }
            other => other.to_string(),
        };
        SqlError::unanswered(why)
    }
}

#[async_trait]
impl<W: Wire> Driver for DeadpoolDriver<W> {
    fn size(&self) -> u32 {
        self.user.status().max_size.try_into().unwrap_or(u32::MAX)
    }

    fn is_closed(&self) -> bool {
        self.user.is_closed()
    }

    /// The pool does not show its server, so each counts as having one of its own.
    fn address(&self) -> Option<String> {
        Some(format!("the server of the pool {:p}", self.user.manager()))
    }

    async fn reaches_server_directly(&self) -> SqlResult<bool> {
        let probe = async {
            let mut first = Pooled::new(self.reserved_wire(Age::Any).await?);
            let mut second = Pooled::new(self.reserved_wire(Age::Any).await?);
            keep_sessions_apart([&mut first, &mut second]).await
        };
        timeout(PATIENCE, probe).await.map_err(SqlError::unanswered)?
    }

    async fn pooled(&self) -> Result<Box<dyn Connection>, BoxError> {
        let held = Held::of_user(self.user.get().await.map_err(Self::failure)?);
        let is_untimed = self.settings.get().is_some_and(|settings| settings.is_untimed);
        Ok(Box::new(Pooled::new(W::new(held, is_untimed))))
    }

    async fn reserved(&self, age: Age) -> SqlResult<Box<dyn Connection>> {
        let late = "no connection came within 10 s; check that the server is up, and that the pool is not full at the start";
        let wire = timeout(PATIENCE, self.reserved_wire(age)).await;
        Ok(Box::new(Pooled::new(wire.map_err(|_| SqlError::unanswered(late))??)))
    }

    async fn knock(&self) -> SqlResult<()> {
        let made = self.user.manager().create().await;
        made.map(drop).map_err(|error| Self::failure(PoolError::Backend(error)))
    }

    fn server_error(&self, error: &(dyn StdError + 'static)) -> Option<ServerError> {
        W::server_error(error)
    }
}
