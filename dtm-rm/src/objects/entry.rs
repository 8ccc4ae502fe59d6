//! One key that a transaction has taken, and what it has written there.

use std::sync::Arc;

use dtm_core::BoxError;
use dtm_core::kit::Under;
use object_store::path::Path;
use object_store::{Attributes, ObjectStoreExt, PutOptions, PutPayload};

use super::bucket::{Bucket, OWN, found};
use super::plan::{Next, Plan, Upload};
use crate::jobs::pledges::{Pledge, encode};

pub(super) struct Entry {
    pub pledge: Arc<Pledge>,
    pub key: Path,
    /// What the pledge says, which is how to undo the work.
    pub undo: Plan,
    /// Whether the key had an object when it was taken, once the bucket has said.
    pub is_replacing: Option<bool>,
    /// In order, with those that a savepoint has undone.
    pub versions: Vec<(Version, Under)>,
}

#[derive(Clone)]
pub(super) enum Version {
    /// An object at the key itself, or at one of dtm's own.
    At(String),
    Deleted,
}

impl Entry {
    /// What the transaction has left at the key, if it has changed that.
    pub fn latest(&self) -> Option<Version> {
        let kept = self.versions.iter().rev().find(|(_, under)| under.is_kept());
        kept.map(|(version, _)| version.clone())
            .or((self.is_replacing == Some(false)).then_some(Version::Deleted))
    }

    /// Puts an object of one part, and gives its place. Unlike an upload, that has a name before it begins.
    pub async fn put_whole(
        &mut self,
        bucket: &Bucket,
        attributes: Attributes,
        contents: PutPayload,
    ) -> Result<String, BoxError> {
        let (is_direct, staged) = (self.take_place(), self.new_staged_key());
        self.pledge.held.note(&encode(&self.undo)?).await?;
        let size = contents.content_length() as u64;
        let (path, options) =
            (Path::parse(&staged)?, PutOptions { attributes, ..Default::default() });
        let put = bucket.client.put_opts(&path, contents, options).await;
        // The clean-up may have come first.
        if let Err(error) = self.pledge.held.check().await {
            found(bucket.client.delete(&path).await)?;
            return Err(error);
        }
        put?;
        if !is_direct {
            return Ok(staged);
        }
        bucket.copy_whole(&path, &self.key, size).await?;
        Ok(self.undo.key.clone())
    }

    /// Begins an upload that the pledge knows of.
    pub async fn begin_upload(
        &mut self,
        bucket: &Bucket,
        attributes: Attributes,
    ) -> Result<Upload, BoxError> {
        let key = if self.take_place() { self.undo.key.clone() } else { self.new_staged_key() };
        bucket.begin_upload(key, attributes, &mut self.undo, &self.pledge.held).await
    }

    /// Puts a new object in its place, and gives the plan for after the commit.
    pub async fn vote(&self, bucket: &Bucket) -> Result<Vec<u8>, BoxError> {
        let mut plan = self.undo.clone();
        bucket.abort_uploads(&mut plan).await?;
        let is_replacing = self.is_replacing == Some(true);
        plan.next = match self.latest() {
            Some(Version::Deleted) if is_replacing => Next::Delete,
            None | Some(Version::Deleted) => plan.next,
            Some(Version::At(from)) if is_replacing => Next::Replace { from },
            Some(Version::At(from)) => {
                if from != plan.key {
                    bucket.copy(&from, &mut plan, &self.pledge.held).await?;
                }
                Next::Nothing
            }
        };
        encode(&plan)
    }

    /// Whether a put may go straight to the key, as a new object's first does.
    fn take_place(&mut self) -> bool {
        self.is_replacing == Some(false)
            && std::mem::replace(&mut self.undo.next, Next::Delete) == Next::Nothing
    }

    fn new_staged_key(&mut self) -> String {
        let key = format!("{OWN}/{}", uuid::Uuid::new_v4());
        self.undo.staged.push(key.clone());
        key
    }
}
