//! Reaching dtm's own tables without declaring a store, which would make them and start relays.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use dtm_core::kit::{Lazy, NodeRef};
use dtm_core::{BoxError, Name, Node, OutboxAdmin};

use super::repairs::Repairs;
use crate::sql::schema::{CLOCKS, INBOX, JOBS, MARKERS, OUTBOX, RELAYS, RESPONSES};
use crate::sql::schema::{OwnTable, VERDICTS};
use crate::sql::{Decider, Driver, Manager, Options, Pools, Row, Spelling};

const ALL: [&OwnTable; 8] =
    [&MARKERS, &OUTBOX, &RELAYS, &INBOX, &JOBS, &CLOCKS, &RESPONSES, &VERDICTS];

/// dtm's own tables in one database. Each SQL store's `own_tables` gives it. It creates nothing.
#[derive(Clone)]
pub struct OwnTables {
    /// What errors call the database.
    pub(crate) name: Name,
    pub(crate) spelling: &'static Spelling,
    pools: Arc<Pools>,
}

/// A public store's field, which tells its dialect.
type Field<S, D> = fn(&S) -> &Lazy<Manager<D>>;

/// It is set on a node that relays nothing.
#[derive(Default)]
struct NoRelays(OnceLock<()>);

impl OwnTables {
    /// The names of those that are not there, or that the user cannot see.
    pub async fn missing(&self) -> Result<Vec<&'static str>, BoxError> {
        let mut missing = Vec::new();
        for table in ALL {
            missing.extend(self.find(table).await?.is_none().then_some(table.name));
        }
        Ok(missing)
    }

    /// The handle for the queues of all services there. With no tables, it has none.
    pub fn outbox(&self) -> OutboxAdmin {
        OutboxAdmin::of(Arc::new(Repairs::Database(self.clone())))
    }

    /// The handle for the jobs of all services there. With no table, it has none.
    #[cfg(feature = "jobs")]
    pub fn jobs(&self) -> dtm_core::JobAdmin {
        dtm_core::JobAdmin::of(Arc::new(crate::jobs::Repairs::Database(self.clone())))
    }

    pub(crate) fn new<S, D: Decider>(_: Field<S, D>, driver: Box<dyn Driver>) -> Self {
        let name = Name::new("database").expect("it is a valid name");
        let pools = Pools::new(name, driver, &Options::new(), D::SETUP).into();
        Self { name, spelling: D::SPELLING, pools }
    }

    pub(crate) fn schema<S, D: Decider>(_: Field<S, D>) -> BTreeMap<&'static str, String> {
        ALL.map(|table| (table.name, table.definition(D::SPELLING))).into()
    }

    /// Its full name, if it is there.
    pub(crate) async fn find(&self, table: &OwnTable) -> Result<Option<String>, BoxError> {
        let mut checkout = self.pools.reserved().await?;
        let found = table.find(&mut checkout, self.spelling).await?;
        checkout.release();
        Ok(found)
    }

    pub(crate) async fn send(&self, sql: String) -> Result<Vec<Row>, BoxError> {
        let mut checkout = self.pools.reserved().await?;
        let rows = checkout.send(sql).await?;
        checkout.release();
        Ok(rows)
    }
}

impl fmt::Debug for OwnTables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnTables").finish_non_exhaustive()
    }
}

/// Keeps the stores that are declared on `node` from now on from making or relaying an outbox. It is
/// for the `dtm` command, whose nodes only finish a log, and lack the service's options.
pub fn relay_nothing(node: &Node) {
    let _ = NodeRef::of(node).local::<NoRelays>().0.set(());
}

pub(super) fn relays_nothing(node: &NodeRef) -> bool {
    node.local::<NoRelays>().0.get().is_some()
}
