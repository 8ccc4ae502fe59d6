//! The settings of a consumer's or a worker's attempts.

use std::time::Duration;

use dtm_core::Isolation;
use dtm_core::kit::Backoff;

use super::Failure;
use super::retry::Advice;

pub(crate) const MAX_CONCURRENCY: usize = 1_024;
/// Work that was under way at this many deaths of its process in a row is given up.
pub(crate) const MAX_CRASHES: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_secs(366 * 86_400);

#[derive(Clone, Debug)]
pub(crate) struct Policy {
    pub attempts: u32,
    pub backoff: Backoff,
    pub timeout: Option<Duration>,
    pub isolation: Option<Isolation>,
}

impl Policy {
    /// How long to wait after `failure`, which makes this many. `None` if it is time to give up.
    pub fn pause_after(&self, failures: u32, failure: &Failure) -> Option<Duration> {
        match failure.advice {
            _ if failures >= self.attempts => None,
            Some(Advice::Never) => None,
            Some(Advice::After(pause)) => Some(pause.min(LONGEST_PAUSE)),
            None => Some(jittered(self.backoff.after(failures).min(LONGEST_PAUSE))),
        }
    }
}

/// Up to a quarter longer, so that what failed together does not come back together.
pub(crate) fn jittered(pause: Duration) -> Duration {
    pause.mul_f64(1.0 + fastrand::f64() / 4.0)
}

/// The methods of a type that has the field `policy`, with a sentence on each default.
macro_rules! policy_options {
    (attempts: $attempts:literal, backoff: $backoff:literal, timeout: $timeout:literal) => {
        /// How often one may fail by its own fault before it is given up.
        #[doc = $attempts]
        pub fn attempts(mut self, attempts: u32) -> Self {
            self.policy.attempts = attempts;
            self
        }

        /// The pause after the first failure, which doubles up to `longest`. Each is made up to a
        /// quarter longer, at random.
        #[doc = $backoff]
        pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
            let first = first.max(Duration::from_millis(1));
            self.policy.backoff = dtm_core::kit::Backoff { first, longest: longest.max(first) };
            self
        }

        /// The timeout of each attempt's transaction, which also stops its handler.
        #[doc = $timeout]
        pub fn timeout(mut self, timeout: Duration) -> Self {
            self.policy.timeout = Some(timeout);
            self
        }

        /// The isolation level of each attempt's transaction.
        pub fn isolation(mut self, isolation: dtm_core::Isolation) -> Self {
            self.policy.isolation = Some(isolation);
            self
        }
    };
}
pub(crate) use policy_options;
