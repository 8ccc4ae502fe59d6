//! They run on a folder, and with `scripts/test s3` on SeaweedFS.

mod changes;
mod late;

use std::collections::BTreeMap;

use dtm_core::{Node, TxnRef};
use dtm_rm::objects::{Bucket, Objects};
use dtm_tests::rig::Store;
use dtm_tests::shelf::Shelf;

use super::{replica, settled};
use crate::jobs::Site;

struct Replica {
    node: Node,
    db: Store,
    objects: Objects,
}

async fn start(kind: &str) -> (Site, Shelf, Replica) {
    let (site, shelf) = (Site::new(kind).await, Shelf::new().await);
    let replica = Replica::on(&site.url, shelf.bucket()).await;
    (site, shelf, replica)
}

impl Replica {
    async fn on(url: &str, bucket: Bucket) -> Self {
        let (node, db) = replica(url).await;
        Self { objects: db.objects("media", bucket).await.unwrap(), node, db }
    }

    async fn commit(&self, objects: &[(&str, &'static str)]) {
        let txn = self.node.begin().await.unwrap();
        for (key, text) in objects {
            self.objects.put(&txn, key, *text).await.unwrap();
        }
        txn.commit().await.unwrap();
    }

    async fn get(&self, txn: &TxnRef, key: &str) -> Option<String> {
        let object = self.objects.get(txn, key).await.unwrap()?;
        assert_eq!(object.meta.location.as_ref(), key);
        Some(String::from_utf8(object.bytes().await.unwrap().into()).unwrap())
    }

    /// Once all is settled, the bucket has these and nothing else.
    async fn expect(&self, shelf: &Shelf, objects: &[(&str, &str)]) {
        settled(&self.db).await;
        let due = objects.iter().map(|(key, text)| (key.to_string(), text.to_string()));
        assert_eq!(shelf.all().await, BTreeMap::from_iter(due));
    }
}
