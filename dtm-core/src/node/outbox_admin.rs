//! Seeing, retrying and dropping the messages that a broker refuses.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;

use crate::manager::OutboxRepairs;
use crate::{Admin, BoxError, Error, MessageContent, MessageId, Name};
use crate::{OutboxQueue, RefusedMessage};

/// How long a database may take to answer.
const PATIENCE: Duration = Duration::from_secs(30);

/// An operator's handle on outboxes. [`Admin::outbox`] gives the one for a node's own queues, which
/// records each change as a [`Repair`](crate::Repair).
///
/// Each method asks the databases, and fails if one gives no answer within 30 s.
///
/// ```
/// # async fn run(node: dtm_core::Node) -> anyhow::Result<()> {
/// let outbox = node.admin().operator("night shift").outbox();
/// for message in outbox.refused(10).await? {
///     println!("{} holds up {}: {}", message.id, message.behind, message.reason);
///     outbox.retry(message.id).await?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct OutboxAdmin {
    tables: Vec<Arc<dyn OutboxRepairs>>,
    auditor: Option<Admin>,
}

impl OutboxAdmin {
    /// The most queues, and the most refused messages, that are listed.
    pub const MAX_LISTED: usize = 1_000;

    /// A handle on one table, with no node. Nothing records its changes.
    pub fn of(table: Arc<dyn OutboxRepairs>) -> Self {
        Self { tables: vec![table], auditor: None }
    }

    /// The queues, the one with the oldest message first.
    pub async fn queues(&self) -> Result<Vec<OutboxQueue>, Error> {
        let mut all = try_join_all(self.tables.iter().map(|it| ask(it.carrier(), it.queues())))
            .await?
            .concat();
        all.sort_by_key(|it| (Reverse(it.oldest), it.service.clone(), it.store));
        all.truncate(Self::MAX_LISTED);
        Ok(all)
    }

    /// The first message of up to `limit` held keys, oldest first. If more keys are held,
    /// these need not be the oldest of all.
    pub async fn refused(&self, limit: usize) -> Result<Vec<RefusedMessage>, Error> {
        let limit = limit.min(Self::MAX_LISTED);
        let lists = self.tables.iter().map(|it| ask(it.carrier(), it.refused(limit)));
        let mut all = try_join_all(lists).await?.concat();
        all.sort_by_key(|it| it.id);
        // Two stores may be one database.
        all.dedup_by_key(|it| it.id);
        all.truncate(limit);
        Ok(all)
    }

    /// One refused message, unless it has left or was never refused.
    pub async fn find(&self, id: MessageId) -> Result<Option<RefusedMessage>, Error> {
        Ok(self.locate(id).await?.map(|(_, message)| message))
    }

    /// What a refused message says.
    pub async fn content(&self, id: MessageId) -> Result<MessageContent, Error> {
        let (table, _) = self.locate(id).await?.ok_or_else(|| gone(id))?;
        ask(table.carrier(), table.content(id)).await?.ok_or_else(|| gone(id))
    }

    /// Has a refused message tried now, rather than after its back-off. It does not wait for that.
    pub async fn retry(&self, id: MessageId) -> Result<(), Error> {
        let table = self.announce("retried", id).await?;
        ask(table.carrier(), table.retry(id)).await
    }

    /// Deletes a refused message for good, so that those behind it can go.
    ///
    /// Its transaction stays committed, and then counts as delivered. An attempt that is under way may
    /// still publish it.
    pub async fn drop_message(&self, id: MessageId) -> Result<(), Error> {
        let table = self.announce("dropped", id).await?;
        ask(table.carrier(), table.drop_message(id)).await
    }

    pub(super) fn on(admin: Admin, tables: Vec<Arc<dyn OutboxRepairs>>) -> Self {
        Self { tables, auditor: Some(admin) }
    }

    /// Records a change that is about to be made, and gives the table to make it in.
    async fn announce(&self, verb: &str, id: MessageId) -> Result<&Arc<dyn OutboxRepairs>, Error> {
        let (table, message) = self.locate(id).await?.ok_or_else(|| gone(id))?;
        if let Some(admin) = &self.auditor {
            let action = format!("{verb} message {id} for `{}`", message.store);
            admin.audit(admin.node().host(), action).await?;
        }
        Ok(table)
    }

    /// A database that is down does not keep it from the others.
    async fn locate(
        &self,
        id: MessageId,
    ) -> Result<Option<(&Arc<dyn OutboxRepairs>, RefusedMessage)>, Error> {
        let mut none = Ok(None);
        for table in &self.tables {
            match ask(table.carrier(), table.find(id)).await {
                Ok(Some(message)) => return Ok(Some((table, message))),
                Ok(None) => {}
                Err(error) => none = Err(error),
            }
        }
        none
    }
}

impl fmt::Debug for OutboxAdmin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OutboxAdmin").finish_non_exhaustive()
    }
}

pub(super) async fn ask<T>(
    store: Name,
    question: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, Error> {
    let silent = |_| Err(format!("it gave no answer within {PATIENCE:?}").into());
    let answer = tokio::time::timeout(PATIENCE, question).await.unwrap_or_else(silent);
    answer.map_err(|error| Error::store(store, error))
}

fn gone(id: MessageId) -> Error {
    Error::Refused(format!("message {id} has left the outbox, or was never refused"))
}
