//! Telling one server's database from another's.

use std::fmt;

use dtm_core::BoxError;

use super::decider::SPELLING;
use super::server;
use crate::sql::{Checkout, Markers, SqlResult, Store, same_store};

/// Its text form is a stored format.
#[derive(Debug)]
pub(super) struct Identity {
    place: String,
    /// The marker table's id.
    table: Option<String>,
    /// The store writes to that table.
    decider: bool,
}

impl Identity {
    pub async fn read(checkout: &mut Checkout, store: &Store) -> SqlResult<Self> {
        let table = match &store.markers {
            Some(markers) => Some(markers.identity.clone()),
            None => table_id(checkout).await?,
        };
        Ok(Self { place: server::place(checkout).await?, table, decider: store.markers.is_some() })
    }

    /// Whether this store gave `text`: before it had the table, while it did not write to that, or on
    /// another server with the same data. The log knows a decider only as one.
    pub fn was(&self, text: &str) -> bool {
        let database = self.place.rfind(", database ").map_or("", |at| &self.place[at..]);
        let ends_in = |word, id| text.ends_with(&format!("{database}, {word} {id}"));
        text == self.place
            || self
                .table
                .iter()
                .any(|id| ends_in("id", id) || self.decider && ends_in("markers", id))
    }

    /// Fails unless `checkout` reaches this same store.
    pub async fn check(&self, checkout: &mut Checkout) -> Result<(), BoxError> {
        let place = server::place(checkout).await?;
        let table = if self.table.is_some() { table_id(checkout).await? } else { None };
        let (declared, reached) = (self.to_string(), Self { place, table, ..*self });
        if reached.was(&declared) { Ok(()) } else { same_store(&declared, &reached.to_string()) }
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
