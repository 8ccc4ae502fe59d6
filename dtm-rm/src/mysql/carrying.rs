//! Writing a transaction's messages.

use dtm_core::{AbortKind, AbortReason};

use super::dialect::MySqlDialect;
use super::errors::explain;
use super::session::Session;
use crate::sql::{Checkout, Insert};

impl MySqlDialect {
    pub(super) async fn send_messages(
        &self,
        checkout: &mut Checkout,
        insert: Insert,
        session: &mut Session,
    ) -> Result<(), AbortReason> {
        // The application may have turned `autocommit` back on.
        if let Some(xid) = session.progress.xid.filter(|_| session.progress.unseen.may_have_ended) {
            self.require_whole(checkout, &xid, session).await?;
        }
        let longest = self.server.longest_statement;
        for statement in insert.statements("NULL, NULL") {
            if statement.len() > longest {
                return Err(AbortReason::new(AbortKind::Vetoed).with_source(format!(
                    "a message or a job takes {} bytes as a statement, and the server takes {longest}; raise \
                     `max_allowed_packet`, or make it smaller",
                    statement.len()
                )));
            }
            if let Err(error) = checkout.send(statement.clone()).await {
                self.retry_under_usual_role(checkout, statement, error).await.map_err(explain)?;
            }
        }
        Ok(())
    }
}
