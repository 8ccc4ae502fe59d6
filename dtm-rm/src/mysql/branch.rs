//! Preparing an XA branch, and finishing one whose own connection is lost.

use std::time::Duration;

use dtm_core::rm::{Ack, Context, Vote};
use dtm_core::{BoxError, Xid};
use tokio::time::Instant;

use super::dialect::MySqlDialect;
use super::errors::{explain, number};
use super::outside::{self, Branch};
use super::session::{Session, Step, xa};
use super::{server, witness};
use crate::sql::{Age, Checkout};

const NOT_THERE: &str = "the server has neither its prepared work nor its commit, so it is an older \
    copy, or somebody has rolled the work back; connect to the current server, or make up for the \
    work and give this store up with `dtm forget`";

impl MySqlDialect {
    pub(super) async fn prepare_branch(
        &self,
        mut checkout: Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Vote {
        session.progress.step = Step::Preparing;
        let prepare = format!("XA END {0}; XA PREPARE {0}", xa(xid));
        let send = async {
            let Some(markers) = &self.store.markers else {
                return checkout.send(prepare).await.map(|_| Vote::Prepared);
            };
            let row = witness::insert(markers, xid);
            if let Err(error) = checkout.send(format!("{row}; {prepare}")).await {
                self.retry_under_usual_role(&mut checkout, row, error).await?;
                checkout.send(prepare).await?;
            }
            Ok(witness::vote())
        };
        match send.await {
            Ok(vote) => {
                (session.checkout, session.progress.step) =
                    (Some(checkout), Step::Prepared(Instant::now()));
                vote
            }
            Err(error) => {
                // After the server's own answer the connection can still roll back.
                session.checkout = number(&error).map(|_| checkout);
                Vote::Veto(explain(error))
            }
        }
    }

    /// Commits or rolls back. `prepared` is when this process saw it prepared.
    pub(super) async fn finish(
        &self,
        cx: &Context,
        verb: &str,
        prepared: Option<Instant>,
    ) -> Result<Ack, BoxError> {
        let mut checkout = self.store.pools.reserved_to_end(cx.xid(), Age::Any).await?;
        let mut branch = self.finish_on(&mut checkout, cx.xid(), verb).await?;
        if let Branch::Absent = branch {
            checkout.release();
            checkout = self.store.pools.reserved_anew().await?;
            branch = self.finish_on(&mut checkout, cx.xid(), verb).await?;
        }
        let is_commit = verb == "COMMIT";
        if let Branch::Absent = branch {
            self.identity.check(&mut checkout).await?;
            if self.was_writable && !is_commit {
                self.require_primary(&mut checkout).await?;
            }
        }
        let has_committed = if is_commit { witness::find(&mut checkout, cx).await? } else { None };
        let ack = match (branch, has_committed) {
            (_, Some(true)) | (Branch::Finished, None) => Ack::Forget,
            (_, Some(false)) => Ack::remember(NOT_THERE),
            (Branch::Absent, None) => {
                // A branch that only read does not outlive the server, and that is no damage.
                let uptime = server::uptime(&mut checkout).await?;
                let restarted =
                    prepared.is_some_and(|at| uptime <= at.elapsed() + Duration::from_secs(1));
                if restarted { Ack::Forget } else { Ack::Missing }
            }
        };
        checkout.release();
        Ok(ack)
    }

    /// A replica has the branch too, and lets an administrator commit it there alone.
    async fn finish_on(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        verb: &str,
    ) -> Result<Branch, BoxError> {
        if verb == "COMMIT" {
            self.require_primary(checkout).await?;
        }
        outside::finish(checkout, xid, verb).await
    }

    /// A replica has its primary's identity, and its lack of a branch proves nothing.
    pub(super) async fn require_primary(&self, checkout: &mut Checkout) -> Result<(), BoxError> {
        let is_replica = !self.store.options.read_only && server::is_read_only(checkout).await?;
        if is_replica { Err(server::MAY_BE_A_REPLICA.into()) } else { Ok(()) }
    }
}
