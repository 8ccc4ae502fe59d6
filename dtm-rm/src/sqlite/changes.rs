//! Whether the open transaction has changed a file.
//!
//! No statement says so, but one that sets the journal mode shows it and changes nothing. Inside a
//! transaction it is ignored on a file with changes, and refused on any other.

use crate::sql::{Checkout, SqlResult};

/// It is true of a database in memory, and of a connection that has had temporary tables.
pub(super) async fn may_have_changed_any(checkout: &mut Checkout) -> SqlResult<bool> {
    for name in checkout.texts("SELECT name FROM pragma_database_list".into()).await? {
        if name == "temp" || may_have_changed(checkout, &quoted(&name)).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) async fn may_have_changed(checkout: &mut Checkout, schema: &str) -> SqlResult<bool> {
    // A savepoint makes a virtual table, such as a full-text index, write what it has buffered.
    let ask = format!("SAVEPOINT dtm_flush; RELEASE dtm_flush; PRAGMA {schema}.journal_mode");
    let mode = checkout.ask(ask).await?.text(0)?;
    let other = if mode == "wal" { "delete" } else { "wal" };
    match checkout.send(format!("PRAGMA {schema}.journal_mode = {other}")).await {
        // A file that cannot have a WAL, as an immutable one, ignores it too.
        Ok(_) => Ok(mode == "wal" || !can_switch(checkout, schema, &mode).await?),
        Err(error) if error.to_string().contains("within a transaction") => Ok(false),
        Err(error) => Err(error),
    }
}

pub(super) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Whether a file takes another kind of rollback journal, which one with changes does not.
async fn can_switch(checkout: &mut Checkout, schema: &str, mode: &str) -> SqlResult<bool> {
    let other = if mode == "truncate" { "persist" } else { "truncate" };
    let set = |mode| format!("PRAGMA {schema}.journal_mode = {mode}");
    let modes = checkout.texts(format!("{}; {}", set(other), set(mode))).await?;
    Ok(modes.first().is_some_and(|taken| taken == other))
}
