//! One row of a plain query, whose columns all arrive as text.

use std::str::FromStr;

use super::{SqlError, SqlResult};

pub(crate) struct Row {
    /// `None` is SQL's `NULL`.
    pub columns: Vec<Option<Vec<u8>>>,
}

impl Row {
    pub fn bytes(&self, column: usize) -> SqlResult<&[u8]> {
        self.nullable(column)?.ok_or_else(|| unexpected(column))
    }

    pub fn text(&self, column: usize) -> SqlResult<String> {
        self.optional(column)?.ok_or_else(|| unexpected(column))
    }

    /// The text, unless it is `NULL`.
    pub fn optional(&self, column: usize) -> SqlResult<Option<String>> {
        Ok(self.nullable(column)?.map(|bytes| String::from_utf8_lossy(bytes).into_owned()))
    }

    pub fn number<T: FromStr>(&self, column: usize) -> SqlResult<T> {
        self.optional_number(column)?.ok_or_else(|| unexpected(column))
    }

    pub fn optional_number<T: FromStr>(&self, column: usize) -> SqlResult<Option<T>> {
        let parse = |bytes| str::from_utf8(bytes).ok()?.parse().ok();
        self.nullable(column)?.map(|it| parse(it).ok_or_else(|| unexpected(column))).transpose()
    }

    pub fn flag(&self, column: usize) -> SqlResult<bool> {
        match self.bytes(column)? {
            b"t" | b"1" => Ok(true),
            b"f" | b"0" => Ok(false),
            _ => Err(unexpected(column)),
        }
    }

    fn nullable(&self, column: usize) -> SqlResult<Option<&[u8]>> {
        self.columns.get(column).map(Option::as_deref).ok_or_else(|| unexpected(column))
    }
}

fn unexpected(column: usize) -> SqlError {
    SqlError::unanswered(format!(
        "column {column} of the server's answer is not what was asked for"
    ))
}
