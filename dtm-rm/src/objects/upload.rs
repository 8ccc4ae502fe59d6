//! Sending a stream in parts, with bounded memory.

use std::collections::VecDeque;
use std::pin::Pin;

use bytes::Bytes;
use dtm_core::BoxError;
use futures::{Stream, StreamExt};
use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::{PutPayload, PutPayloadMut};
use tokio_util::task::AbortOnDropHandle;

use super::Bucket;
use super::plan::Upload;

/// The size of each part but the last.
pub(super) const PART: usize = 8 << 20;
/// Beside the one that is being read.
const AT_ONCE: usize = 4;
/// S3 takes no more.
pub(super) const MAX_PARTS: usize = 10_000;
/// A copy must fit into one attempt to settle.
pub(super) const MAX_PARTS_TO_COPY: usize = (5 << 10) / (PART >> 20);
/// Smaller pieces are copied, so that they do not keep the buffers alive that they are cut from.
const SMALL: usize = 16 << 10;

/// Cuts a stream into parts.
pub(super) struct Cutter<S> {
    contents: Pin<Box<S>>,
    rest: Bytes,
}

/// One upload's parts. Each has a task of its own, since the client hashes it.
#[derive(Default)]
pub(super) struct Parts {
    sending: VecDeque<AbortOnDropHandle<object_store::Result<PartId>>>,
    sent: Vec<PartId>,
}

impl<S: Stream<Item = Result<Bytes, E>>, E: Into<BoxError>> Cutter<S> {
    pub fn new(contents: S) -> Self {
        Self { contents: Box::pin(contents), rest: Bytes::new() }
    }

    /// One with fewer than [`PART`] bytes is the last.
    pub async fn next(&mut self) -> Result<PutPayload, BoxError> {
        let mut part = PutPayloadMut::new();
        while part.content_length() < PART {
            if self.rest.is_empty() {
                let Some(bytes) = self.contents.next().await else { break };
                self.rest = bytes.map_err(Into::into)?;
            }
            match self.rest.split_to(self.rest.len().min(PART - part.content_length())) {
                small if small.len() < SMALL => part.extend_from_slice(&small),
                large => part.push(large),
            }
        }
        Ok(part.freeze())
    }

    /// Sends `part`, and all that follows it.
    pub async fn send(
        mut self,
        mut part: PutPayload,
        bucket: &Bucket,
        upload: &Upload,
        most: usize,
    ) -> Result<Vec<PartId>, BoxError> {
        let mut parts = Parts::default();
        for _ in 0..most {
            let is_last = part.content_length() < PART;
            parts.send(bucket, upload, part).await?;
            part = if is_last { PutPayload::new() } else { self.next().await? };
            if part.content_length() == 0 {
                return parts.finish().await;
            }
        }
        Err("an object has at most 78 GiB, or 5 GiB in place of another; split it".into())
    }
}

impl Parts {
    pub async fn send(
        &mut self,
        bucket: &Bucket,
        upload: &Upload,
        part: PutPayload,
    ) -> Result<(), BoxError> {
        self.await_all_but(AT_ONCE - 1).await?;
        let (uploads, key, id) =
            (bucket.uploads.clone(), Path::parse(&upload.key)?, upload.id.clone());
        let index = self.sent.len() + self.sending.len();
        let task = tokio::spawn(async move { uploads.put_part(&key, &id, index, part).await });
        self.sending.push_back(AbortOnDropHandle::new(task));
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Vec<PartId>, BoxError> {
        self.await_all_but(0).await.map(|()| self.sent)
    }

    async fn await_all_but(&mut self, count: usize) -> Result<(), BoxError> {
        while self.sending.len() > count
            && let Some(task) = self.sending.pop_front()
        {
            self.sent.push(task.await??);
        }
        Ok(())
    }
}
