//! The user's client, with what dtm needs beyond the trait `ObjectStore`.

use std::fmt;
use std::sync::Arc;

use dtm_core::BoxError;
use futures::TryStreamExt;
use object_store::local::LocalFileSystem;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};

use super::folder::Folder;

/// The first part of the keys under which new contents wait for the commit.
pub(super) const OWN: &str = ".dtm";

/// Where objects are kept.
#[derive(Clone)]
pub struct Bucket {
    pub(super) client: Arc<dyn ObjectStore>,
    pub(super) deleter: Arc<dyn ObjectStore>,
    pub(super) uploads: Arc<dyn MultipartStore>,
    pub(super) folder: Option<Folder>,
}

impl Bucket {
    /// S3, Google Cloud Storage or Azure. `client` builds yours, or a `PrefixStore` of it, and must pass
    /// its argument to the builder's `with_retry`.
    ///
    /// It is called twice. One client repeats no request, since a deletion that is repeated unseen could
    /// arrive after the key's next object.
    pub fn new<C: ObjectStore + MultipartStore>(
        client: impl Fn(RetryConfig) -> object_store::Result<C>,
    ) -> object_store::Result<Self> {
        let deleter = Arc::new(client(RetryConfig { max_retries: 0, ..Default::default() })?);
        let client = Arc::new(client(RetryConfig::default())?);
        Ok(Self { client: client.clone(), deleter, uploads: client, folder: None })
    }

    /// A folder, from `LocalFileSystem::new_with_prefix`. All replicas must see the same one. Its changes
    /// are synced to the disk, and it keeps no attributes.
    pub fn folder(client: LocalFileSystem) -> Self {
        let client = Arc::new(client.with_fsync(true));
        let folder = Folder(client.clone());
        Self {
            deleter: client.clone(),
            client,
            uploads: Arc::new(folder.clone()),
            folder: Some(folder),
        }
    }

    /// Fails unless it is there and can be listed. It writes nothing.
    pub async fn check(&self) -> Result<(), BoxError> {
        let first = self.client.list(Some(&OWN.into())).try_next().await;
        first.map(drop).map_err(|error| {
            format!("{error}; check that the bucket exists, and that this user may list it").into()
        })
    }

    /// Has the server copy an object of `size` bytes.
    pub(super) async fn copy_whole(
        &self,
        from: &Path,
        to: &Path,
        size: u64,
    ) -> Result<(), BoxError> {
        self.client.copy(from, to).await?;
        // Azure may answer first, and shows no bytes until it has copied all.
        let is_whole = self.client.head(to).await?.size == size;
        Ok(is_whole.then_some(()).ok_or("the server has not finished its copy")?)
    }

    pub(super) async fn tidy(&self, key: &Path) -> object_store::Result<()> {
        match &self.folder {
            Some(folder) => folder.tidy(key).await,
            None => Ok(()),
        }
    }

    pub(super) async fn has(&self, key: &Path) -> object_store::Result<bool> {
        Ok(found(self.client.head(key).await)?.is_some())
    }
}

/// `None` if there is no such object, or no such upload.
pub(super) fn found<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}

impl fmt::Debug for Bucket {
    /// Leaves out the client's credentials.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Bucket").field(&self.client.to_string()).finish()
    }
}
