//! The options that users give a Kafka store.

use dtm_core::Error;
use rdkafka::ClientContext;

use super::record::is_topic;
use super::settings::UserContext;
use crate::broker;

const MAX_PREFIX: usize = 150;

/// How a Kafka store publishes, and what it does while the cluster is down. By default it publishes
/// exactly once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(super) common: broker::Options,
    pub(super) context: UserContext,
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

    /// Gives every client of the store your own context, for a login that needs tokens, such as MSK's
    /// IAM. It also gets their logs, errors and statistics.
    ///
    /// rdkafka's admin client cannot log in that way. So the store then makes no topic for its marks, and
    /// reads no topic's settings.
    pub fn context(mut self, context: impl ClientContext + 'static) -> Self {
        self.context = UserContext::new(context);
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
