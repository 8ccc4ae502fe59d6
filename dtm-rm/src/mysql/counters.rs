//! What a session has run where the store could not see, by the server's count of each kind of statement.
//!
//! The counts include the statements of procedures, functions and triggers.

use std::collections::BTreeMap;

use crate::sql::{Checkout, SqlResult};

/// These neither change a table nor end the transaction. Nor does `SHOW`, or preparing a statement.
const READING: [&str; 23] = [
    "admin_commands",
    "call_procedure",
    "change_db",
    "checksum",
    "compound_sql",
    "dealloc_sql",
    "do",
    "empty_query",
    "execute_immediate",
    "execute_sql",
    "explain_other",
    "get_diagnostics",
    "help",
    "kill",
    "prepare_sql",
    "release_savepoint",
    "resignal",
    "rollback_to_savepoint",
    "savepoint",
    "select",
    "set_option",
    "set_role",
    "signal",
];

/// These change rows, and commit nothing.
const WRITING: [&str; 11] = [
    "create_temporary_table",
    "delete",
    "delete_multi",
    "drop_temporary_table",
    "insert",
    "insert_select",
    "load",
    "replace",
    "replace_select",
    "update",
    "update_multi",
];

/// By the counter's name. Those that stand at zero are left out.
pub(super) struct Counters(BTreeMap<String, String>);

/// What a session has run between two readings.
#[derive(Default)]
pub(super) struct Ran {
    pub may_have_written: bool,
    pub may_have_committed: bool,
    pub has_rolled_back: bool,
}

impl Counters {
    pub async fn read(checkout: &mut Checkout) -> SqlResult<Self> {
        let sql = "SHOW SESSION STATUS WHERE variable_name LIKE 'Com%' AND value <> '0'";
        let rows = checkout.send(sql.into()).await?;
        let counters = rows.iter().map(|row| Ok((row.text(0)?, row.text(1)?)));
        counters.collect::<SqlResult<_>>().map(Self)
    }

    pub fn since(&self, earlier: &Self) -> Ran {
        // `sql_select_limit` may have cut a list short, or `FLUSH STATUS` have started it again.
        let is_whole = earlier.0.contains_key("Compression")
            && earlier.0.keys().all(|name| self.0.contains_key(name));
        let mut ran =
            Ran { may_have_written: !is_whole, may_have_committed: !is_whole, ..Ran::default() };
        let changed = self.0.iter().filter(|(name, count)| earlier.0.get(*name) != Some(count));
        for kind in changed.filter_map(|(name, _)| name.strip_prefix("Com_")) {
            match kind {
                "rollback" => ran.has_rolled_back = true,
                "begin" | "commit" | "lock_tables" => ran.may_have_committed = true,
                _ if kind.starts_with("show_") || kind.starts_with("stmt_") => {}
                _ if READING.contains(&kind) => {}
                _ if WRITING.contains(&kind) => ran.may_have_written = true,
                _ => (ran.may_have_written, ran.may_have_committed) = (true, true),
            }
        }
        ran
    }
}
