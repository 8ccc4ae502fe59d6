//! A node's settings. `NodeBuilder` describes each.

use std::time::Duration;

use crate::Name;
use crate::protocol::Timing;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub name: Option<Name>,
    pub timing: Timing,
    pub default_timeout: Option<Duration>,
    pub guard_timeout: Duration,
    pub recovery_interval: Duration,
    pub shutdown_grace: Duration,
    pub sleep_after: Option<Duration>,
    pub max_transactions: usize,
    pub detects_deadlocks: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: None,
            timing: Timing::default(),
            default_timeout: Some(Duration::from_secs(60)),
            guard_timeout: Duration::from_secs(10),
            recovery_interval: Duration::from_secs(5),
            shutdown_grace: Duration::from_secs(5),
            sleep_after: None,
            max_transactions: 250_000,
            detects_deadlocks: true,
        }
    }
}
