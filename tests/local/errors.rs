//! How errors tell of their causes.

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, FullText, Name, async_trait};
use dtm_tests::{assert_says, eventually, node};

#[derive(Debug, thiserror::Error)]
#[error("the rows clash")]
struct Clash;

/// Its commit fails, with an error that has a cause, until it has a permit.
#[derive(Participant)]
#[participant(name = "clashing", volatile, state = u8)]
struct Clashing(tokio::sync::Semaphore);

#[async_trait]
impl ResourceManager for Clashing {
    async fn prepare(&self, _: &Context, _: &mut u8) -> Vote {
        Vote::Listening
    }

    async fn commit(&self, _: &Context, _: Option<&mut u8>) -> Ack {
        self.0.try_acquire().map(drop).map_err(|_| in_store(Clash)).into()
    }

    async fn abort(&self, _: &Context, _: Option<&mut u8>) -> Ack {
        Ack::Forget
    }

    fn is_awaited(&self) -> bool {
        false
    }

    fn classify(&self, error: &(dyn std::error::Error + 'static)) -> Option<AbortKind> {
        error.is::<Clash>().then_some(AbortKind::PartSerial)
    }
}

fn in_store(cause: impl Into<BoxError>) -> Error {
    Error::store(Name::new("db").unwrap(), cause)
}

fn conflict() -> AbortReason {
    AbortReason::new(AbortKind::PartSerial).with_source(Clash)
}

#[test]
fn a_cause_appears_once_in_a_chain() {
    let errors: [anyhow::Error; 6] = [
        Error::from(conflict()).into(),
        in_store("the rows clash").into(),
        dtm_lock::Error::Deadlock(conflict()).into(),
        dtm_lock::Error::from(Error::from(conflict())).into(),
        dtm_net::Error::from(in_store(Clash)).into(),
        dtm_net::Error::Peer(Clash.into()).into(),
    ];
    for error in errors {
        let chain = format!("{error:#}");
        assert_eq!(chain.matches("the rows clash").count(), 1, "{chain}");
        assert_eq!(error.root_cause().to_string(), "the rows clash");
        assert_eq!(error.full_text(), chain);
    }
}

#[tokio::test]
async fn a_node_knows_a_conflict_in_any_error_of_its_stores() {
    let (_folder, node) = node().await;
    assert!(node.is_conflict(&Error::from(conflict())) && !node.is_conflict(&Clash));
    node.declare(Clashing(tokio::sync::Semaphore::new(0))).await.unwrap();
    assert!(node.is_conflict(&Clash) && node.is_conflict(&in_store(Clash)));
    assert!(node.is_conflict(&*anyhow::Error::new(Clash).context("cannot order")));
    assert!(!node.is_conflict(&in_store("it is down")));
    assert!(!node.is_conflict(&Error::from(conflict().with_retryable(false))));
}

#[tokio::test]
async fn a_volatile_manager_that_is_not_done_shows_every_cause_and_is_called_again() {
    let (_folder, node) = node().await;
    let store = node.declare(Clashing(tokio::sync::Semaphore::new(0))).await.unwrap();
    let txn = node.begin().await.unwrap();
    drop(store.join(&txn).await.unwrap());
    txn.commit().await.unwrap();
    assert_says!(node.unfinished()[0], "store `db` failed: the rows clash");
    store.0.add_permits(1);
    eventually!(node.unfinished().is_empty());
}
