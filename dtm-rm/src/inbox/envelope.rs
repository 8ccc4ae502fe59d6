//! A message in the same terms for every broker.

use std::fmt;

/// A message as [`Consumer::key`](super::Consumer::key) sees it, whatever its broker.
#[derive(Clone)]
#[non_exhaustive]
pub struct Envelope<'m> {
    /// Its topic, its subject, or its routing key.
    pub route: &'m str,
    /// Its Kafka key.
    pub key: Option<&'m [u8]>,
    /// Its headers. Of RabbitMQ's, only texts.
    pub headers: Vec<(&'m str, &'m [u8])>,
    /// Its body. A tombstone's is empty.
    pub body: &'m [u8],
}

impl<'m> Envelope<'m> {
    /// The first header of this name.
    pub fn header(&self, name: &str) -> Option<&'m [u8]> {
        self.headers.iter().find(|(own, _)| *own == name).map(|(_, value)| *value)
    }
}

impl fmt::Debug for Envelope<'_> {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Envelope").field("route", &self.route).finish_non_exhaustive()
    }
}
