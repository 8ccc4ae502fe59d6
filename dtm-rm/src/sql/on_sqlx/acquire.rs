//! A store as sqlx's `Acquire`, whose connections and transactions borrow nothing.
//!
//! An errand keeps the session's guard while its connection is away. Only a pooled connection can be
//! owned by a `Transaction`, and that goes to its pool when it is dropped. So for `begin` the connection
//! changes places with that of a *sleeve*, a pool of one, which changes them back.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::kit::{Errand, doom_innermost, work_beside};
use dtm_core::{AbortKind, AbortReason, Error, TxnRef};
use futures::channel::oneshot;
use futures::stream::{StreamExt, once};
use parking_lot::Mutex;
use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{AssertSqlSafe, Executor, Pool, Transaction, raw_sql};
use sqlx_core::pool::MaybePoolConnection;

use super::Pooled;
use super::backend::Backend;
use super::executor::sqlx_error;
use super::tell::Tell;
use crate::sql::{Checkout, Decider, Manager, Target};

/// How long a sleeve keeps its connection unused.
const KEPT: Duration = Duration::from_secs(10);
const HALF_UNDONE: &str = "a store's `begin` was rolled back, and a job, a message or another store was \
    used while it was open; use `#[transactional(nested)]` or `TxnRef::savepoint`, which undo those too";
const AWAY: &str = "only its end gives the connection back";

pub(crate) enum Acquired<DB: Backend> {
    Pooled(PoolConnection<DB>),
    Lent(Loan),
}

pub(crate) struct Loan {
    away: Option<(Checkout, oneshot::Sender<Checkout>)>,
    /// Once this is dropped, the commit and the savepoints wait for the connection to come back.
    errand: Option<Errand<Result<(), Error>>>,
}

/// Those of one store.
pub(crate) struct Sleeves<DB: Backend>(Mutex<Vec<Sleeve<DB>>>);

struct Sleeve<DB: Backend> {
    pool: Pool<DB>,
    loan: Pocket,
}

/// It has the loan whose connection the sleeve has.
type Pocket = Arc<Mutex<Option<Loan>>>;

/// Aborts a transaction whose connection has not come back.
struct Missed<'t>(Option<&'t TxnRef>);

impl<D: Decider, DB: Backend> Target<D, Pool<DB>>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    pub async fn acquire(self) -> sqlx::Result<Acquired<DB>> {
        match self.txn().map_err(sqlx_error)? {
            Some(txn) => self.lend(&txn, None).await.map(Acquired::Lent).map_err(sqlx_error),
            None => self.pool.acquire().await.map(Acquired::Pooled),
        }
    }

    pub async fn begin(self, sleeves: Arc<Sleeves<DB>>) -> sqlx::Result<Transaction<'static, DB>> {
        let Some(txn) = self.txn().map_err(sqlx_error)? else { return self.pool.begin().await };
        let (pool, fate) = (self.pool.clone(), Arc::<OnceLock<Tell>>::default());
        let mut loan = self.lend(&txn, Some(fate.clone())).await.map_err(sqlx_error)?;
        // sqlx rolls the whole transaction back if its `begin` is cancelled.
        let begin = tokio::spawn(async move {
            let tell = Tell::prepare(loan.checkout(), DB::UNDOES_SETTINGS).await;
            let tell = tell.map_err(|error| sqlx::Error::Configuration(error.into()))?;
            let connection = MaybePoolConnection::PoolConnection(sleeves.wrap(loan, &pool).await?);
            let mut begun = Transaction::begin(connection, None).await?;
            if let Some(sql) = tell.inside() {
                (&mut *begun).execute(raw_sql(AssertSqlSafe(sql))).await?;
            }
            let _ = fate.set(tell);
            Ok(begun)
        });
        begin.await.map_err(|_| sqlx::Error::WorkerCrashed)?
    }

    /// `fate` is set once the loan has become a savepoint that the application may roll back.
    async fn lend(self, txn: &TxnRef, fate: Option<Arc<OnceLock<Tell>>>) -> Result<Loan, Error> {
        let (give, given) = oneshot::channel();
        let mut errand = self.errand(txn, |target, txn, sending| {
            once(async move {
                let mut work = Manager::lend(&target.declared, &txn).await?;
                let ((back, returned), mut missed) = (oneshot::channel(), Missed(Some(&txn)));
                let beside = || work_beside(&txn, target.declared.name());
                let (before, away) = (beside(), work.checkout.take().map(|it| (it, back)));
                sending.begin();
                drop(give.send(Loan { away, errand: None }));
                let Ok(checkout) = returned.await else { return Ok(()) };
                let after = beside();
                let checkout = work.checkout.insert(checkout);
                if let Some(tell) = fate.as_deref().and_then(OnceLock::get)
                    && (after.is_none() || after != before)
                    && !txn.unless_stopped(tell.was_kept(checkout)).await?
                {
                    doom_innermost(
                        &txn,
                        AbortReason::new(AbortKind::Vetoed).with_source(HALF_UNDONE),
                    );
                }
                missed.0 = None;
                Ok(())
            })
        });
        let mut loan = tokio::select! {
            biased;
            Some(Err(error)) = errand.next() => return Err(error),
            Ok(loan) = given => loan,
            else => return Err(Error::Ended(txn.id())),
        };
        loan.errand = Some(errand);
        Ok(loan)
    }
}

impl<DB: Backend> Sleeves<DB> {
    async fn wrap(&self, mut loan: Loan, like: &Pool<DB>) -> sqlx::Result<PoolConnection<DB>> {
        let (mut connection, place) = match self.take_free() {
            Some(free) => free,
            None => {
                let sleeve = Sleeve::new(like);
                let taken = (sleeve.pool.acquire().await?, sleeve.loan.clone());
                self.0.lock().push(sleeve);
                taken
            }
        };
        std::mem::swap(&mut *connection, loan.connection::<DB>());
        loan.errand = None;
        *place.lock() = Some(loan);
        Ok(connection)
    }

    fn take_free(&self) -> Option<(PoolConnection<DB>, Pocket)> {
        let mut all = self.0.lock();
        all.retain(|sleeve| sleeve.pool.size() > 0);
        all.iter().find_map(|sleeve| Some((sleeve.pool.try_acquire()?, sleeve.loan.clone())))
    }
}

impl<DB: Backend> Sleeve<DB> {
    fn new(like: &Pool<DB>) -> Self {
        let loan = Pocket::default();
        let place = loan.clone();
        let options = PoolOptions::<DB>::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(KEPT)
            .acquire_timeout(like.options().get_acquire_timeout())
            .after_release(move |connection, _| {
                let ended = place.lock().take();
                ended
                    .into_iter()
                    .for_each(|mut it| std::mem::swap(connection, it.connection::<DB>()));
                Box::pin(async { Ok(true) })
            });
        Self { pool: options.connect_lazy_with((*like.connect_options()).clone()), loan }
    }
}

impl<DB: Backend> Default for Sleeves<DB> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl Loan {
    fn checkout(&mut self) -> &mut Checkout {
        &mut self.away.as_mut().expect(AWAY).0
    }

    fn connection<DB: Backend>(&mut self) -> &mut DB::Connection {
        Pooled::<DB>::inside_mut(self.checkout().for_application())
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        // The errand must still be waiting when it is dropped, or nothing would wait for it.
        self.errand = None;
        self.away.take().into_iter().for_each(|(checkout, back)| drop(back.send(checkout)));
    }
}

impl Drop for Missed<'_> {
    fn drop(&mut self) {
        let why = "a connection that was acquired from a store has not come back";
        self.0.inspect(|txn| txn.doom(AbortReason::new(AbortKind::SegFail).with_source(why)));
    }
}

impl<DB: Backend> Deref for Acquired<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        match self {
            Self::Pooled(connection) => connection,
            Self::Lent(loan) => Pooled::<DB>::inside(&*loan.away.as_ref().expect(AWAY).0),
        }
    }
}

impl<DB: Backend> DerefMut for Acquired<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        match self {
            Self::Pooled(connection) => connection,
            Self::Lent(loan) => loan.connection::<DB>(),
        }
    }
}
