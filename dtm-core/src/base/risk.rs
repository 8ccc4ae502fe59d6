//! Set-ups that cannot keep the guarantee, and are refused unless the application accepts them.

use crate::Error;

/// What may go wrong in a set-up that is refused by default. Accept it with
/// [`NodeBuilder::accept`](crate::NodeBuilder::accept). A [`TestNode`](crate::testing::TestNode) accepts all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Risk<'a> {
    /// A store's server may lose a commit that it has acknowledged, so that the other stores keep
    /// their half of it.
    LostCommits {
        /// The name that it is declared under.
        store: &'a str,
    },
    /// A store's database has tables, or a default engine, whose writes no abort undoes.
    LastingWrites {
        /// The name that it is declared under.
        store: &'a str,
    },
    /// A cluster's database may lose a decision that it has acknowledged.
    LostLog,
    /// The link has no secret, so any process on this machine can speak for a node.
    OpenLink,
}

/// The risks that a node accepts, each as the program spells it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Accepted {
    pub all: bool,
    named: Vec<String>,
}

impl Accepted {
    pub fn add(&mut self, risk: Risk<'_>) {
        self.named.push(format!("{risk:?}"));
    }

    pub fn check(&self, risk: Risk<'_>, why: &str) -> Result<(), Error> {
        let spelt = format!("{risk:?}");
        if self.all || self.named.contains(&spelt) {
            tracing::info!(risk = spelt, why, "a risk is accepted");
            return Ok(());
        }
        Err(Error::Refused(format!(
            "{why}. To run with that risk, give the node's builder `.accept(Risk::{spelt})`"
        )))
    }
}
