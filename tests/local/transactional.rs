//! `#[transactional]`.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dtm_core::rm::Declared;
use dtm_core::{
    AbortKind, BoxError, Error, FullText, Node, TxnId, async_trait, current, transactional,
};
use dtm_tests::mock::{Act, Mock, work};
use dtm_tests::{aborted, assert_says, cancel_after, ms, node};

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error("out of stock")]
    OutOfStock,
    #[error(transparent)]
    Dtm(#[from] Error),
}

struct Service {
    node: Node,
    a: Declared<Mock>,
    runs: AtomicU32,
}

impl Service {
    async fn new() -> (tempfile::TempDir, Self) {
        let (folder, node) = node().await;
        let a = Mock::new("a").on(&node).await;
        (folder, Self { node, a, runs: AtomicU32::new(0) })
    }

    #[transactional(node = self.node, retries = 2, class = "orders", timeout = "1m")]
    async fn order<T: Clone>(&self, mut items: Vec<T>, fails: bool) -> Result<Vec<T>, AppError> {
        self.runs.fetch_add(1, Relaxed);
        let txn = current()?;
        assert!(txn.class() == Some("orders") && txn.time_left().unwrap() <= ms(60_000));
        work(&txn, &[&self.a]).await;
        items.pop();
        if fails {
            return Err(AppError::OutOfStock);
        }
        Ok(items)
    }
}

#[async_trait]
trait Shop {
    async fn buy(&self, name: String, pair: (u8, String)) -> anyhow::Result<String>;
}

#[async_trait]
impl Shop for Service {
    #[transactional(node = self.node, retries = 1)]
    async fn buy(&self, name: String, (count, unit): (u8, String)) -> anyhow::Result<String> {
        work(&current()?, &[&self.a]).await;
        Ok([name, count.to_string(), unit].concat())
    }
}

#[tokio::test]
async fn only_retryable_aborts_are_retried_and_only_so_often() {
    let (conflict, veto) = (Act::Veto(AbortKind::PartSerial), Act::Veto(AbortKind::Integrity));
    for (acts, fails, runs, result) in [
        (vec![conflict.clone(); 2], false, 3, "[1]"),
        (vec![conflict; 3], false, 3, "a conflict"),
        (vec![veto], false, 1, "integrity"),
        (vec![Act::Unknowable], false, 1, "in doubt"),
        (vec![], true, 1, "out of stock"),
    ] {
        let (_folder, service) = Service::new().await;
        acts.into_iter().for_each(|act| service.a.next("one_phase", act));
        let got = service.order(vec![1, 2], fails).await;
        assert_eq!(service.a.store().committed.len(), usize::from(got.is_ok()));
        assert_says!(got.map_or_else(|error| error.full_text(), |it| format!("{it:?}")), result);
        assert_eq!(service.runs.load(Relaxed), runs);
    }
}

#[tokio::test]
async fn it_works_inside_async_trait_and_its_future_is_send() {
    let (_folder, service) = Service::new().await;
    service.a.next("one_phase", Act::Veto(AbortKind::PartSerial));
    let bought = tokio::spawn(async move {
        service.order(vec![()], false).await.unwrap();
        service.a.next("one_phase", Act::Veto(AbortKind::PartSerial));
        (&service as &(dyn Shop + Sync)).buy("tea".into(), (2, "kg".into())).await
    });
    assert_eq!(bought.await.unwrap().unwrap(), "tea2kg");
}

#[tokio::test]
async fn each_propagation_joins_begins_or_refuses() {
    macro_rules! both_ways {
        ($node:ident, $($options:tt)*) => {{
            #[transactional($($options)*)]
            async fn inner($node: &Node) -> Result<Option<TxnId>, BoxError> {
                let _ = $node;
                Ok(current().ok().map(|txn| txn.id()))
            }
            let outer = $node.begin().await.unwrap();
            let seen = [inner(&$node).await, outer.scope(inner(&$node)).await];
            seen.map(|seen| match seen {
                Ok(Some(id)) if id == outer.id() => "joined",
                Ok(Some(_)) => "new",
                Ok(None) => "none",
                Err(_) => "refused",
            })
        }};
    }
    let (_folder, node) = node().await;
    assert_eq!(both_ways!(node, node = node), ["new", "joined"]);
    assert_eq!(both_ways!(node, propagation = "requires_new", node = node), ["new", "new"]);
    assert_eq!(both_ways!(node, mandatory), ["refused", "joined"]);
    assert_eq!(both_ways!(node, supports), ["none", "joined"]);
    assert_eq!(both_ways!(node, not_supported), ["none", "none"]);
    assert_eq!(both_ways!(node, propagation = never), ["none", "refused"]);
    assert_eq!(both_ways!(node, required), ["refused", "joined"], "no node is installed");
}

#[tokio::test]
async fn an_inner_failure_or_cancellation_dooms_the_callers_transaction() {
    #[transactional]
    async fn hangs() -> anyhow::Result<impl Sized> {
        std::future::pending::<()>().await;
        Ok(())
    }
    let (_folder, service) = Service::new().await;
    let txn = service.node.transaction().class("orders").begin().await.unwrap();
    txn.scope(service.order(vec![1], true)).await.unwrap_err();
    assert_says!(aborted(txn.end().await), "`order` failed: out of stock");

    let txn = service.node.begin().await.unwrap();
    assert!(cancel_after(1, txn.scope(hangs())).await.is_none());
    assert_says!(aborted(txn.end().await), "`hangs` was cancelled");
}

#[tokio::test]
async fn a_timeout_and_a_later_application_error_are_both_visible() {
    #[transactional(node = node, timeout = ms(1))]
    async fn with_anyhow(node: &Node) -> anyhow::Result<()> {
        let _ = current()?.outcome().await;
        Err(AppError::OutOfStock.into())
    }
    #[transactional(node = node, timeout = "1ms")]
    async fn with_enum(node: &Node) -> Result<(), AppError> {
        let _ = current()?.outcome().await;
        Err(AppError::OutOfStock)
    }
    let (_folder, node) = node().await;
    let error = with_anyhow(&node).await.unwrap_err();
    assert_says!(error, "timed out", "out of stock");
    assert!(error.is::<AppError>() && error.is::<Error>());
    assert_says!(with_enum(&node).await.unwrap_err(), "timed out", "out of stock");
}

#[tokio::test]
async fn retries_reads_an_error_type_that_only_lends_its_cause() {
    struct Wrapped(anyhow::Error);

    impl<E: Into<anyhow::Error>> From<E> for Wrapped {
        fn from(error: E) -> Self {
            Self(error.into())
        }
    }

    impl AsRef<dyn std::error::Error> for Wrapped {
        fn as_ref(&self) -> &(dyn std::error::Error + 'static) {
            self.0.as_ref()
        }
    }

    #[transactional(node = service.node, retries = 2)]
    async fn conflicts(service: &Service) -> Result<(), Wrapped> {
        service.runs.fetch_add(1, Relaxed);
        Err(dtm_core::AbortReason::new(AbortKind::PartSerial).into())
    }
    let (_folder, service) = Service::new().await;
    assert!(conflicts(&service).await.is_err());
    assert_eq!(service.runs.load(Relaxed), 3);
}
