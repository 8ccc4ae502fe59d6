//! The tables that a store makes for itself. Their definitions are stored formats.

use dtm_core::BoxError;

use super::{Checkout, Spelling, SqlResult};

/// `SERIAL` and `BYTES` in its columns stand for the server's own types.
pub(crate) struct OwnTable {
    pub name: &'static str,
    columns: &'static str,
    /// What each index's name ends in, and its columns.
    indexes: &'static [(&'static str, &'static str)],
}

pub(crate) const MARKERS: OwnTable = OwnTable {
    name: "dtm_markers_v1",
    columns: "id varchar(112) PRIMARY KEY, value varchar(40) NOT NULL",
    indexes: &[],
};

pub(crate) const INBOX: OwnTable = OwnTable {
    name: "dtm_inbox_v1",
    columns: "id char(64) PRIMARY KEY, expires bigint NOT NULL",
    indexes: &[("expires", "expires")],
};

pub(crate) const OUTBOX: OwnTable = OwnTable {
    name: "dtm_outbox_v1",
    columns: "id SERIAL, queue bigint NOT NULL, lane bigint NOT NULL, txn varchar(36) NOT NULL, \
        created bigint NOT NULL, xact bigint, follows bigint, awaits text, \
        held bigint NOT NULL DEFAULT 0, attempts int NOT NULL DEFAULT 0, \
        due bigint NOT NULL DEFAULT 0, error text, body BYTES NOT NULL",
    indexes: &[("order", "queue, held, id"), ("txn", "txn")],
};

pub(crate) const RELAYS: OwnTable = OwnTable {
    name: "dtm_relays_v1",
    columns: "id bigint PRIMARY KEY, service text NOT NULL, store varchar(32) NOT NULL, \
        outbox varchar(32) NOT NULL, holder varchar(32) NOT NULL, expires bigint NOT NULL, mark bigint",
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
        for (index, of) in self.indexes {
            match spelling.has_inline_indexes {
                true => columns += &format!(", INDEX {name}_{index} ({of})"),
                false => after += &format!("; CREATE INDEX {name}_{index} ON {name} ({of})"),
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
