//! A node with a real link behind a proxy, and a scripted store.

use dtm_core::rm::Declared;
use dtm_core::{Branch, BranchKind, Node, Risk, TxnRef, Unsynced};
use dtm_net::{Link, LinkBuilder};

use crate::disk::Memory;
use crate::mock::{Mock, work};
use crate::proxy::Proxy;

pub const SECRET: &str = "a secret for the tests alone";

pub struct Site {
    pub node: Node,
    pub link: Link,
    pub store: Declared<Mock>,
    pub disk: Memory,
    pub proxy: Proxy,
}

/// A loopback address of this test's own, so that its port stays free between two uses.
pub fn own_address() -> std::net::SocketAddr {
    let host = [127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255)];
    (host, fastrand::u16(10_000..12_000)).into()
}

impl Site {
    pub async fn new() -> Self {
        Self::with(Link::builder().secret(SECRET)).await
    }

    pub async fn with(link: LinkBuilder) -> Self {
        Self::open(Memory::default(), Mock::new("store"), link).await
    }

    /// Crashes, and comes back at another address.
    pub async fn restart(self) -> Self {
        dtm_core::testing::crash(&self.node);
        Self::open(self.disk, Mock::clone(&self.store), Link::builder().secret(SECRET)).await
    }

    /// Starts a branch of `txn` here, from a token in its text form, and works in it.
    pub async fn start<K: BranchKind>(&self, txn: &TxnRef) -> Branch<K> {
        let token = txn.add_branch().unwrap().to_string().parse().unwrap();
        let branch = self.node.start_branch(token).await.unwrap();
        work(&branch, &[&self.store]).await;
        branch
    }

    /// Runs an unsynchronized branch of `txn` here, which calls each of `next` in turn.
    pub async fn call(&self, txn: &TxnRef, next: &[&Self]) {
        let branch = self.start::<Unsynced>(txn).await;
        if let [first, rest @ ..] = next {
            Box::pin(first.call(&branch, rest)).await;
        }
        branch.leave();
    }

    async fn open(disk: Memory, store: Mock, link: LinkBuilder) -> Self {
        let node = disk.open(Node::builder().accept(Risk::OpenLink)).await;
        let address = own_address();
        let proxy = Proxy::to(address).await;
        let link = link.advertise(proxy.address.to_string()).listen(&node, address).await.unwrap();
        Self { store: store.on(&node).await, node, link, disk, proxy }
    }
}
