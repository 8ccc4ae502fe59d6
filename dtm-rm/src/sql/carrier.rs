//! A store as the outbox, the inbox and jobs see it, whatever its server and its driver.

use std::error::Error as StdError;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::{Lazy, could_decide};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, Name, TxnRef, async_trait};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::schema::OwnTable;
use super::{
    Age, Checkout, Decider, Manager, Row, Running, ServerError, Session, Spelling, Use, decider,
};

/// The relays' connection is replaced after this long, since the pool may have moved to another server.
const LONGEST_KEPT: Duration = Duration::from_secs(30);
/// An `INSERT` takes no more rows once it is this long.
const STATEMENT_BYTES: usize = 512 << 10;

/// A SQL store that may be written, and so can take messages into its own commit.
#[async_trait]
pub(crate) trait Carrier: Send + Sync {
    fn name(&self) -> Name;

    fn spelling(&self) -> &'static Spelling;

    /// False while a store that was declared lazily has not been reached.
    fn is_declared(&self) -> bool;

    /// Whether it ever prepares.
    fn can_prepare(&self) -> bool;

    /// What `txn`, which has joined it, has done there. It asks the server only if `is_worth_asking`.
    async fn standing(&self, txn: &TxnRef, is_worth_asking: bool) -> Result<Standing, BoxError>;

    /// Makes it a store that `txn` writes to, and adds `insert` to that work. False if it can neither
    /// prepare nor decide.
    async fn carry(&self, txn: &TxnRef, insert: Option<Insert>) -> Result<bool, BoxError>;

    /// Runs a statement of the store's own in `txn`. True if [`Spelling::if_changed`] says so.
    async fn execute(&self, txn: &TxnRef, sql: String) -> Result<bool, Error>;

    /// Whether `error` is its driver's, and comes from the state of the server.
    fn sees_outage_in(&self, error: &(dyn StdError + 'static)) -> bool;

    /// The full name of `table`, which is made if it is missing.
    async fn open(&self, table: &'static OwnTable) -> Result<String, BoxError>;

    /// Sends whole transactions from outside the pool.
    async fn send(&self, access: Access, sql: String) -> Result<Vec<Row>, BoxError>;

    /// The ids of the work that is prepared in it.
    async fn prepared(&self) -> Result<Vec<String>, BoxError>;

    /// Fails unless what has been read from it would outlast a failover. It may commit `write`.
    async fn confirm_reading(&self, write: &str) -> Result<(), BoxError>;

    /// Closes the connection that it keeps.
    async fn rest(&self);
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Written,
    /// It has not written, as far as is known.
    Read,
    /// It never got a connection.
    Unused,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
    /// A read that is slow or rare, and so does not go on the connection that is kept.
    Visit,
}

/// Rows for one of the store's own tables.
pub(crate) struct Insert {
    /// The statement up to its values.
    pub head: Arc<str>,
    pub rows: Vec<String>,
    /// The rows lack their last two columns, which are the outbox's `xact` and `follows`.
    pub is_placed: bool,
}

pub(crate) struct Carrying<D> {
    store: Lazy<Manager<D>>,
    kept: Mutex<Option<Kept>>,
}

struct Kept {
    checkout: Checkout,
    since: Instant,
}

impl Insert {
    /// `place` has the values of the last two columns.
    pub fn statements(&self, place: &str) -> Vec<String> {
        let place = if self.is_placed { format!(", {place}") } else { String::new() };
        let mut statements = Vec::<String>::new();
        for row in &self.rows {
            match statements.last_mut().filter(|last| last.len() + row.len() < STATEMENT_BYTES) {
                Some(last) => last.extend([", (", row, &place, ")"]),
                None => statements.push(format!("{} ({row}{place})", self.head)),
            }
        }
        statements
    }

    /// Sends it on the session's connection.
    pub async fn send<P>(
        self,
        session: &mut Session<P>,
        kind: fn(&ServerError) -> Option<AbortKind>,
    ) -> Result<(), AbortReason> {
        let checkout = session.checkout.as_mut().ok_or(AbortKind::CommFail)?;
        for statement in self.statements("NULL, NULL") {
            checkout.send(statement).await.map_err(|error| error.into_reason(kind))?;
        }
        Ok(())
    }
}

impl<D: Decider> Carrying<D> {
    pub fn new(store: Lazy<Manager<D>>) -> Arc<Self> {
        Arc::new(Self { store, kept: Mutex::default() })
    }

    /// Runs `talk` on the connection that is kept. After a failure that is closed.
    async fn on_kept<T>(
        &self,
        talk: impl AsyncFnOnce(&D, &mut Checkout) -> Result<T, BoxError>,
    ) -> Result<T, BoxError> {
        let (dialect, mut place) = (self.store.wait().await?.dialect(), self.kept.lock().await);
        if let Some(old) = place.take_if(|kept| kept.since.elapsed() > LONGEST_KEPT) {
            old.checkout.close();
        }
        let mut kept = match place.take() {
            Some(kept) => kept,
            None => {
                Kept { checkout: dialect.store().pools.reserved().await?, since: Instant::now() }
            }
        };
        let answer = self.in_time(talk(dialect, &mut kept.checkout)).await?;
        *place = Some(kept);
        Ok(answer)
    }

    async fn in_time<T>(
        &self,
        talk: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, BoxError> {
        let limit = self.store.node().call_timeout();
        timeout(limit, talk).await.map_err(|_| format!("it gave no answer within {limit:?}"))?
    }
}

#[async_trait]
impl<D: Decider> Carrier for Carrying<D> {
    fn name(&self) -> Name {
        self.store.name()
    }

    fn spelling(&self) -> &'static Spelling {
        D::SPELLING
    }

    fn is_declared(&self) -> bool {
        self.store.now().is_some()
    }

    fn can_prepare(&self) -> bool {
        self.store.now().is_some_and(|it| it.dialect().store().can_prepare)
    }

    async fn standing(&self, txn: &TxnRef, is_worth_asking: bool) -> Result<Standing, BoxError> {
        let declared = self.store.get(txn).await?;
        let mut work = Manager::join(declared, txn).await?;
        if is_worth_asking {
            let asked = decider::has_written(declared.dialect(), &mut work).await;
            asked.map_err(|reason| reason.with_participant(self.name()))?;
        }
        Ok(match &work.checkout {
            None => Standing::Unused,
            Some(_) if work.is_writer => Standing::Written,
            Some(_) => Standing::Read,
        })
    }

    async fn carry(&self, txn: &TxnRef, insert: Option<Insert>) -> Result<bool, BoxError> {
        let unreached = |error: Error| match error {
            Error::Aborted(reason) => reason,
            other => AbortReason::new(AbortKind::CommFail).with_source(other),
        };
        let declared = self.store.get(txn).await.map_err(unreached)?;
        let mut work = Manager::join(declared, txn).await?;
        declared.begin_once(&mut work, Use::Statement).await.map_err(unreached)?;
        if !declared.dialect().can_prepare(&work) && !could_decide(&work) {
            return Ok(false);
        }
        declared.admit_write(&mut work)?;
        let Some(insert) = insert else { return Ok(true) };
        let carried = declared.dialect().carry(insert, &mut work).await;
        carried.map_err(|reason| reason.with_participant(self.name()))?;
        Ok(true)
    }

    async fn execute(&self, txn: &TxnRef, sql: String) -> Result<bool, Error> {
        let declared = Manager::reach(&self.store, txn).await?;
        let (sql, is_proof) =
            (declared.dialect().with_own_rights(sql), |it: &String| it == "changed");
        Ok(Running::execute_own(declared, txn, sql, is_proof).await?.iter().any(is_proof))
    }

    fn sees_outage_in(&self, error: &(dyn StdError + 'static)) -> bool {
        let said =
            self.store.now().and_then(|it| it.dialect().store().pools.driver.server_error(error));
        said.is_some_and(|said| said.is_fatal || D::is_outage(&said))
    }

    async fn open(&self, table: &'static OwnTable) -> Result<String, BoxError> {
        let dialect = self.store.wait().await?.dialect();
        let open = async {
            let mut checkout = dialect.store().pools.for_upkeep(Age::Any).await?;
            let name = table.open(&mut checkout, D::SPELLING).await?;
            checkout.release();
            Ok(name)
        };
        self.in_time(dialect.in_turn(None, open)).await
    }

    async fn send(&self, access: Access, sql: String) -> Result<Vec<Row>, BoxError> {
        let dialect = self.store.wait().await?.dialect();
        if access == Access::Visit {
            let mut checkout = dialect.store().pools.for_upkeep(Age::Any).await?;
            let rows = self.in_time(async { Ok(checkout.send(sql).await?) }).await?;
            checkout.release();
            return Ok(rows);
        }
        let talk = self.on_kept(async |_, checkout| Ok(checkout.send(sql).await?));
        if access == Access::Write { dialect.in_turn(None, talk).await } else { talk.await }
    }

    async fn prepared(&self) -> Result<Vec<String>, BoxError> {
        self.on_kept(async |dialect, checkout| dialect.prepared(checkout).await).await
    }

    async fn confirm_reading(&self, write: &str) -> Result<(), BoxError> {
        self.on_kept(async |dialect, checkout| dialect.confirm_reading(checkout, write).await).await
    }

    async fn rest(&self) {
        self.kept.lock().await.take().into_iter().for_each(|kept| kept.checkout.close());
    }
}
