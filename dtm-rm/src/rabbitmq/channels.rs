//! The store's one connection, and its idle channels.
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
    idle: Mutex<Vec<(Mode, Channel)>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    /// The broker confirms each publish.
    Confirming,
    /// A publish counts only with a commit, which never comes.
    Probing,
}

impl Channels {
    pub fn new(connector: Connector) -> Self {
        let (connection, connecting, idle) = Default::default();
        Self { connector, connection, connecting, idle }
    }

    pub async fn take(&self, mode: Mode) -> Result<Channel, BoxError> {
        let connection = self.connection().await?;
        if connection.status().blocked() {
            return Err(
                "it takes no messages while it is short of memory or disk; see its alarms".into()
            );
        }
        if let Some(channel) = self.take_idle(mode) {
            return Ok(channel);
        }
        let channel = connection.create_channel().await?;
        match mode {
            Mode::Confirming => channel.confirm_select(ConfirmSelectOptions::default()).await?,
            Mode::Probing => channel.tx_select().await?,
        }
        Ok(channel)
    }

    pub fn give_back(&self, mode: Mode, channel: Channel) {
        self.idle.lock().push((mode, channel));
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

    fn take_idle(&self, mode: Mode) -> Option<Channel> {
        let mut idle = self.idle.lock();
        idle.retain(|(_, channel)| channel.status().connected());
        let position = idle.iter().position(|(own, _)| *own == mode)?;
        Some(idle.swap_remove(position).1)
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
