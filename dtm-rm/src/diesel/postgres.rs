//! PostgreSQL's rows and errors, as Diesel gives them.

use diesel::QueryResult;
use diesel::pg::PgValue;
use diesel::result::{DatabaseErrorInformation, Error};
use diesel::row::{Field, Row as _};
use diesel_async::{AsyncConnectionCore, AsyncPgConnection};
use futures::TryStreamExt;

use super::wire::{Kind, Known, ManagerOf};
use crate::sql::on_deadpool::POSTGRES_SETTINGS;
use crate::sql::text::Syntax;
use crate::sql::{Row, ServerError};

impl Kind for AsyncPgConnection {
    type Manager = ManagerOf<Self>;

    const SYNTAX: Syntax = Syntax::Postgres;
    const SETTINGS: &'static str = POSTGRES_SETTINGS;
    const KNOWN: &'static [Known] = &[
        Known { start: "could not serialize access", then: "", state: "40001" },
        Known { start: "deadlock detected", then: "", state: "40P01" },
        Known { start: "relation \"", then: "does not exist", state: "42P01" },
        Known { start: "column ", then: "does not exist", state: "42703" },
        Known { start: "permission denied for ", then: "", state: "42501" },
        Known { start: "cannot execute ", then: "read-only transaction", state: "25006" },
        Known { start: "canceling statement due to lock", then: "", state: "55P03" },
        Known { start: "canceling statement due to statement", then: "", state: "57014" },
        Known { start: "cached plan must not change", then: "", state: "0A000" },
        Known { start: "could not extend file", then: "", state: "53100" },
        Known { start: "terminating connection due to", then: "", state: "57P01" },
    ];

    async fn rows(&mut self, sql: String) -> QueryResult<Vec<Row>> {
        let rows: Vec<_> = self.load(diesel::sql_query(sql)).await?.try_collect().await?;
        let copy = |row: Self::Row<'_, '_>| {
            let fields = (0..row.field_count()).filter_map(|index| row.get(index));
            let columns = fields.map(|field| field.value().map(as_text).transpose());
            Ok(Row { columns: columns.collect::<QueryResult<_>>()? })
        };
        rows.into_iter().map(copy).collect()
    }

    fn describe(state: String, error: &dyn DatabaseErrorInformation) -> ServerError {
        ServerError {
            // Diesel hides the severity. These are the errors that end a session.
            is_fatal: state.starts_with("57P") || matches!(&*state, "25P03" | "25P04"),
            state,
            message: error.message().into(),
            table: error.table_name().map(Into::into),
            ..ServerError::default()
        }
    }
}

/// For the types that the dialect asks for. Those that are text already stay as they are.
fn as_text(value: PgValue<'_>) -> QueryResult<Vec<u8>> {
    const BOOL: u32 = 16;
    const NAME: u32 = 19;
    const INT8: u32 = 20;
    const INT4: u32 = 23;
    const TEXT: u32 = 25;
    const OID: u32 = 26;
    const FLOAT8: u32 = 701;
    const VARCHAR: u32 = 1043;
    const CHAR: u32 = 1042;
    const VOID: u32 = 2278;
    const LSN: u32 = 3220;
    const XID8: u32 = 5069;

    let (oid, bytes) = (value.get_oid().get(), value.as_bytes());
    let text = match oid {
        NAME | TEXT | CHAR | VARCHAR | VOID => return Ok(bytes.into()),
        BOOL => Some(if bytes == [0] { "f" } else { "t" }.into()),
        INT4 => bytes.try_into().ok().map(|it| i32::from_be_bytes(it).to_string()),
        OID => bytes.try_into().ok().map(|it| u32::from_be_bytes(it).to_string()),
        INT8 => bytes.try_into().ok().map(|it| i64::from_be_bytes(it).to_string()),
        LSN | XID8 => bytes.try_into().ok().map(|it| u64::from_be_bytes(it).to_string()),
        FLOAT8 => bytes.try_into().ok().map(|it| f64::from_be_bytes(it).to_string()),
        _ => None,
    };
    let unknown = || Error::DeserializationError(format!("cannot read the type {oid}").into());
    text.map(String::into_bytes).ok_or_else(unknown)
}
