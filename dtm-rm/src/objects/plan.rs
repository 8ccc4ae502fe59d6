//! What is left to do for one key, and doing it. A plan is a pledge's body, and so a stored format.
//!
//! Nobody else changes the key while its pledge is there. A late request must not outlast that. A late
//! upload finds itself aborted, and a late copy finds its source gone. Nothing stops a late deletion, so
//! after one that got no answer the pledge stays until the server would refuse it as too old.

use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use dtm_core::{BoxError, async_trait};
use object_store::path::Path;
use object_store::{
    Attributes, GetOptions, GetResult, ObjectMeta, ObjectStoreExt, PutMultipartOptions,
};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::bucket::{Bucket, found};
use super::upload::{PART, Parts};
use crate::jobs::pledges::{Duty, Held, decode, encode};

/// For a deletion to be sent and answered.
const DELETING: Duration = Duration::from_secs(20);
/// S3 and Azure refuse a request that was signed over 15 minutes ago.
const QUARANTINE: Duration = Duration::from_secs(16 * 60);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Plan {
    /// As its client prints itself.
    pub bucket: String,
    pub key: String,
    pub next: Next,
    /// Those that may be unfinished.
    pub uploads: Vec<Upload>,
    /// The keys of dtm's own objects, which go before any deletion of the key.
    pub staged: Vec<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Next {
    Nothing,
    Replace {
        from: String,
    },
    Delete,
    /// A deletion may have been sent.
    DeleteAgain,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Upload {
    pub key: String,
    pub id: String,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot {verb} the object {key:?}")]
struct Unsettled {
    verb: &'static str,
    key: String,
    source: BoxError,
}

#[async_trait]
impl Duty for Bucket {
    async fn settle(&self, body: &[u8], held: &Held) -> Result<(), BoxError> {
        let plan: Plan = decode(body)?;
        let verb = match plan.next {
            Next::Nothing => "clean up after",
            Next::Replace { .. } => "replace",
            Next::Delete | Next::DeleteAgain => "delete",
        };
        let key = plan.key.clone();
        Ok(self.follow(plan, held).await.map_err(|source| Unsettled { verb, key, source })?)
    }
}

impl Bucket {
    pub(super) async fn abort_uploads(&self, plan: &mut Plan) -> Result<(), BoxError> {
        for Upload { key, id } in &plan.uploads {
            found(self.uploads.abort_multipart(&Path::parse(key)?, id).await)?;
        }
        plan.uploads.clear();
        Ok(())
    }

    /// Begins an upload to `key`, and notes `plan` with that.
    pub(super) async fn begin_upload(
        &self,
        key: String,
        attributes: Attributes,
        plan: &mut Plan,
        held: &Held,
    ) -> Result<Upload, BoxError> {
        let (path, options) =
            (Path::parse(&key)?, PutMultipartOptions { attributes, ..Default::default() });
        let upload = Upload { id: self.uploads.create_multipart_opts(&path, options).await?, key };
        plan.uploads.push(upload.clone());
        let noted = async { held.note(&encode(plan)?).await }.await;
        if noted.is_err() {
            found(self.uploads.abort_multipart(&path, &upload.id).await)?;
        }
        noted.map(|()| upload)
    }

    /// Copies a staged object to the plan's key. A large one passes through this process, since a server's
    /// copy can outlast the client's timeout, and cannot be stopped once it has begun.
    pub(super) async fn copy(
        &self,
        from: &str,
        plan: &mut Plan,
        held: &Held,
    ) -> Result<(), BoxError> {
        let (from, key) = (Path::parse(from)?, Path::parse(&plan.key)?);
        let head = GetOptions { head: true, ..Default::default() };
        let GetResult { meta: ObjectMeta { size, .. }, attributes, .. } =
            self.client.get_opts(&from, head).await?;
        if size < PART as u64 || self.folder.is_some() {
            return self.copy_whole(&from, &key, size).await;
        }
        let upload = self.begin_upload(plan.key.clone(), attributes, plan, held).await?;
        let mut parts = Parts::default();
        for start in (0..size).step_by(PART) {
            let part = self.client.get_range(&from, start..size.min(start + PART as u64)).await?;
            parts.send(self, &upload, part.into()).await?;
        }
        self.uploads.complete_multipart(&key, &upload.id, parts.finish().await?).await?;
        plan.uploads.pop();
        Ok(())
    }

    async fn follow(&self, mut plan: Plan, held: &Held) -> Result<(), BoxError> {
        let (own, key) = (self.client.to_string(), Path::parse(&plan.key)?);
        if plan.bucket != own {
            return Err(format!(
                "it is in {}, and this replica has {own}; give all replicas the same",
                plan.bucket
            )
            .into());
        }
        self.abort_uploads(&mut plan).await?;
        let next = std::mem::replace(&mut plan.next, Next::Nothing);
        if let Next::Replace { from } = &next {
            self.copy(from, &mut Plan { next: next.clone(), ..plan.clone() }, held).await?;
            held.note(&encode(&plan)?).await?;
        }
        for staged in std::mem::take(&mut plan.staged) {
            let staged = Path::parse(staged)?;
            found(self.client.delete(&staged).await)?;
            self.tidy(&staged).await?;
        }
        if matches!(next, Next::Delete | Next::DeleteAgain) && self.has(&key).await? {
            let start = SystemTime::now();
            held.note(&encode(&Plan { next: Next::DeleteAgain, ..plan.clone() })?).await?;
            found(in_time(start, self.deleter.delete(&key)).await?)?;
            if self.has(&key).await? {
                return Err("the server says that it has, and still has the object".into());
            }
        }
        self.tidy(&key).await?;
        if next == Next::DeleteAgain {
            let why = format!(
                "a deletion of {:?} got no answer and may still arrive, so the key rests for 16 minutes",
                plan.key
            );
            held.put_off(&encode(&plan)?, QUARANTINE, &why).await?;
        }
        Ok(())
    }
}

/// Polls `request` only for a while after `start`, also in a process or a machine that was paused since.
async fn in_time<T>(start: SystemTime, request: impl Future<Output = T>) -> Result<T, BoxError> {
    let mut request = pin!(request);
    let checked = std::future::poll_fn(|cx| match start.elapsed().unwrap_or_default() < DELETING {
        true => request.as_mut().poll(cx).map(Some),
        false => Poll::Ready(None),
    });
    let answer = timeout(DELETING, checked).await.ok().flatten();
    answer.ok_or_else(|| format!("it gave no answer within {DELETING:?}").into())
}
