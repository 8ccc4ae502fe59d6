//! MariaDB's rows and errors, as Diesel gives them.

use diesel::mysql::{MysqlType, MysqlValue};
use diesel::result::DatabaseErrorInformation;
use diesel::row::{Field, Row as _};
use diesel::sql_types::BigInt;
use diesel::{IntoSql, QueryDsl, QueryResult};
use diesel_async::{AsyncConnectionCore, AsyncMysqlConnection, RunQueryDsl};
use futures::TryStreamExt;

use super::wire::{Kind, Known, ManagerOf};
use crate::sql::text::Syntax;
use crate::sql::{Row, ServerError};

impl Kind for AsyncMysqlConnection {
    type Manager = ManagerOf<Self>;

    const SYNTAX: Syntax = Syntax::MySql;
    // In the SQL mode `ORACLE`, `concat` skips a null and an empty text is one.
    const SETTINGS: &'static str = "SELECT concat('SET ROLE ', \
        if(current_role() IS NULL, 'NONE', concat('`', replace(current_role(), '`', '``'), '`')), \
        if(database() IS NULL, ' ', concat('; USE `', replace(database(), '`', '``'), '`'))), \
        0 LIMIT 1";
    const KNOWN: &'static [Known] = &[
        Known { start: "Deadlock found when trying to get lock", then: "", state: "40001" },
        Known { start: "Record has changed since last read", then: "", state: "HY000" },
        Known { start: "Table '", then: "doesn't exist", state: "42S02" },
        Known { start: "Unknown column '", then: "", state: "42S22" },
        Known { start: "The table '", then: "is full", state: "HY000" },
        Known { start: "The MariaDB server is running with", then: "", state: "HY000" },
        Known { start: "The MySQL server is running with", then: "", state: "HY000" },
        Known { start: "Lock wait timeout", then: "", state: "HY000" },
        Known { start: "Table definition has changed", then: "", state: "HY000" },
    ];

    async fn rows(&mut self, sql: String) -> QueryResult<Vec<Row>> {
        let copy = |row: Self::Row<'_, '_>| {
            let fields = (0..row.field_count()).filter_map(|index| row.get(index));
            Row { columns: fields.map(|field| field.value().map(as_text)).collect() }
        };
        let rows = AsyncConnectionCore::load(self, diesel::sql_query(sql)).await?;
        rows.map_ok(copy).try_collect().await
    }

    /// The client takes the reply to a cancelled statement for that of the next one.
    async fn is_in_step(&mut self) -> bool {
        let echo = uuid::Uuid::new_v4().as_u64_pair().1.cast_signed();
        // The limit outranks the session's `sql_select_limit`.
        let query = diesel::select(echo.into_sql::<BigInt>()).limit(1);
        query.get_results::<i64>(self).await == Ok(vec![echo])
    }

    fn describe(state: String, error: &dyn DatabaseErrorInformation) -> ServerError {
        let number = crate::mysql::number_of(&state, error.message());
        ServerError { state, number, message: error.message().into(), ..ServerError::default() }
    }
}

/// Diesel widens each integer to eight bytes.
fn as_text(value: MysqlValue<'_>) -> Vec<u8> {
    use MysqlType::*;
    match (value.value_type(), value.as_bytes().try_into()) {
        (Tiny | Short | Long | LongLong, Ok(bytes)) => i64::from_le_bytes(bytes).to_string().into(),
        (UnsignedTiny | UnsignedShort | UnsignedLong | UnsignedLongLong, Ok(bytes)) => {
            u64::from_le_bytes(bytes).to_string().into()
        }
        _ => value.as_bytes().into(),
    }
}
