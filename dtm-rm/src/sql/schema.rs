//! The tables that a store makes for itself. Their definitions are stored formats.

use dtm_core::BoxError;

use super::{Checkout, Spelling, SqlResult};

/// `SERIAL` and `BYTES` in its columns stand for the server's own types.
pub(crate) struct OwnTable {
    pub name: &'static str,
    columns: &'static str,
    indexes: &'static [Index],
}

struct Index {
    /// What its name ends in.
    name: &'static str,
    columns: &'static str,
    is_unique: bool,
    /// Where the server can, it leaves out the rows in which this column is null.
    only_with: Option<&'static str>,
}

const fn index(name: &'static str, columns: &'static str) -> Index {
    Index { name, columns, is_unique: false, only_with: None }
}

pub(crate) const MARKERS: OwnTable = OwnTable {
    name: "dtm_markers_v1",
    columns: "id varchar(112) PRIMARY KEY, value varchar(40) NOT NULL",
    indexes: &[],
};

pub(crate) const INBOX: OwnTable = OwnTable {
    name: "dtm_inbox_v1",
    columns: "id char(64) PRIMARY KEY, expires bigint NOT NULL",
    indexes: &[index("expires", "expires")],
};

pub(crate) const RESPONSES: OwnTable = OwnTable {
    name: "dtm_responses_v1",
    columns: "id char(64) PRIMARY KEY, expires bigint NOT NULL, body BYTES",
    indexes: &[index("expires", "expires")],
};

pub(crate) const OUTBOX: OwnTable = OwnTable {
    name: "dtm_outbox_v1",
    columns: "id SERIAL, queue bigint NOT NULL, lane bigint NOT NULL, txn varchar(36) NOT NULL, \
        created bigint NOT NULL, xact bigint, follows bigint, awaits text, \
        held bigint NOT NULL DEFAULT 0, attempts int NOT NULL DEFAULT 0, \
        due bigint NOT NULL DEFAULT 0, error text, body BYTES NOT NULL",
    indexes: &[index("order", "queue, held, id"), index("txn", "txn")],
};

pub(crate) const RELAYS: OwnTable = OwnTable {
    name: "dtm_relays_v1",
    columns: "id bigint PRIMARY KEY, service text NOT NULL, store varchar(32) NOT NULL, \
        outbox varchar(32) NOT NULL, holder varchar(32) NOT NULL, expires bigint NOT NULL, mark bigint",
    indexes: &[],
};

pub(crate) const JOBS: OwnTable = OwnTable {
    name: "dtm_jobs_v1",
    columns: "id SERIAL, queue bigint NOT NULL, state bigint NOT NULL DEFAULT 0, due bigint NOT NULL, \
        lane bigint, turn int NOT NULL, arrival bigint NOT NULL, uniq char(64), \
        claim bigint NOT NULL DEFAULT 0, \
        failures int NOT NULL DEFAULT 0, delays int NOT NULL DEFAULT 0, crashes int NOT NULL DEFAULT 0, \
        txn varchar(36) NOT NULL, created bigint NOT NULL, service text NOT NULL, name text NOT NULL, \
        trace text NOT NULL, awaits text, error text, body BYTES NOT NULL",
    indexes: &[
        index("due", "queue, state, due, id"),
        Index { only_with: Some("lane"), ..index("lane", "lane, turn, arrival, id") },
        Index { only_with: Some("uniq"), is_unique: true, ..index("uniq", "uniq") },
    ],
};

pub(crate) const CLOCKS: OwnTable = OwnTable {
    name: "dtm_clocks_v1",
    columns: "id bigint PRIMARY KEY, seen bigint NOT NULL, ticker bigint",
    indexes: &[],
};

pub(crate) const VERDICTS: OwnTable = OwnTable {
    name: "dtm_verdicts_v1",
    columns: "id bigint PRIMARY KEY, body BYTES",
    indexes: &[],
};

impl OwnTable {
    /// The statements that make it.
    pub fn definition(&self, spelling: &Spelling) -> String {
        let name = self.name;
        let has_serial = self.columns.contains("SERIAL");
        let options = if has_serial { spelling.serial_options } else { spelling.table_options };
        let mut columns =
            self.columns.replace("SERIAL", spelling.serial).replace("BYTES", spelling.bytes);
        let mut after = String::new();
        for Index { name: index, columns: of, is_unique, only_with } in self.indexes {
            let kind = if *is_unique { "UNIQUE INDEX" } else { "INDEX" };
            let only = only_with.map(|it| format!(" WHERE {it} IS NOT NULL")).unwrap_or_default();
            match spelling.has_inline_indexes {
                true => columns += &format!(", {kind} {name}_{index} ({of})"),
                false => after += &format!("; CREATE {kind} {name}_{index} ON {name} ({of}){only}"),
            }
        }
        after.extend(spelling.seal.map(|seal| format!("; {}", seal(name))));
        format!("CREATE TABLE {name} ({columns}){options}{after}")
    }

    /// Its full name, if it is there.
    pub async fn find(
        &self,
        checkout: &mut Checkout,
        spelling: &Spelling,
    ) -> SqlResult<Option<String>> {
        Ok(checkout.texts((spelling.full_name)(self.name)).await?.pop())
    }

    /// Its full name. It is made first if it is missing.
    pub async fn open(
        &self,
        checkout: &mut Checkout,
        spelling: &Spelling,
    ) -> Result<String, BoxError> {
        if let Some(found) = self.find(checkout, spelling).await? {
            return Ok(found);
        }
        let definition = self.definition(spelling);
        // It may fail because another replica has just made it.
        let failure =
            checkout.send(format!("{}; {definition}; COMMIT", spelling.begin)).await.err();
        if failure.is_some() {
            let _ = checkout.send("ROLLBACK".into()).await;
        }
        self.find(checkout, spelling).await?.ok_or_else(|| {
            let why = failure.map(|error| format!(" ({error})")).unwrap_or_default();
            format!(
                "it needs the table {}, durable and transactional, and cannot make that{why}; \
                 run this, and {}: {definition}",
                self.name,
                self.rights()
            )
            .into()
        })
    }

    /// What to do about a user who may not use it.
    pub fn rights(&self) -> String {
        format!("grant the store's user SELECT, INSERT, UPDATE and DELETE on {}", self.name)
    }
}
