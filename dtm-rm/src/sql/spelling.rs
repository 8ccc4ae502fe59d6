//! How one kind of server spells the statements on the store's own tables.

#[derive(Debug)]
pub(crate) struct Spelling {
    /// Transactions that write take turns.
    pub has_one_writer: bool,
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
    /// Inserts each pair of an id and an expiry, unless that id is there. Its rows are the new ids.
    pub insert_new: fn(&str, &[(&str, String)]) -> String,
    /// Follows an `INSERT`, so that it leaves out a row whose unique values are there already.
    pub unless_there: &'static str,
    /// Follows a `DELETE` or an `UPDATE`, so that it gives the row `changed` if it has changed any.
    pub if_changed: &'static str,
    /// Fails promptly if an open transaction has inserted the given id into the given table, which has
    /// two columns. It may insert that id itself, with a null.
    pub unless_being_inserted: fn(&str, i64) -> String,
    /// Follows a `SELECT`, so that it leaves out the rows that others have locked.
    pub skip_locked: &'static str,
    /// An expression for the server's time, in seconds since 1970.
    pub now: &'static str,
    /// The same in milliseconds.
    pub now_in_ms: &'static str,
    /// The type and the key of a column that numbers rows in the order of their inserts.
    pub serial: &'static str,
    /// What follows the columns of a table that has such a column.
    pub serial_options: &'static str,
    /// The type of a column of bytes.
    pub bytes: &'static str,
    /// What goes before and after hexadecimal digits to make bytes of them.
    pub from_hex: [&'static str; 2],
    /// The digits of the column `body`.
    pub body_as_hex: &'static str,
    /// Indexes are named inside `CREATE TABLE`, which then needs no other right.
    pub has_inline_indexes: bool,
    /// A write that goes through an index may also lock the rows and gaps that it does not change.
    pub locks_gaps: bool,
    /// Follows the making of a table, and takes away the rights that others got by default.
    pub seal: Option<fn(&str) -> String>,
    /// Begins a transaction that reads what is committed, and locks nothing.
    pub begin_reading: &'static str,
    /// Begins one that reads what is committed, and locks some of that for a moment.
    pub begin_looking: &'static str,
    /// Follows a `begin`, so that statistics from when a table was empty do not lead to a full scan.
    pub prefer_indexes: &'static str,
    /// Follows a table's name, so that the statement uses the given index.
    pub through_index: fn(&str) -> String,
}

/// [`Spelling::insert_new`], where the server has `RETURNING`.
pub(crate) fn insert_returning(table: &str, rows: &[(&str, String)]) -> String {
    let rows = Vec::from_iter(rows.iter().map(|(id, expires)| format!("('{id}', {expires})")));
    format!(
        "INSERT INTO {table} VALUES {} ON CONFLICT (id) DO NOTHING RETURNING id",
        rows.join(", ")
    )
}
