//! What the SQL stores share: their options, and the guard on a transaction's connection.

mod holders;
mod lease;
mod markers;
mod pools;
mod starvation;

use std::error::Error as StdError;
use std::time::Duration;

use dtm_core::rm::{Context, Savepoint};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, Name, Xid};
pub(crate) use lease::Lease;
pub(crate) use markers::{Dialect, Markers, Texts};
pub(crate) use pools::Pools;
use sha2::{Digest, Sha256};
use sqlx::error::DatabaseError;

/// How long a rollback may take on the transaction's own connection. After that it is probably
/// behind a statement that was cancelled, and the session is ended from outside.
pub(crate) const ROLLBACK_GRACE: Duration = Duration::from_millis(300);

/// How a SQL store runs its transactions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(crate) isolation: Option<Isolation>,
    pub(crate) read_only: bool,
    pub(crate) decider: bool,
    pub(crate) creates_table: bool,
}

/// A SQL isolation level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// `READ UNCOMMITTED`.
    ReadUncommitted,
    /// `READ COMMITTED`.
    ReadCommitted,
    /// `REPEATABLE READ`.
    RepeatableRead,
    /// `SERIALIZABLE`.
    Serializable,
}

impl Options {
    /// Read and write, at the server's default isolation level.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the isolation level.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.isolation = Some(isolation);
        self
    }

    /// Makes the server refuse writes. The store then never prepares, and needs no setting for it.
    pub fn read_only(mut self) -> Self {
        self.read_only = true;
        self
    }

    /// Makes the store a decider, which needs no prepared transactions. It commits last, with a
    /// row in the table `dtm_markers_v1`, and that commit is the decision.
    ///
    /// A transaction may use one decider, on the node where it began. SQLite is always one, unless
    /// it is read-only. This option is only for `declare_with`.
    pub fn decider(mut self) -> Self {
        self.decider = true;
        self
    }

    /// Lets a decider's `declare` create its marker table, if that is missing.
    ///
    /// A MariaDB or MySQL store that is no decider then has the table too. It keeps an id there, by
    /// which the node tells the database from that of another server.
    pub fn create_marker_table(mut self) -> Self {
        self.creates_table = true;
        self
    }

    /// A store that only reads has nothing to decide.
    pub(crate) fn decides(&self) -> bool {
        self.decider && !self.read_only
    }

    /// The options to begin with, given the store's own, or `None` if `begun` with already.
    pub(crate) fn choose(
        &self,
        store: Name,
        asked: Option<Self>,
        begun: Option<&Self>,
    ) -> Result<Option<Self>, Error> {
        let adds =
            |it: &Self| it.decider && !self.decider || it.creates_table && !self.creates_table;
        if asked.as_ref().is_some_and(adds) {
            return Err(Error::Invalid(format!(
                "one transaction cannot make `{store}` a decider; pass that to `declare_with`"
            )));
        }
        let asked = asked.map(|asked| Self {
            isolation: asked.isolation.or(self.isolation),
            read_only: asked.read_only || self.read_only,
            ..self.clone()
        });
        match (asked, begun) {
            (asked, None) => Ok(Some(asked.unwrap_or_else(|| self.clone()))),
            (Some(asked), Some(begun)) if asked != *begun => Err(Error::Refused(format!(
                "the transaction has already begun in `{store}` with other options; pass them \
                 with its first `conn_with`"
            ))),
            _ => Ok(None),
        }
    }

    /// The options as both servers spell them.
    pub(crate) fn characteristics(&self) -> String {
        let level = match self.isolation {
            None => "",
            Some(Isolation::ReadUncommitted) => "ISOLATION LEVEL READ UNCOMMITTED, ",
            Some(Isolation::ReadCommitted) => "ISOLATION LEVEL READ COMMITTED, ",
            Some(Isolation::RepeatableRead) => "ISOLATION LEVEL REPEATABLE READ, ",
            Some(Isolation::Serializable) => "ISOLATION LEVEL SERIALIZABLE, ",
        };
        format!("{level}READ {}", if self.read_only { "ONLY" } else { "WRITE" })
    }
}

/// Takes a step on the connection, if there is one yet, and keeps count of the depth.
pub(crate) async fn savepoint(
    lease: Option<&mut impl Texts>,
    depth: &mut usize,
    step: Savepoint,
) -> Result<(), BoxError> {
    let (sql, after) = match step {
        Savepoint::Set(at) => (format!("SAVEPOINT dtm_{at}"), at),
        Savepoint::Release(at) => (format!("RELEASE SAVEPOINT dtm_{at}"), at - 1),
        Savepoint::RollBack(at) => {
            (format!("ROLLBACK TO SAVEPOINT dtm_{at}; RELEASE SAVEPOINT dtm_{at}"), at - 1)
        }
    };
    if let Some(lease) = lease {
        lease.texts(sql).await?;
    }
    *depth = after;
    Ok(())
}

/// What follows `BEGIN` on a connection that is first used under savepoints.
pub(crate) fn savepoints(depth: usize) -> String {
    (1..=depth).map(|at| format!("; SAVEPOINT dtm_{at}")).collect()
}

/// Defines a store's `Conn`: a guard that derefs to the driver's connection.
macro_rules! connection_guard {
    ($manager:ty, $connection:ty) => {
        /// A transaction's connection to the store. Pass `&mut *conn` to sqlx as the executor.
        ///
        /// It borrows the transaction, which cannot end until the guard is dropped. `conn.begin()`
        /// makes a savepoint. Never send `COMMIT` or `ROLLBACK` through it.
        #[derive(Debug)]
        pub struct Conn<'t>(dtm_core::rm::Work<'t, $manager>);

        impl std::ops::Deref for Conn<'_> {
            type Target = $connection;

            fn deref(&self) -> &$connection {
                self.0.lease.as_deref().expect("a guard is made only once it has a connection")
            }
        }

        impl std::ops::DerefMut for Conn<'_> {
            fn deref_mut(&mut self) -> &mut $connection {
                self.0.lease.as_deref_mut().expect("a guard is made only once it has a connection")
            }
        }
    };
}
pub(crate) use connection_guard;

/// The name of the server-side lock by which a transaction's session is found from outside.
///
/// A session id would cost a round trip, and may name another session after a restart. Other
/// releases must find the same lock, so this is a stored format.
pub(crate) fn session_key(xid: &Xid) -> u64 {
    let digest = Sha256::digest(xid.to_string());
    u64::from_be_bytes(std::array::from_fn(|index| digest[index])) >> 1
}

/// The server's error in one link of a chain. `#[error(transparent)]` hides the `sqlx::Error`.
pub(crate) fn server_error<'e, E: DatabaseError>(
    error: &'e (dyn StdError + 'static),
) -> Option<&'e E> {
    let outer = error.downcast_ref::<sqlx::Error>().and_then(sqlx::Error::as_database_error);
    let inner = || error.downcast_ref::<Box<dyn DatabaseError>>().map(|boxed| &**boxed);
    outer.or_else(inner).map_or_else(|| error.downcast_ref(), |it| it.try_downcast_ref())
}

/// A reason that keeps the driver's error. Without a word from the server, the connection failed.
pub(crate) fn reason(error: sqlx::Error, kind: Option<AbortKind>) -> AbortReason {
    let answered = error.as_database_error().is_some();
    let otherwise = if answered { AbortKind::Vetoed } else { AbortKind::CommFail };
    AbortReason::new(kind.unwrap_or(otherwise)).with_source(error)
}

/// Bounds a step before a one-phase commit, since the node's timeout no longer applies by then.
pub(crate) async fn in_time<T>(
    cx: &Context,
    step: impl Future<Output = Result<T, AbortReason>>,
) -> Result<T, AbortReason> {
    let Some(left) = cx.time_left() else { return step.await };
    let late = "its deadline passed while an earlier statement was still running";
    let late = |_| AbortReason::new(AbortKind::Timeout).with_source(late);
    tokio::time::timeout(left, step).await.map_err(late)?
}

/// Paces the looks at a session that was told to end.
pub(crate) struct Termination(u32);

impl Termination {
    pub fn new() -> Self {
        Self(0)
    }

    /// Waits before the next look, or gives up after about two seconds.
    pub async fn pause(&mut self) -> Result<(), BoxError> {
        self.0 += 1;
        if self.0 > 50 {
            return Err("its session was told to end, and has not ended yet".into());
        }
        tokio::time::sleep(Duration::from_millis((2 * self.0).min(50).into())).await;
        Ok(())
    }
}

/// Fails unless the server that was reached is the one that was declared.
pub(crate) fn same_store(declared: &str, reached: &str) -> Result<(), BoxError> {
    if declared == reached {
        return Ok(());
    }
    Err(format!("the pool now reaches {reached:?}, not {declared:?}; point it back").into())
}
