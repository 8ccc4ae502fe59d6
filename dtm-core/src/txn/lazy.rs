//! The handle to a manager that may still be waiting for its store.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Declared, Trouble};
use crate::base::Backoff;
use crate::driver::{Claim, Host, Reservation};
use crate::manager::ResourceManager;
use crate::node::NodeRef;
use crate::{BoxError, Error, FullText, Name, Node, TxnRef};

/// For this long after the start, a use waits for the first attempt, which most often succeeds.
const GRACE: Duration = Duration::from_secs(1);
const BACKOFF: Backoff = Backoff::millis(100, 2_000);

/// A manager that is declared, or will be once its store has been reached. It is cheap to clone.
///
/// It lets a service start while a store is down. Until the store is back, each use fails promptly,
/// and the node's health says why.
pub struct Lazy<R>(Arc<Shared<R>>);

struct Shared<R> {
    name: Name,
    node: NodeRef,
    declared: OnceLock<Declared<R>>,
    /// Set unless it was declared from the start.
    background: Option<Background>,
}

struct Background {
    host: Arc<Host>,
    reservation: Arc<Reservation>,
    first_attempt_ended: SetOnce<()>,
    grace_ends: Instant,
}

impl<R: ResourceManager> Lazy<R> {
    /// Declares `manager` before it returns.
    pub async fn declare_now(node: &Node, manager: R) -> Result<Self, Error> {
        let declared = node.declare(manager).await?;
        let (name, node) = (declared.name(), NodeRef::of(node));
        Ok(Self(Arc::new(Shared { name, node, declared: declared.into(), background: None })))
    }

    /// Declares what `connect` gives, in the background, and tries again until that succeeds.
    /// `connect` must give a manager called `name`, and may hold a [`NodeRef`] but
    /// no [`Node`], which it would keep open.
    pub fn declare<F>(
        node: &Node,
        name: Name,
        connect: impl Fn() -> F + Send + 'static,
    ) -> Result<Self, Error>
    where
        F: Future<Output = Result<R, BoxError>> + Send + 'static,
    {
        let (host, reservation) = (node.host().clone(), Reservation::make(node.host(), name)?);
        let background = Background {
            host,
            reservation: reservation.clone(),
            first_attempt_ended: SetOnce::new(),
            grace_ends: Instant::now() + GRACE,
        };
        let (declared, background) = (OnceLock::new(), Some(background));
        let lazy = Self(Arc::new(Shared { name, node: NodeRef::of(node), declared, background }));
        reservation.spawn(node.host(), lazy.clone().keep_trying(connect));
        Ok(lazy)
    }

    /// The manager, for a use in `txn`. It fails until the store has been reached and recovered.
    pub async fn get(&self, txn: &TxnRef) -> Result<&Declared<R>, Error> {
        match self.0.declared.get() {
            Some(declared) => Ok(declared),
            None => Box::pin(self.wait()).await.inspect_err(|_| Trouble::of(txn).note_outage()),
        }
    }

    /// As [`Self::get`], outside any transaction.
    pub async fn wait(&self) -> Result<&Declared<R>, Error> {
        let mut why = String::from("it was forgotten, or its node has stopped; declare it again");
        if let Some(Background { reservation, first_attempt_ended, grace_ends, .. }) =
            &self.0.background
        {
            let _ = timeout_at(*grace_ends, first_attempt_ended.wait()).await;
            if !reservation.has_ended() {
                why = reservation.why_unreached();
            }
        }
        self.0.declared.get().ok_or_else(|| Error::store(self.0.name, why))
    }

    /// The manager, if it has been declared by now.
    pub fn now(&self) -> Option<&Declared<R>> {
        self.0.declared.get()
    }

    /// Its node.
    pub fn node(&self) -> &NodeRef {
        &self.0.node
    }

    /// The manager's name.
    pub fn name(&self) -> Name {
        self.0.name
    }

    /// As [`Declared::forget`]. It also stops the attempts.
    pub fn forget(self) {
        self.0.background.iter().for_each(|it| _ = it.reservation.end(&it.host));
        self.0.declared.get().cloned().into_iter().for_each(Declared::forget);
    }

    async fn keep_trying<F>(self, connect: impl Fn() -> F)
    where
        F: Future<Output = Result<R, BoxError>>,
    {
        let Some(Background { host, reservation, first_attempt_ended, .. }) = &self.0.background
        else {
            return;
        };
        let mut failures = 0_u32;
        let declared = loop {
            let failure = match connect().await {
                Ok(manager) if manager.name() != self.0.name.as_str() => {
                    format!("its manager is called `{}`; give it this name", manager.name()).into()
                }
                Ok(manager) => match Declared::on(host, manager, Claim::Reserved).await {
                    Ok(declared) => break declared,
                    Err(Error::Store { source, .. }) => source,
                    Err(other) => other.into(),
                },
                Err(error) => error,
            };
            reservation.fail(failure.full_text());
            let _ = first_attempt_ended.set(());
            failures = failures.saturating_add(1);
            sleep(BACKOFF.after(failures)).await;
        };
        let declared = self.0.declared.get_or_init(|| declared);
        let _ = first_attempt_ended.set(());
        if reservation.end(host) {
            tracing::info!(store = %self.0.name, "a store has been reached and recovered");
        } else {
            declared.clone().forget();
        }
    }
}

impl<R> Clone for Lazy<R> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<R> fmt::Debug for Lazy<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Declared").field(&self.0.name).finish()
    }
}
