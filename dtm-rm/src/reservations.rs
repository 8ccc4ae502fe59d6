//! Outside APIs that reserve, and then confirm or cancel: a hold on a card, a seat, a shipping label.
//!
//! The reservation is made at the call. It is confirmed if the transaction commits, and cancelled if
//! that aborts or its process dies. One of your SQL stores keeps track of it, so the node needs no log.
//!
//! ```no_run
//! use dtm_core::BoxError;
//! use dtm_rm::reservations::Provider;
//!
//! struct Cards;
//!
//! impl Provider for Cards {
//!     type Request = u64; // Cents.
//!     type Hold = String; // The provider's own id.
//!
//!     async fn reserve(&self, id: &str, cents: &u64) -> Result<String, BoxError> {
//!         Ok(format!("a hold of {cents} under the idempotency key {id}"))
//!     }
//!
//!     async fn confirm(&self, _id: &str, hold: &String) -> Result<(), BoxError> {
//!         Ok(println!("captured {hold}"))
//!     }
//!
//!     async fn cancel(&self, id: &str, _: &u64, _: Option<&String>) -> Result<(), BoxError> {
//!         Ok(println!("voided whatever was held under {id}"))
//!     }
//! }
//!
//! # #[cfg(feature = "postgres")]
//! # async fn run(node: dtm_core::Node, db: dtm_rm::postgres::Postgres) -> anyhow::Result<()> {
//! let cards = db.reservations("cards", Cards).await?;
//! let txn = node.begin().await?;
//! let hold = cards.reserve(&txn, 1_250).await?;
//! sqlx::query("insert into orders (hold) values ($1)").bind(hold).execute(db.on(&txn)).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Error, JobAdmin, Name, TxnRef, async_trait, without_transaction};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::handling::Advice;
use crate::jobs::pledges::{Duty, Held, Pledges, decode, encode};
use crate::sql::Carrier;

const RESERVING: Duration = Duration::from_secs(60);
/// A request that got no answer may reach the provider after its cancellation, so that is repeated.
const SECOND_CANCEL: Duration = Duration::from_secs(120);

/// The three calls of an outside API. Each gets an `id`, which is the same for all calls about one
/// reservation, and is a UUID. They run outside any transaction.
///
/// `confirm` and `cancel` are repeated until they succeed, and may run again after that, so they must be
/// safe to repeat. They can return a [`Retry`](crate::Retry).
pub trait Provider: Send + Sync + 'static {
    /// What is asked for. It is stored as JSON until the reservation is over, so leave secrets out.
    type Request: Serialize + DeserializeOwned + Send + Sync;
    /// What the provider answers, such as its own id. It is stored too, with 1 MiB for both.
    type Hold: Serialize + DeserializeOwned + Send + Sync;

    /// Reserves. Give `id` to the provider, as the idempotency key or as a reference to search by.
    ///
    /// It is called once, and has a minute. After an error the reservation may exist, so it is cancelled.
    /// Return [`Retry::never`](crate::Retry::never) for a refusal that has reserved nothing.
    fn reserve(
        &self,
        id: &str,
        request: &Self::Request,
    ) -> impl Future<Output = Result<Self::Hold, BoxError>> + Send;

    /// Makes it final, after the commit.
    fn confirm(
        &self,
        id: &str,
        hold: &Self::Hold,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Releases it. `hold` is `None` if no answer of `reserve` was recorded. Then look for it by `id`, and
    /// succeed if there is none.
    fn cancel(
        &self,
        id: &str,
        request: &Self::Request,
        hold: Option<&Self::Hold>,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;
}

/// Reservations at one provider. A SQL store's `reservations` gives it. It is cheap to clone.
pub struct Reservations<P> {
    pledges: Arc<Pledges>,
    provider: Arc<Settler<P>>,
}

struct Settler<P>(P);

/// A pledge's body, which is a stored format.
#[derive(Serialize, Deserialize)]
struct Record<R, H> {
    id: String,
    request: R,
    next: Next<H>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Next<H> {
    CancelUnanswered,
    CancelAgain,
    Cancel(H),
    Confirm(H),
    Nothing,
}

impl<P: Provider> Reservations<P> {
    /// Reserves now, and gives the provider's answer. It is confirmed if `txn` commits, unless a
    /// savepoint has undone this call. Otherwise it is cancelled once `txn` has ended.
    ///
    /// The provider's error is the source of an [`Error::Store`], and the transaction goes on. If this
    /// future is dropped, the call runs to its end, and the reservation is cancelled.
    pub async fn reserve(&self, txn: &TxnRef, request: P::Request) -> Result<P::Hold, Error> {
        let failed = |error| Error::store(self.pledges.name, error);
        self.pledges.admit(txn)?;
        let id = uuid::Uuid::new_v4().to_string();
        let record = Record::<_, P::Hold> { id, request, next: Next::Nothing };
        let pledge = self.pledges.pledge(txn, &record.id, encode(&record).map_err(failed)?);
        let pledge = txn.unless_stopped(pledge).await??;
        let (own, own_txn, own_pledge) = (self.clone(), txn.clone(), pledge.clone());
        let ask = async move { own.ask(&own_txn, &own_pledge.held, record).await };
        let Record { id, request, next } = pledge.errand(txn, ask).await?.map_err(failed)?;
        let Next::Cancel(hold) = next else { unreachable!("`ask` gives an answer or fails") };
        let verdict = serde_json::to_vec(&Record { id, request, next: Next::Confirm(&hold) });
        pledge.keep(txn, std::future::ready(verdict.map_err(Into::into)))?;
        Ok(hold)
    }

    /// The handle for those whose confirmation or cancellation has failed.
    pub fn admin(&self) -> JobAdmin {
        self.pledges.admin()
    }

    pub(crate) async fn open(
        node: &NodeRef,
        carrier: &(dyn Fn() -> Arc<dyn Carrier> + Sync),
        name: &str,
        provider: P,
    ) -> Result<Self, Error> {
        let (name, provider) = (Name::new(name)?, Arc::new(Settler(provider)));
        let pledges = Pledges::open(node, carrier, "reservations", name, provider.clone()).await?;
        Ok(Self { pledges, provider })
    }

    /// Calls the provider, and records what there is to cancel.
    async fn ask(
        &self,
        txn: &TxnRef,
        held: &Held,
        mut record: Record<P::Request, P::Hold>,
    ) -> Result<Record<P::Request, P::Hold>, BoxError> {
        record.next = Next::CancelUnanswered;
        held.note(&encode(&record)?).await?;
        let call = without_transaction(self.provider.0.reserve(&record.id, &record.request));
        let answer = timeout(RESERVING, call).await;
        let failure =
            match answer.unwrap_or_else(|_| Err("it gave no answer within a minute".into())) {
                Ok(hold) => {
                    record.next = Next::Cancel(hold);
                    None
                }
                Err(error) => {
                    if Advice::in_error(&*error) == Some(Advice::Never) {
                        record.next = Next::Nothing;
                    }
                    Some(error)
                }
            };
        let body = encode(&record)?;
        let noted = held.note(&body).await;
        if noted.is_err() {
            // A process that was paused may have reserved after another had cancelled.
            // This one is never confirmed, so its insert can do no harm if it arrives twice.
            self.pledges.pledge(txn, &format!("{} again", record.id), body).await?;
        }
        failure.map_or(noted, Err).map(|()| record)
    }
}

#[async_trait]
impl<P: Provider> Duty for Settler<P> {
    async fn settle(&self, body: &[u8], held: &Held) -> Result<(), BoxError> {
        let mut record: Record<P::Request, P::Hold> = decode(body)?;
        let Record { id, request, next } = &record;
        let (verb, done) = match next {
            Next::Nothing => return Ok(()),
            Next::Confirm(hold) => ("confirm", self.0.confirm(id, hold).await),
            Next::Cancel(hold) => ("cancel", self.0.cancel(id, request, Some(hold)).await),
            Next::CancelUnanswered | Next::CancelAgain => {
                ("cancel", self.0.cancel(id, request, None).await)
            }
        };
        done.map_err(|source| Unsettled { verb, id: id.clone(), source })?;
        if matches!(next, Next::CancelUnanswered) {
            let why =
                format!("the reservation {id} got no answer, so it will be cancelled once more");
            record.next = Next::CancelAgain;
            held.put_off(&encode(&record)?, SECOND_CANCEL, &why).await?;
        }
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot {verb} the reservation {id}")]
struct Unsettled {
    verb: &'static str,
    id: String,
    source: BoxError,
}

impl<P> Clone for Reservations<P> {
    fn clone(&self) -> Self {
        Self { pledges: self.pledges.clone(), provider: self.provider.clone() }
    }
}

impl<P> fmt::Debug for Reservations<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reservations").field(&self.pledges.name).finish()
    }
}
