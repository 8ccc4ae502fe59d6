//! The conformance kit passes the embedded stores, and names the rule that a broken one breaks.

use std::collections::BTreeMap;
use std::sync::Arc;

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{BoxError, async_trait};
use dtm_rm::conformance::{Rule, Violation, check};
use dtm_rm::{files::Files, kv::Kv};
use dtm_tests::assert_says;
use parking_lot::Mutex;

#[derive(Clone, Default, Participant)]
#[participant(state = u32)]
struct Flawed {
    flaw: Option<Rule>,
    prepared: Arc<Mutex<BTreeMap<String, u32>>>,
    items: Arc<Mutex<Vec<u32>>>,
}

#[async_trait]
impl ResourceManager for Flawed {
    async fn prepare(&self, cx: &Context, item: &mut u32) -> Vote {
        self.prepared.lock().insert(cx.xid().to_string(), *item);
        if self.flaw == Some(Rule::AbortWithoutPrepare) {
            *item = 0;
        }
        Vote::Prepared
    }

    async fn commit(&self, cx: &Context, state: Option<&mut u32>) -> Ack {
        let item = self.prepared.lock().remove(&cx.xid().to_string());
        match self.flaw {
            Some(Rule::Outcome) => return Ack::Forget,
            Some(Rule::Cancellation) => tokio::task::yield_now().await,
            Some(Rule::RepeatedCommit) if item.is_none() => {
                self.items.lock().extend(state.copied())
            }
            _ => {}
        }
        self.items.lock().extend(item);
        Ack::Forget
    }

    async fn abort(&self, cx: &Context, state: Option<&mut u32>) -> Ack {
        match (self.flaw, self.prepared.lock().remove(&cx.xid().to_string()), state) {
            (Some(Rule::RepeatedAbort), None, None) => Ack::Damaged("no such work".into()),
            (Some(Rule::AbortWithoutPrepare), None, Some(item)) => {
                self.items.lock().push(*item);
                Ack::Forget
            }
            _ => Ack::Forget,
        }
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let listed = self.prepared.lock().keys().cloned().collect();
        Ok(if self.flaw == Some(Rule::Recovery) { Vec::new() } else { listed })
    }
}

async fn check_flawed(flaw: Option<Rule>) -> Result<(), Violation> {
    let manager = Flawed { flaw, ..Flawed::default() };
    check(
        async |node| Ok(node.declare(manager.clone()).await?),
        async |store, txn, item| Ok(store.join(txn).await.map(|mut state| *state = item)?),
        async |store, _, item| Ok(store.items.lock().iter().filter(|it| **it == item).count()),
    )
    .await
}

#[tokio::test]
async fn a_broken_manager_fails_with_the_rule_that_it_breaks() {
    use Rule::*;
    check_flawed(None).await.unwrap();
    for rule in
        [Outcome, RepeatedCommit, RepeatedAbort, AbortWithoutPrepare, Recovery, Cancellation]
    {
        assert_says!(check_flawed(Some(rule)).await.unwrap_err(), rule);
    }
}

#[tokio::test]
async fn the_embedded_stores_pass() {
    let folder = tempfile::tempdir().unwrap();
    let kv = check(
        async |node| Ok(Kv::declare(node, "kv", folder.path().join("kv")).await?),
        async |kv, txn, item| Ok(kv.put(txn, item.to_string(), "").await?),
        async |kv, node, item| {
            let txn = node.begin().await?;
            Ok(kv.get(&txn, item.to_string()).await?.iter().count())
        },
    );
    kv.await.unwrap();
    let files = check(
        async |node| Ok(Files::declare(node, "files", folder.path()).await?),
        async |files, txn, item| Ok(files.create(txn, format!("a/{item}"), "").await?),
        async |_, _, item| Ok(folder.path().join(format!("a/{item}")).exists().into()),
    );
    files.await.unwrap();
}
