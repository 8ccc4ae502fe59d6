//! Holding a row back until the other SQL stores of its transaction have committed too.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, FullText, Name, TxnId, Xid};
use tokio::time::timeout;

use super::Registry;

/// How long a store may take to say what it has prepared.
const ASKING: Duration = Duration::from_secs(1);

/// The transactions that are still prepared in some stores. A row is seen only after the decision, so
/// one that is not among these has committed there.
pub(crate) struct Prepared(HashMap<Name, Result<HashSet<TxnId>, String>>);

impl Prepared {
    pub async fn ask(node: &NodeRef, stores: BTreeSet<Name>) -> Self {
        let ask = async |store: Name| {
            let carrier = Registry::carrier(node, store).ok_or("it is not declared here")?;
            let ids =
                timeout(ASKING, carrier.prepared()).await.map_err(|_| "it does not answer")??;
            let xids = ids.iter().filter_map(|id| id.parse::<Xid>().ok());
            Ok::<_, BoxError>(
                xids.filter(|xid| xid.participant() == store).map(|xid| xid.txn()).collect(),
            )
        };
        let mut prepared = HashMap::new();
        for store in stores {
            prepared.insert(store, ask(store).await.map_err(|error| error.full_text()));
        }
        Self(prepared)
    }

    /// Why a row of `txn` must wait for one of the stores `awaits`, which have been asked.
    pub fn obstacle(&self, txn: TxnId, awaits: &[Name]) -> Option<String> {
        awaits.iter().find_map(|store| match &self.0[store] {
            Ok(txns) if !txns.contains(&txn) => None,
            Ok(_) => Some(format!("its transaction has not committed in `{store}` yet")),
            Err(why) => Some(format!("`{store}` cannot say whether it has committed: {why}")),
        })
    }
}

/// The value of the column `awaits`.
pub(crate) fn awaits_as_sql(stores: &[Name]) -> String {
    match Vec::from_iter(stores.iter().map(Name::as_str)).join(" ") {
        none if none.is_empty() => "NULL".into(),
        names => format!("'{names}'"),
    }
}
