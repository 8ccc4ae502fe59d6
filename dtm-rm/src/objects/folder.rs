//! Uploads to a folder that another process can abort, which `LocalFileSystem` lacks.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use dtm_core::async_trait;
use object_store::local::LocalFileSystem;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{Error, MultipartId, ObjectStoreExt, PutPayload, PutResult, Result};

use super::bucket::OWN;
use super::upload::PART;

/// File systems take 255 bytes, and the client adds a few while it copies.
const MAX_SEGMENT: usize = 250;

#[derive(Clone)]
pub(super) struct Folder(pub Arc<LocalFileSystem>);

impl Folder {
    pub fn refusal(&self, key: &Path) -> Option<String> {
        let is_long = key.parts().any(|part| part.as_ref().len() > MAX_SEGMENT);
        let long =
            is_long.then(|| format!("in a folder, each part has at most {MAX_SEGMENT} bytes"));
        let number = key.filename().and_then(|name| name.rsplit_once('#')).map(|(_, end)| end);
        let is_numbered =
            number.is_some_and(|end| !end.is_empty() && end.bytes().all(|it| it.is_ascii_digit()));
        long.or(is_numbered
            .then(|| "in a folder, `#` and a number at its end mark an unfinished file".into()))
    }

    /// Removes the files that the client has left beside `key` in a crash, and makes a deletion durable.
    pub async fn tidy(&self, key: &Path) -> Result<()> {
        self.on_file(key, |file| {
            // A copy numbers them from 0, and a put from 1.
            for number in 0.. {
                let mut link = file.clone().into_os_string();
                link.push(format!("#{number}"));
                if fs::remove_file(link).is_err() && number > 0 {
                    break;
                }
            }
            file.parent()
                .filter(|it| cfg!(unix) && it.is_dir())
                .map_or(Ok(()), |it| File::open(it)?.sync_all())
        })
        .await
    }

    async fn on_file(
        &self,
        key: &Path,
        work: impl FnOnce(PathBuf) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let file = self.0.path_to_filesystem(key)?;
        let done = tokio::task::spawn_blocking(move || work(file)).await?;
        done.map_err(|error| Error::Generic { store: "LocalFileSystem", source: error.into() })
    }
}

/// An upload is a file, which its completion renames and its abort deletes.
#[async_trait]
impl MultipartStore for Folder {
    async fn create_multipart(&self, _: &Path) -> Result<MultipartId> {
        let id = format!("{OWN}/{}", uuid::Uuid::new_v4());
        let create = |file: PathBuf| {
            file.parent().map_or(Ok(()), fs::create_dir_all)?;
            File::create_new(file).map(drop)
        };
        self.on_file(&Path::parse(&id)?, create).await.map(|()| id)
    }

    async fn put_part(
        &self,
        _: &Path,
        id: &MultipartId,
        index: usize,
        part: PutPayload,
    ) -> Result<PartId> {
        let write = move |file| {
            let mut file = File::options().write(true).open(file)?;
            file.seek(SeekFrom::Start(index as u64 * PART as u64))?;
            part.iter().try_for_each(|bytes| file.write_all(bytes))?;
            file.sync_data()
        };
        self.on_file(&Path::parse(id)?, write).await.map(|()| PartId { content_id: String::new() })
    }

    async fn complete_multipart(
        &self,
        key: &Path,
        id: &MultipartId,
        _: Vec<PartId>,
    ) -> Result<PutResult> {
        self.0.rename(&Path::parse(id)?, key).await?;
        Ok(PutResult { e_tag: None, version: None, extensions: Default::default() })
    }

    async fn abort_multipart(&self, _: &Path, id: &MultipartId) -> Result<()> {
        self.0.delete(&Path::parse(id)?).await
    }
}
