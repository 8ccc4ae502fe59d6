//! The default node.

use std::sync::Arc;

use parking_lot::RwLock;
use tokio::runtime::{Handle, Id};

use crate::driver::scope;
use crate::{Error, Node};

/// The latest is last. Each runtime has at most one.
static INSTALLED: RwLock<Vec<Node>> = RwLock::new(Vec::new());

tokio::task_local! {
    static CARRIED: Node;
}

impl Node {
    /// Makes this the default node, which `#[transactional]` uses unless given another.
    ///
    /// It is the default on the runtime that opened it, until it stops or another node of that
    /// runtime is installed. So tests that run in parallel each keep their own. A runtime that has
    /// none uses the process's, if only one is running. Otherwise it needs [`Self::scope`].
    pub fn install(&self) {
        let mut installed = INSTALLED.write();
        let is_replaced = |old: &mut Self| old.runtime() == self.runtime() || old.has_stopped();
        let replaced = Vec::from_iter(installed.extract_if(.., is_replaced));
        installed.push(self.clone());
        // Dropping a node runs managers' destructors, so the lock goes first.
        drop(installed);
        drop(replaced);
    }

    /// Runs `future` with this as the default node, whatever is installed. It is for middleware, to
    /// bring a node to handlers on another runtime. The layers of `dtm-net` do that themselves.
    pub fn scope<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        CARRIED.scope(self.clone(), future)
    }

    /// The default node. It fails if there is none, or if several could be meant.
    pub fn installed() -> Result<Self, Error> {
        if let Ok(node) = CARRIED.try_with(Self::clone) {
            return Ok(node);
        }
        let installed = INSTALLED.read();
        let (latest, earlier) = installed.split_last().ok_or(Error::NoNode)?;
        if earlier.is_empty() {
            return Ok(latest.clone());
        }
        let running = || installed.iter().filter(|node| !node.has_stopped());
        let here = Handle::try_current().ok().map(|runtime| runtime.id());
        let of_transaction = || {
            let txn = scope::current()?;
            running().find(|node| Arc::ptr_eq(node.host(), txn.host()))
        };
        match running().find(|node| Some(node.runtime()) == here).or_else(of_transaction) {
            Some(node) => Ok(node.clone()),
            None if running().count() > 1 => Err(Error::Refused(
                "several nodes are installed, and none on this runtime; run this inside \
                 `node.scope(..)`, as in a middleware, or pass `node = ..`"
                    .into(),
            )),
            None => Ok(running().next().unwrap_or(latest).clone()),
        }
    }

    fn runtime(&self) -> Id {
        self.host().lifecycle().runtime().id()
    }

    fn has_stopped(&self) -> bool {
        self.host().lifecycle().is_halted()
    }
}
