//! Committing with a marker, and finding out by that marker how a commit ended.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortReason, BoxError, Xid};

use super::{Age, Checkout, Dialect, Markers, Session, Spelling};

/// A dialect's part in deciding.
pub(crate) trait Decider: Dialect {
    const SPELLING: &'static Spelling;

    /// The table, if this commit needs a marker.
    fn markers_for(&self, _cx: &Context) -> Option<&Markers> {
        self.store().markers.as_ref()
    }

    /// Ends a transaction that could only read, and returns its connection.
    fn end_reading(
        &self,
        checkout: Checkout,
        xid: &Xid,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Result<(), AbortReason>> + Send;

    /// Begins a transaction for the marker alone, on a reserved connection.
    fn begin_for_marker(
        &self,
        xid: &Xid,
        progress: &mut Self::Progress,
    ) -> impl Future<Output = Result<Checkout, AbortReason>> + Send;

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
    match writer(dialect, cx, session).await {
        Ok(Some(checkout)) => dialect.commit_marked(checkout, markers, cx, session).await,
        Ok(None) => OnePhase::Committed,
        Err(reason) => {
            dialect.interrupt(cx).await;
            OnePhase::Veto(reason)
        }
    }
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

/// A connection that can write the marker. The transaction's own may be read-only, or missing.
/// `None` if there was no write, and nobody else needs the decision.
async fn writer<D: Decider>(
    dialect: &D,
    cx: &Context,
    session: &mut Session<D::Progress>,
) -> Result<Option<Checkout>, AbortReason> {
    match session.checkout.take() {
        Some(checkout) if !session.options.read_only => return Ok(Some(checkout)),
        Some(checkout) => Box::pin(dialect.end_reading(checkout, cx.xid(), session)).await?,
        None => {}
    }
    if session.options.read_only && !cx.decides_for_others() {
        return Ok(None);
    }
    dialect.begin_for_marker(cx.xid(), &mut session.progress).await.map(Some)
}
