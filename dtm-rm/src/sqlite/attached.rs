//! Attached files, which may commit apart from the main one and its marker.
//!
//! SQLite commits several files together only if each has a rollback journal. In WAL mode it
//! commits them one by one.

use dtm_core::{AbortKind, AbortReason};

use super::changes;
use crate::sql::{Checkout, SqlResult};

const ROLLBACK_JOURNALS: [&str; 3] = ["delete", "truncate", "persist"];

/// The name of an attached file that the open transaction has changed, and that will commit apart.
pub(super) async fn written_apart(checkout: &mut Checkout) -> SqlResult<Option<String>> {
    let files = "SELECT name FROM pragma_database_list WHERE seq > 1 AND file <> ''";
    for name in checkout.texts(files.into()).await? {
        let schema = changes::quoted(&name);
        let ask = format!("PRAGMA main.journal_mode; PRAGMA {schema}.journal_mode");
        let modes = checkout.texts(ask).await?;
        if modes.iter().all(|mode| ROLLBACK_JOURNALS.contains(&&**mode)) {
            continue;
        }
        if changes::may_have_changed(checkout, &schema).await? {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

pub(super) fn refusal(file: &str) -> AbortReason {
    AbortReason::new(AbortKind::Vetoed).with_source(format!(
        "it wrote to the attached file `{}`, which would commit apart from the decision; move its \
         tables to the main file, or give both files `journal_mode = delete`",
        file.escape_debug()
    ))
}
