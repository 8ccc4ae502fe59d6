//! Telling whether a pooler stands between a driver and PostgreSQL.

use std::time::Duration;

use super::{Age, Driver, SqlError, SqlResult};

const PATIENCE: Duration = Duration::from_secs(10);
/// Which of two connections asks for its session's id, in turn. No pooler hands sessions out this way.
const PROBES: [usize; 12] = [0, 0, 1, 1, 0, 1, 1, 1, 0, 1, 0, 0];

/// Whether two connections each stay with a session of their own.
pub(crate) async fn keeps_sessions_apart(driver: &dyn Driver) -> SqlResult<bool> {
    let probe = async {
        let mut connections = [driver.reserved(Age::Any).await?, driver.reserved(Age::Any).await?];
        let (mut sessions, mut stays) = ([None, None], true);
        for asker in PROBES {
            let rows = connections[asker].send("SELECT pg_backend_pid()".into()).await?;
            let session = rows.first().map(|row| row.text(0)).transpose()?;
            stays &= *sessions[asker].get_or_insert(session.clone()) == session;
        }
        connections.into_iter().for_each(|connection| connection.close());
        Ok(stays && sessions[0] != sessions[1])
    };
    tokio::time::timeout(PATIENCE, probe).await.map_err(SqlError::unanswered)?
}
