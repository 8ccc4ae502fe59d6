//! Beginning a transaction, so that its session can be found from outside.

use std::pin::pin;
use std::sync::Arc;

use dtm_core::{Error, TxnRef, Xid};

use super::dialect::PgDialect;
use super::guards::Guards;
use super::names::{self, FoundBy};
use super::session::{Progress, Session};
use super::unnamed::Unnamed;
use crate::sql::{Begin, Checkout, Use};

impl PgDialect {
    /// See [`Dialect::begin`](crate::sql::Dialect::begin).
    pub async fn open(
        &self,
        txn: &TxnRef,
        xid: Xid,
        first_use: Use,
        session: &mut Session,
    ) -> Result<(), Error> {
        let pools = &self.store.pools;
        let mut checkout = pools.check_out(txn).await?;
        if let Some(reuse) = self.reuse.as_ref().filter(|_| !checkout.is_reused()) {
            reuse.check_address(&self.store);
        }
        let begin = format!("BEGIN {}", session.options.characteristics());
        session.progress = match self.unnamed_for(first_use, &checkout, session) {
            Some(unnamed) => {
                let begun = pin!(unnamed.begin(&mut checkout, xid, begin));
                let listing = pools.start(txn, begun).await?;
                Progress::working(xid, FoundBy::Process(listing))
            }
            None => {
                let (begin, progress) = self.named_opening(begin, xid, first_use, session);
                pools.start(txn, pin!(checkout.start(begin))).await?;
                progress
            }
        };
        session.checkout = Some(checkout);
        Ok(())
    }

    /// `begin`, and then the statement that adds `key` to the name that the pool's sessions have.
    pub fn with_name(&self, begin: &str, key: &str) -> String {
        format!("{begin}; {}", names::add_key(&self.server.application_name, key))
    }

    /// The list on which a transaction that begins on `checkout` goes, if it needs no name. Asking a
    /// connection who it is pays only if that is reused.
    fn unnamed_for(
        &self,
        first_use: Use,
        checkout: &Checkout,
        session: &Session,
    ) -> Option<&Arc<Unnamed>> {
        self.reuse_unless_moved()?.unnamed.as_ref().filter(|_| {
            first_use == Use::Statement
                && checkout.is_reused()
                && !session.has_savepoints()
                && self.habits.expect_no_name()
        })
    }

    /// `begin` with the statement that names the session and any guards, and the progress after them.
    fn named_opening(
        &self,
        begin: String,
        xid: Xid,
        first_use: Use,
        session: &Session,
    ) -> (Begin, Progress) {
        let key = names::key_of(&xid);
        let mut sql = self.with_name(&begin, &key);
        let mut guards = Guards::default();
        if first_use == Use::Loan {
            sql += &self.guards_at_begin(&session.options, &key, &mut guards);
        }
        let sql = session.with_savepoints(sql);
        let begin = match first_use == Use::Statement && self.is_known_to_be_direct() {
            true => Begin::Uncounted(sql),
            false => Begin::Counted(sql),
        };
        (begin, Progress { guards, ..Progress::working(xid, FoundBy::Name(key)) })
    }
}
