//! Lending a driver's connections, and knowing which transactions hold them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::{Trouble, on_nodes_runtime};
use dtm_core::{AbortKind, AbortReason, Error, Name, TxnRef, Xid};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::checkout::Purpose;
use super::holders::Holders;
use super::neighbours::Neighbours;
use super::starvation::starved;
use super::{Age, Checkout, Connection, Driver, Options, SqlError, SqlResult};

/// A store is idle once no transaction has begun in it for this long.
const IDLE: Duration = Duration::from_secs(5);
/// How long a ping waits for the reserve before it also tries a connection of its own.
const BEFORE_KNOCK: Duration = Duration::from_millis(1_500);

/// The statements that begin a transaction.
pub(crate) enum Begin {
    /// The driver counts it, so that the application's own `begin` makes a savepoint.
    Counted(String),
    /// The driver does not know of it, which saves a message at its end.
    Uncounted(String),
}

pub(crate) struct Pools {
    pub driver: Box<dyn Driver>,
    name: Name,
    holders: Arc<Holders>,
    /// Undoes, on a reserved connection, the settings that would change the store's statements.
    setup: Option<&'static str>,
    last_begun: Mutex<Option<Instant>>,
    /// `None` if the database has no server, so that its connections cost nobody else.
    neighbours: Option<Arc<Neighbours>>,
}

impl Pools {
    pub fn new(
        name: Name,
        driver: Box<dyn Driver>,
        options: &Options,
        setup: Option<&'static str>,
    ) -> Self {
        let holders = Holders::new(driver.size(), options.reuses_connections);
        let neighbours = driver.address().map(Neighbours::on);
        Self {
            driver,
            name,
            holders: Arc::new(holders),
            setup,
            last_begun: Mutex::new(None),
            neighbours,
        }
    }

    /// A connection from the user's pool, on which `begin` has been sent.
    pub async fn begin(&self, txn: &TxnRef, begin: Begin) -> Result<Checkout, Error> {
        *self.last_begun.lock() = Some(Instant::now());
        let spare = if self.driver.is_closed() { None } else { self.holders.take_spare() };
        let (connection, left_pool) = match spare {
            Some(spare) => (spare.connection, spare.left_pool),
            None => {
                let pooled = Box::pin(txn.unless_stopped(self.pooled(txn))).await;
                (pooled.flatten().inspect_err(|_| Trouble::of(txn).note_outage())?, Instant::now())
            }
        };
        let holding = self.holders.hold(txn.id(), left_pool);
        let mut checkout = Checkout::new(connection, Purpose::Transaction(holding));
        let begun = txn.unless_stopped(pin!(checkout.start(begin))).await;
        let begun = begun.and_then(|it| it.map_err(|error| Error::store(self.name, error)));
        begun.inspect_err(|_| Trouble::of(txn).note_outage())?;
        // An abort that came meanwhile may have looked for this session too early.
        txn.check().map(|()| checkout)
    }

    /// A connection from outside the user's pool.
    pub async fn reserved(&self) -> SqlResult<Checkout> {
        self.reserved_for(Purpose::Reserved, Age::Any).await
    }

    /// A reserved connection that may be believed when it says that work is not there.
    pub async fn reserved_anew(&self) -> SqlResult<Checkout> {
        self.reserved_for(Purpose::Reserved, Age::New).await
    }

    /// A reserved connection for the work that goes on even if nobody uses the store. A server may
    /// have thousands of idle stores, so those take turns, and close their connections afterwards.
    pub async fn for_upkeep(&self, age: Age) -> SqlResult<Checkout> {
        let Some(neighbours) = self.neighbours.as_ref().filter(|_| self.is_idle()) else {
            return self.reserved_for(Purpose::Reserved, age).await;
        };
        let place =
            neighbours.visits.clone().acquire_owned().await.map_err(SqlError::unanswered)?;
        self.reserved_for(Purpose::Visit { _place: place }, age).await
    }

    /// A reserved connection for ending the session of `xid`, which then never returns to the pool.
    pub async fn reserved_to_end(&self, xid: &Xid, age: Age) -> SqlResult<Checkout> {
        self.holders.condemn(xid.txn());
        self.reserved_for(Purpose::Reserved, age).await
    }

    /// A round trip to the server, if there is one. It gives the answer to `is_read_only`, unless
    /// something else has shown that the server is up.
    pub async fn ping(&self, is_read_only: &str) -> SqlResult<Option<bool>> {
        let Some(neighbours) = self.neighbours.as_ref().filter(|_| !self.driver.is_closed()) else {
            return Ok(None);
        };
        let ask = async |mut checkout: Checkout| {
            let is_read_only = checkout.ask(is_read_only.into()).await?.flag(0)?;
            // The address may lead to a new primary by now.
            if is_read_only {
                checkout.close()
            } else {
                checkout.release()
            }
            Ok(Some(is_read_only))
        };
        if neighbours.are_many() && self.is_idle() {
            let own = async { ask(self.for_upkeep(Age::Any).await?).await.map(drop) };
            return neighbours.share(own).await.map(|()| None);
        }
        // The reserve may be busy, and sqlx's keeps quiet about a server that refuses connections.
        let answer = tokio::select! {
            answer = async { ask(self.reserved().await?).await } => answer,
            answer = sleep(BEFORE_KNOCK).then(|()| self.driver.knock()) => answer.map(|()| None),
        };
        // A server that is full still serves the connections that it has.
        answer.or_else(|error| self.holders.has_just_ended_well().then_some(None).ok_or(error))
    }

    fn is_idle(&self) -> bool {
        self.last_begun.lock().is_none_or(|at| at.elapsed() > IDLE) && self.holders.is_empty()
    }

    async fn pooled(&self, txn: &TxnRef) -> Result<Box<dyn Connection>, Error> {
        let _asking = self.holders.ask();
        tokio::select! {
            biased;
            connection = on_nodes_runtime(txn, self.driver.pooled()) => connection.map_err(|it| Error::store(self.name, it)),
            () = starved(&self.holders, txn) => Err(self.starve(txn)),
        }
    }

    async fn reserved_for(&self, purpose: Purpose, age: Age) -> SqlResult<Checkout> {
        let mut checkout = Checkout::new(self.driver.reserved(age).await?, purpose);
        if let Some(setup) = self.setup {
            checkout.send(setup.into()).await?;
        }
        Ok(checkout)
    }

    fn starve(&self, txn: &TxnRef) -> Error {
        let why = format!(
            "all {} connections of its pool are held by transactions that wait for a connection \
             themselves; make the pool larger, or use stores in one order and without nesting",
            self.driver.size()
        );
        let reason = AbortReason::new(AbortKind::PartTimeout).with_participant(self.name);
        let reason = reason
            .with_source(why)
            .with_retryable(dtm_core::kit::outer_transactions(txn).is_empty());
        txn.doom(reason.clone());
        reason.into()
    }
}
