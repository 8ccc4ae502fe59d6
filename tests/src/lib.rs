//! What the tests share: a scripted manager, a faulty disk and proxy, and real servers.

#[cfg(feature = "servers")]
pub mod broker;
pub mod disk;
#[cfg(feature = "servers")]
pub mod drivers;
pub mod lines;
pub mod mock;
#[cfg(feature = "servers")]
pub mod pair;
#[cfg(feature = "servers")]
pub mod pooler;
pub mod proxy;
#[cfg(feature = "servers")]
pub mod replicated;
#[cfg(feature = "servers")]
pub mod rig;
pub mod says;
pub mod server;
#[cfg(feature = "servers")]
pub mod shelf;
pub mod site;
pub mod small_disk;
#[cfg(feature = "servers")]
mod store;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::{AbortReason, InDoubt, Node, NodeBuilder, Outcome};
use tempfile::TempDir;

/// Far longer than anything should take. It only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(90);

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A node with its log in a new folder.
pub async fn node() -> (TempDir, Node) {
    node_with(Node::builder()).await
}

pub async fn node_with(builder: NodeBuilder) -> (TempDir, Node) {
    let folder = tempfile::tempdir().unwrap();
    let node = builder.open(folder.path()).await.unwrap();
    (folder, node)
}

/// Waits until the condition holds.
#[macro_export]
macro_rules! eventually {
    ($condition:expr $(, $($message:tt)+)?) => {{
        let start = std::time::Instant::now();
        while !$condition {
            if start.elapsed() > $crate::PATIENCE {
                assert!($condition $(, $($message)+)?);
            }
            tokio::time::sleep($crate::ms(5) + start.elapsed() / 20).await;
        }
    }};
}

pub async fn soon<T>(future: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("it hangs")
}

/// Whether the future is still waiting after a control has run beside it.
///
/// A clock would run out on a busy machine before any code had had its turn. The control needs the
/// runtime, other threads and the disk more often than a commit does, so it slows as the code does.
pub async fn waits(future: impl Future) -> bool {
    let control = async {
        let file = Arc::new(tempfile::tempfile().unwrap());
        for round in 0..32 {
            tokio::time::sleep(ms(1)).await;
            let file = file.clone();
            let hop = tokio::task::spawn_blocking(move || match round % 8 {
                0 => (&*file).write_all(b"control").and_then(|()| file.sync_data()),
                _ => Ok(()),
            });
            hop.await.unwrap().unwrap();
        }
    };
    tokio::select! {
        biased;
        _ = future => false,
        () = control => true,
    }
}

#[track_caller]
pub fn aborted(ending: Result<Outcome, InDoubt>) -> AbortReason {
    match ending {
        Ok(Outcome::Abort(reason)) => reason,
        other => panic!("expected an abort, got {other:?}"),
    }
}

/// Polls the future at most `polls` times, each after a wake-up, and then drops it.
pub async fn cancel_after<T>(mut polls: usize, future: impl Future<Output = T>) -> Option<T> {
    let mut future = Box::pin(future);
    std::future::poll_fn(|cx| match future.as_mut().poll(cx) {
        std::task::Poll::Pending if polls <= 1 => None.into(),
        other => {
            polls -= 1;
            other.map(Some)
        }
    })
    .await
}

/// The manual's code, which is compiled as doc tests.
#[cfg(all(doctest, feature = "servers"))]
mod manual {
    macro_rules! pages {
        ($($name:ident)*) => {$(
            #[doc = include_str!(concat!("../../docs/", stringify!($name), ".md"))]
            mod $name {}
        )*};
    }

    #[doc = include_str!("../../README.md")]
    mod readme {}

    pages!(
        adopting brokers cluster consumers drivers errors files guide jobs kafka kv locks log managers
        mysql nats objects operating postgres production rabbitmq redis reservations services sql
        sqlite stores testing xa
    );
}
