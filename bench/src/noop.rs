//! A participant that does nothing.

use dtm_core::rm::{Ack, Context, Declared, Participant, ResourceManager, Vote};
use dtm_core::{BoxError, Node, TxnRef, async_trait};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Durable,
    Volatile,
    /// It never confirms a commit.
    Stuck,
}

pub struct Noop(&'static str, Kind);

pub async fn declare(
    node: &Node,
    name: &'static str,
    kind: Kind,
) -> anyhow::Result<Declared<Noop>> {
    Ok(node.declare(Noop(name, kind)).await?)
}

pub async fn join(txn: &TxnRef, managers: &[Declared<Noop>]) -> anyhow::Result<()> {
    for manager in managers {
        manager.join(txn).await?;
    }
    Ok(())
}

impl Participant for Noop {
    type State = ();

    fn name(&self) -> &str {
        self.0
    }

    fn is_volatile(&self) -> bool {
        self.1 == Kind::Volatile
    }
}

#[async_trait]
impl ResourceManager for Noop {
    async fn prepare(&self, _: &Context, (): &mut ()) -> Vote {
        Vote::Prepared
    }

    async fn commit(&self, _: &Context, _: Option<&mut ()>) -> Ack {
        if self.1 == Kind::Stuck { Ack::remember("it is stuck") } else { Ack::Forget }
    }

    async fn abort(&self, _: &Context, _: Option<&mut ()>) -> Ack {
        Ack::Forget
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }
}
