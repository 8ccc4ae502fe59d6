//! What a commit in one phase must know of its server, in case its reply is lost.
//!
//! That is costly to read, so one reading serves many commits. During a failover a pool can have
//! connections to two servers, and a reading serves only commits on the server that gave it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::history::History;
use super::standbys::HAS_STANDBYS;
use crate::sql::{Row, SqlResult};

/// How long a reading serves other sessions. Before PostgreSQL 15, the crash mark comes from a file.
const FRESH: Duration = Duration::from_millis(250);

/// What a server said of itself through one session.
pub(super) struct Reading {
    at: Instant,
    pub process: Process,
    /// One from before a crash only leaves a doubt.
    pub crash_mark: Arc<str>,
    /// It only chooses the check. A slow commit asks again.
    pub has_standbys: bool,
}

/// The server's process for one session.
#[derive(Clone, Copy)]
pub(super) struct Process {
    pub pid: u32,
    /// See [`History::started`].
    pub server_started: f64,
}

/// The store's latest reading, from any of its sessions.
#[derive(Default)]
pub(super) struct LastReading(Mutex<Option<Arc<Reading>>>);

impl Reading {
    /// What [`Self::read`] takes.
    pub fn columns(History { started, pid, crash_mark, .. }: &History) -> String {
        format!("{started}, {pid}, {crash_mark}, {HAS_STANDBYS}")
    }

    pub fn read(row: &Row, first: usize) -> SqlResult<Self> {
        Ok(Self {
            at: Instant::now(),
            process: Process { server_started: row.number(first)?, pid: row.number(first + 1)? },
            crash_mark: row.text(first + 2)?.into(),
            has_standbys: row.flag(first + 3)?,
        })
    }

    /// Whether it is from the server whose [`History::started`] is `started`.
    pub fn is_from(&self, started: f64) -> bool {
        self.process.server_started == started
    }
}

impl LastReading {
    pub fn if_fresh(&self) -> Option<Arc<Reading>> {
        self.0.lock().clone().filter(|reading| reading.at.elapsed() < FRESH)
    }

    pub fn replace(&self, reading: Arc<Reading>) {
        *self.0.lock() = Some(reading);
    }
}
