//! Committing with a marker, and finding out by that marker how a commit ended.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, AbortReason, BoxError, Xid};

use super::{Age, Checkout, Dialect, Markers, Session, Spelling, in_time};

/// A dialect's part in deciding.
pub(crate) trait Decider: Dialect {
    const SPELLING: &'static Spelling;

    /// The table, if this commit needs a marker.
    fn markers_for(&self, _cx: &Context) -> Option<&Markers> {
        self.store().markers.as_ref()
    }

    /// Inserts the marker, and commits.
    fn commit_marked(
        &self,
        checkout: Checkout,
        markers: &Markers,
        cx: &Context,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = OnePhase> + Send;

    /// Makes sure that the first connection of `xid` can commit nothing more, and that what it did
    /// commit is durable. No late commit then needs an abort marker to stop it, so that can be deleted.
    fn shut_out(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Runs `work`, which writes to the table from a reserved connection. `owner` is the progress
    /// of the transaction that it is about, if that is still here.
    fn in_turn<T: Send>(
        &self,
        _owner: Option<&mut Self::Progress>,
        work: impl Future<Output = Result<T, BoxError>> + Send,
    ) -> impl Future<Output = Result<T, BoxError>> + Send {
        work
    }
}

pub(super) async fn commit<D: Decider>(
    dialect: &D,
    markers: &Markers,
    cx: &Context,
    session: &mut Session<D::Progress>,
) -> OnePhase {
    let is_writer = async { Ok(cx.decides_for_others() || has_written(dialect, session).await?) };
    let refusal = match in_time(cx, is_writer).await {
        Ok(true) => match session.checkout.take() {
            Some(checkout) => return dialect.commit_marked(checkout, markers, cx, session).await,
            None => AbortKind::CommFail.into(),
        },
        Ok(false) => return Box::pin(dialect.commit_alone(cx, session)).await,
        Err(reason) => reason,
    };
    // No abort follows this veto.
    let _ = Box::pin(dialect.abort(cx, Some(session))).await;
    OnePhase::Veto(refusal)
}

/// Whether the session has a connection, and may have changed something through that.
pub(crate) async fn has_written<D: Dialect>(
    dialect: &D,
    session: &mut Session<D::Progress>,
) -> Result<bool, AbortReason> {
    if !session.is_writer && session.checkout.is_some() && !session.options.read_only {
        session.is_writer = Box::pin(dialect.has_written(session)).await?;
    }
    Ok(session.is_writer)
}

pub(super) async fn verify<D: Decider>(
    dialect: &D,
    markers: &Markers,
    xid: &Xid,
    session: Option<&mut Session<D::Progress>>,
) -> OnePhase {
    let failure = session.as_ref().and_then(|session| session.failure.clone());
    let ask = async {
        let mut checkout = dialect.store().pools.reserved_to_end(xid, Age::New).await?;
        dialect.shut_out(&mut checkout, xid).await?;
        let outcome = markers.outcome(&mut checkout, xid, failure).await?;
        checkout.release();
        Ok(outcome)
    };
    let owner = session.map(|session| &mut session.progress);
    dialect.in_turn(owner, ask).await.unwrap_or_else(OnePhase::Unknown)
}
