//! Attached files, which may commit apart from the main one and its marker.
//!
//! SQLite commits several files together only if each has a rollback journal. In WAL mode it
//! commits them one by one.

use dtm_core::{AbortKind, AbortReason};

use crate::sql::{Checkout, SqlResult};

const ROLLBACK_JOURNALS: [&str; 3] = ["delete", "truncate", "persist"];

/// The name of an attached file that the open transaction has changed, and that will commit apart.
pub(super) async fn written_apart(checkout: &mut Checkout) -> SqlResult<Option<String>> {
    let files = "SELECT name FROM pragma_database_list WHERE seq > 1 AND file <> ''";
    for name in checkout.texts(files.into()).await? {
        let schema = format!("\"{}\"", name.replace('"', "\"\""));
        let ask = format!("PRAGMA main.journal_mode; PRAGMA {schema}.journal_mode");
        let modes = checkout.texts(ask).await?;
        if modes.iter().all(|mode| ROLLBACK_JOURNALS.contains(&&**mode)) {
            continue;
        }
        // No statement says whether a file has changed, but this one shows it and changes nothing.
        // Inside a transaction it is ignored on a file with changes, and refused on any other.
        let mode = modes.last().map_or("wal", String::as_str);
        let other = if mode == "wal" { "delete" } else { "wal" };
        match checkout.send(format!("PRAGMA {schema}.journal_mode = {other}")).await {
            // A file that cannot have a WAL, as an immutable one, ignores it too.
            Ok(_) if mode != "wal" && can_switch(checkout, &schema, mode).await? => {}
            Ok(_) => return Ok(Some(name)),
            Err(error) if error.to_string().contains("within a transaction") => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

/// Whether a file takes another kind of rollback journal, which one with changes does not.
async fn can_switch(checkout: &mut Checkout, schema: &str, mode: &str) -> SqlResult<bool> {
    let other = if mode == "truncate" { "persist" } else { "truncate" };
    let set = |mode| format!("PRAGMA {schema}.journal_mode = {mode}");
    let modes = checkout.texts(format!("{}; {}", set(other), set(mode))).await?;
    Ok(modes.first().is_some_and(|taken| taken == other))
}

pub(super) fn refusal(file: &str) -> AbortReason {
    AbortReason::new(AbortKind::Vetoed).with_source(format!(
        "it wrote to the attached file `{}`, which would commit apart from the decision; move its \
         tables to the main file, or give both files `journal_mode = delete`",
        file.escape_debug()
    ))
}
