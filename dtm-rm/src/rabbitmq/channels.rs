//! One connection, and its idle channels.
//!
//! The broker closes a channel at any refusal. So each use has one to itself, and gives it back only
//! after it has gone well.

use std::sync::Arc;

use dtm_core::BoxError;
use lapin::options::ConfirmSelectOptions;
use lapin::{Channel, Connection};
use parking_lot::Mutex;

use super::Connector;

pub(super) struct Channels {
    connector: Connector,
    connection: Mutex<Option<Arc<Connection>>>,
    /// Held while connecting.
    connecting: tokio::sync::Mutex<()>,
    idle: Mutex<Vec<Channel>>,
}

impl Channels {
    pub fn new(connector: Connector) -> Self {
        let (connection, connecting, idle) = Default::default();
        Self { connector, connection, connecting, idle }
    }

    /// The broker confirms each publish on it.
    pub async fn take(&self) -> Result<Channel, BoxError> {
        let connection = self.connection().await?;
        self.require_unblocked()?;
        let open = |channel: &Channel| channel.status().connected();
        if let Some(channel) = std::iter::from_fn(|| self.idle.lock().pop()).find(open) {
            return Ok(channel);
        }
        let channel = connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await?;
        Ok(channel)
    }

    pub fn give_back(&self, channel: Channel) {
        self.idle.lock().push(channel);
    }

    pub fn require_unblocked(&self) -> Result<(), BoxError> {
        let is_blocked = |it: &Arc<Connection>| it.status().connected() && it.status().blocked();
        match self.connection.lock().as_ref().is_some_and(is_blocked) {
            true => {
                Err("it takes no messages while it is short of memory or disk; see its alarms"
                    .into())
            }
            false => Ok(()),
        }
    }

    /// Gives up on the connection, which may lead nowhere any more. One that the broker has blocked
    /// is kept, since the broker would block the next as well.
    pub fn abandon(&self) {
        self.connection.lock().take_if(|connection| !connection.status().blocked());
        self.idle.lock().clear();
    }

    pub fn is_connected(&self) -> bool {
        self.connection.lock().as_ref().is_some_and(|it| it.status().connected())
    }

    /// The most bytes that a message's properties may take on this connection.
    pub fn frame_max(&self) -> Option<usize> {
        Some(self.connection.lock().as_ref()?.configuration().frame_max() as usize)
            .filter(|it| *it > 0)
    }

    pub fn virtual_host(&self) -> Option<String> {
        Some(self.connection.lock().as_ref()?.status().vhost().to_string())
    }

    async fn connection(&self) -> Result<Arc<Connection>, BoxError> {
        let live = || self.connection.lock().clone().filter(|it| it.status().connected());
        if let Some(connection) = live() {
            return Ok(connection);
        }
        let _alone = self.connecting.lock().await;
        if let Some(connection) = live() {
            return Ok(connection);
        }
        let connection = Arc::new(self.connector.connect().await?);
        self.idle.lock().clear();
        Ok(self.connection.lock().insert(connection).clone())
    }
}
