//! Telling one server's database from another's.

use std::fmt;

use dtm_core::BoxError;

use super::decider::SPELLING;
use super::server;
use crate::sql::{Checkout, Markers, SqlResult, Store, same_store};

/// Its text form is a stored format.
#[derive(Debug)]
pub(super) struct Identity {
    /// All of the identity of a store that has no marker table.
    pub place: String,
    /// The marker table's id.
    table: Option<String>,
    decider: bool,
}

impl Identity {
    /// Reads it, after making the marker table if the options allow that.
    pub async fn establish(checkout: &mut Checkout, store: &Store) -> Result<Self, BoxError> {
        let Store { name, options, markers, .. } = store;
        let place = server::place(checkout).await?;
        if let Some(markers) = markers {
            return Ok(Self { place, table: Some(markers.identity.clone()), decider: true });
        }
        // A store that is no decider works without the table, so no failure here refuses it.
        let mut table = table_id(checkout).await?;
        if table.is_none() && options.creates_table && !options.read_only {
            match Markers::open(checkout, &SPELLING).await {
                Ok(markers) => table = Some(markers.identity),
                Err(error) => {
                    tracing::warn!(store = %name, %error, "the store cannot keep an id in a table");
                    checkout.send("ROLLBACK".into()).await?;
                }
            }
        }
        Ok(Self { place, table, decider: false })
    }

    /// Fails unless `checkout` reaches this same store.
    pub async fn check(&self, checkout: &mut Checkout) -> Result<(), BoxError> {
        let place = server::place(checkout).await?;
        let table = if self.table.is_some() { table_id(checkout).await? } else { None };
        same_store(&self.to_string(), &Self { place, table, ..*self }.to_string())
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = if self.decider { "markers" } else { "id" };
        f.write_str(&self.place)?;
        self.table.iter().try_for_each(|id| write!(f, ", {word} {id}"))
    }
}

/// `None` also if the user may not read the table.
async fn table_id(checkout: &mut Checkout) -> SqlResult<Option<String>> {
    match Markers::find_identity(checkout, &SPELLING).await {
        Err(error) if error.server().is_some() => Ok(None),
        found => found,
    }
}
