//! The default node.

use parking_lot::RwLock;
use tokio::runtime::{Handle, Id};

use crate::{Error, Node};

/// The latest is last. Each runtime has at most one.
static INSTALLED: RwLock<Vec<Node>> = RwLock::new(Vec::new());

impl Node {
    /// Makes this the default node, which `#[transactional]` uses unless given another.
    ///
    /// It is the default on the runtime that opened it, until it stops or another node of that
    /// runtime is installed. So tests that run in parallel each keep their own. A runtime that has
    /// none uses the latest that the process has installed.
    pub fn install(&self) {
        let mut installed = INSTALLED.write();
        let is_replaced = |old: &mut Self| old.runtime() == self.runtime() || old.has_stopped();
        let replaced = Vec::from_iter(installed.extract_if(.., is_replaced));
        installed.push(self.clone());
        // Dropping a node runs managers' destructors, so the lock goes first.
        drop(installed);
        drop(replaced);
    }

    /// The default node.
    pub fn installed() -> Result<Self, Error> {
        let installed = INSTALLED.read();
        let (latest, earlier) = installed.split_last().ok_or(Error::NoNode)?;
        let is_own = |node: &&Self| {
            Handle::try_current().is_ok_and(|it| it.id() == node.runtime()) && !node.has_stopped()
        };
        Ok(earlier.iter().find(is_own).unwrap_or(latest).clone())
    }

    fn runtime(&self) -> Id {
        self.host().lifecycle().runtime().id()
    }

    fn has_stopped(&self) -> bool {
        self.host().lifecycle().is_halted()
    }
}
