//! A statement of the store's own that a reused connection keeps prepared.
//!
//! The server takes longer to plan the check after a loan, or a decider's insert, than to run it.
//! The statement is removed before the connection returns to its pool. Both run under a savepoint,
//! so the store can go on without it if the application has removed it.

use std::sync::Arc;

use dtm_core::TxnId;

use super::errors::{FAILED_EARLIER, NO_TRANSACTION, UNDEFINED_STATEMENT, own_code};
use crate::sql::{Checkout, SqlError};

pub(super) struct Kept {
    /// It is random, so that it cannot be one of the application's.
    name: String,
    /// What follows the name in `PREPARE`.
    definition: String,
}

/// The note on a connection that has been sent the statement.
enum Presence {
    /// That transaction's commit sent its `PREPARE`.
    SentBy(TxnId),
    /// The application has removed it.
    Lost,
}

impl Kept {
    pub fn new(definition: String) -> Self {
        Self { name: format!("dtm_{:016x}", uuid::Uuid::new_v4().as_u64_pair().1), definition }
    }

    /// The text that runs it with these `arguments` on `checkout`, which `txn` must then send. `None`
    /// if that connection does not keep it.
    pub fn call(&self, checkout: &mut Checkout, txn: TxnId, arguments: &str) -> Option<String> {
        let Self { name, definition } = self;
        match checkout.note::<Presence>().as_deref() {
            Some(Presence::SentBy(_)) => Some(format!("EXECUTE {name}{arguments}")),
            None if checkout.is_reused() && checkout.would_pass_on() => {
                checkout.set_note(Arc::new(Presence::SentBy(txn)));
                checkout.set_clean_up(Some(format!("DEALLOCATE {name}").into()));
                Some(format!("PREPARE {name} {definition}; EXECUTE {name}{arguments}"))
            }
            None | Some(Presence::Lost) => None,
        }
    }

    /// Takes the `error` of the first message of the commit of `txn`. True if that says that the session
    /// has lost the statement, and the connection then does without.
    pub fn notice_loss(&self, checkout: &mut Checkout, txn: TxnId, error: &SqlError) -> bool {
        // The savepoint gives these errors, so the `PREPARE` behind it never ran.
        if matches!(own_code(error), Some(FAILED_EARLIER | NO_TRANSACTION))
            && matches!(checkout.note().as_deref(), Some(Presence::SentBy(it)) if *it == txn)
        {
            checkout.remove_note::<Presence>();
            checkout.set_clean_up(None);
        }
        let said = error.server();
        let is_lost = said
            .is_some_and(|it| it.state == UNDEFINED_STATEMENT && it.message.contains(&self.name));
        if is_lost {
            checkout.set_note(Arc::new(Presence::Lost));
            checkout.set_clean_up(None);
        }
        is_lost
    }
}
