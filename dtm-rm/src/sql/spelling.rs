//! How one kind of server spells the statements on the store's own tables.

#[derive(Debug)]
pub(crate) struct Spelling {
    /// What follows the columns in `CREATE TABLE`.
    pub table_options: &'static str,
    /// Begins a transaction whose commit is durable.
    pub begin: &'static str,
    /// Begins a transaction whose commit a crash may undo, and that waits for no standby.
    pub begin_lazily: &'static str,
    /// Starts a statement that deletes from the given table, and locks only the rows that it names.
    pub delete_from: fn(&str) -> String,
    /// Follows the `INSERT` of a marker, so that it leaves a row that is there as it is.
    pub keep: &'static str,
    /// A query for a table's full name, quoted, since a transaction may change its search path.
    pub full_name: fn(&str) -> String,
    /// Inserts values into a table unless their `id` is there. Its last row is 1 if it did.
    pub insert_new: fn(&str, &str) -> String,
    /// An expression for the server's time, in seconds since 1970.
    pub now: &'static str,
}
