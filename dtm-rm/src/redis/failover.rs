//! Telling an outage, and getting off a server that is no longer the primary.

use dtm_core::BoxError;
use redis::aio::ConnectionManager;
use redis::{RedisError, RedisResult, cmd};

/// Passes `result` on. If it says that another server is needed, the connection is first replaced,
/// so that the next attempt goes to wherever its address leads now.
pub(super) async fn leave_a_replica<T>(
    connection: &ConnectionManager,
    result: RedisResult<T>,
) -> RedisResult<T> {
    if result.as_ref().is_err_and(needs_another_server) {
        reconnect(connection).await;
    }
    result
}

/// The driver connects again only once a command has found the connection closed.
pub(super) async fn reconnect(connection: &ConnectionManager) {
    for command in ["QUIT", "PING"] {
        let _ = cmd(command).exec_async(&mut connection.clone()).await;
    }
}

/// A refusal is an answer too, unless it tells of an outage.
pub(super) async fn ping(connection: &ConnectionManager) -> Result<(), BoxError> {
    let answer = cmd("PING").exec_async(&mut connection.clone()).await;
    answer.or_else(|error| if is_outage(&error) { Err(error.into()) } else { Ok(()) })
}

fn needs_another_server(error: &RedisError) -> bool {
    let answers = error.clone().into_server_errors().unwrap_or_default();
    answers.iter().any(|(_, it)| matches!(it.code(), "READONLY" | "MASTERDOWN"))
}

/// Whether the server would now refuse any transaction, so that this one is not to blame.
pub(super) fn is_outage(error: &RedisError) -> bool {
    let passing = ["BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY"];
    error.code().is_none_or(|code| passing.contains(&code))
}
