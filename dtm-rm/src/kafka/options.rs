//! The options that users give a Kafka store.

use dtm_core::Error;

use super::record::is_topic;
use crate::broker;

const MAX_PREFIX: usize = 150;

/// How a Kafka store publishes, and what it does while the cluster is down. By default it publishes
/// exactly once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(super) common: broker::Options,
    is_at_least_once: bool,
    prefix: String,
}

broker::common_options!();

impl Options {
    /// Publishes with no Kafka transaction and no marks, which is faster and needs fewer rights. A
    /// crash or a timeout may repeat records, and their header `dtm-id` shows that.
    pub fn at_least_once(mut self) -> Self {
        self.is_at_least_once = true;
        self
    }

    /// Puts `prefix` before the topic `dtm_marks_v1` and before each transactional id, for a cluster
    /// that gives rights by prefix. It has up to 150 of the characters that a topic may have.
    pub fn prefix(mut self, prefix: &str) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// The prefix of the marks, if there are to be any.
    pub(super) fn marks(&self) -> Result<Option<String>, Error> {
        if self.prefix.len() > MAX_PREFIX || !is_topic(&format!("{}x", self.prefix)) {
            let why = format!("a prefix has up to {MAX_PREFIX} of A-Za-z0-9._-; change it");
            return Err(Error::Invalid(why));
        }
        Ok((!self.is_at_least_once).then(|| self.prefix.clone()))
    }
}
