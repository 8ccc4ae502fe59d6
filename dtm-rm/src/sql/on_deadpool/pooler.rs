//! Telling whether a pooler stands between a driver and PostgreSQL.

use crate::sql::{Connection, SqlResult};

/// Which of two connections asks for its session's id, in turn. No pooler hands sessions out this way.
const PROBES: [usize; 12] = [0, 0, 1, 1, 0, 1, 1, 1, 0, 1, 0, 0];

/// Whether the two connections each stay with a session of their own.
pub(super) async fn keep_sessions_apart(connections: [&mut dyn Connection; 2]) -> SqlResult<bool> {
    let mut sessions = [None, None];
    for asker in PROBES {
        let rows = connections[asker].send("SELECT pg_backend_pid()".into()).await?;
        let session = rows.first().map(|row| row.text(0)).transpose()?;
        if *sessions[asker].get_or_insert(session.clone()) != session {
            return Ok(false);
        }
    }
    Ok(sessions[0] != sessions[1])
}
