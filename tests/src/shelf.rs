//! A new bucket: on the S3 server of `scripts/test s3` if that runs, and else a folder.

use std::collections::BTreeMap;
use std::sync::Arc;

use dtm_rm::objects::Bucket;
use futures::TryStreamExt;
use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredential};
use object_store::client::{HttpConnector, HttpRequest, ReqwestConnector};
use object_store::local::LocalFileSystem;
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt};
use tempfile::TempDir;

pub enum Shelf {
    Folder(TempDir),
    S3 { endpoint: String, name: String },
}

impl Shelf {
    pub async fn new() -> Self {
        match std::env::var("DTM_TEST_S3") {
            Ok(url) => Self::on(&url).await,
            Err(_) => Self::Folder(tempfile::tempdir().unwrap()),
        }
    }

    /// On the server that has this URL.
    pub async fn on(url: &str) -> Self {
        let endpoint = format!("http://{}", url.rsplit('@').next().unwrap());
        let shelf = Self::S3 { endpoint, name: format!("b{:x}", fastrand::u64(..)) };
        shelf.as_admin("PUT", "").await;
        shelf
    }

    /// As the user `app`.
    pub fn bucket(&self) -> Bucket {
        match self {
            Self::Folder(folder) => {
                Bucket::folder(LocalFileSystem::new_with_prefix(folder).unwrap())
            }
            Self::S3 { endpoint, .. } => self.bucket_at(endpoint),
        }
    }

    pub fn bucket_at(&self, endpoint: &str) -> Bucket {
        Bucket::new(|retry| self.builder(endpoint).with_retry(retry).build()).unwrap()
    }

    fn builder(&self, endpoint: &str) -> AmazonS3Builder {
        let settings = Self::variables(endpoint).into_iter();
        let builder = settings.fold(AmazonS3Builder::new(), |builder, (name, value)| {
            builder.with_config(name.to_lowercase().parse().unwrap(), value)
        });
        builder.with_url(self.url())
    }

    pub fn variables(endpoint: &str) -> [(&'static str, &str); 4] {
        [
            ("AWS_ENDPOINT", endpoint),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", "app"),
            ("AWS_SECRET_ACCESS_KEY", "app-secret"),
        ]
    }

    pub fn url(&self) -> String {
        match self {
            Self::Folder(folder) => format!("file://{}", folder.path().display()),
            Self::S3 { name, .. } => format!("s3://{name}"),
        }
    }

    pub fn plain(&self) -> Arc<dyn ObjectStore> {
        match self {
            Self::Folder(folder) => Arc::new(LocalFileSystem::new_with_prefix(folder).unwrap()),
            Self::S3 { endpoint, .. } => Arc::new(self.builder(endpoint).build().unwrap()),
        }
    }

    pub async fn read(&self, key: &str) -> Option<Vec<u8>> {
        read(&*self.plain(), key).await
    }

    /// Each object's text by its key, and an entry for anything unfinished.
    pub async fn all(&self) -> BTreeMap<String, String> {
        let (client, mut all) = (self.plain(), BTreeMap::new());
        for object in client.list(None).try_collect::<Vec<_>>().await.unwrap() {
            let text = read(&*client, object.location.as_ref()).await.unwrap_or_default();
            all.insert(object.location.into(), String::from_utf8_lossy(&text).into());
        }
        all.extend(self.unfinished().await.into_iter().map(|it| (it, "unfinished".into())));
        all
    }

    /// What a listing leaves out. On S3, each is a key and `?uploadId=`, and an id.
    pub async fn unfinished(&self) -> Vec<String> {
        let Self::Folder(folder) = self else {
            let listed = self.as_admin("GET", "?uploads").await;
            let upload =
                |it| format!("{}?uploadId={}", between(it, "Key"), between(it, "UploadId"));
            return listed.split("<Upload>").skip(1).map(upload).collect();
        };
        let find = std::process::Command::new("find")
            .arg(folder.path())
            .args(["-regex", ".*#[0-9]+"])
            .output();
        String::from_utf8(find.unwrap().stdout).unwrap().lines().map(Into::into).collect()
    }

    pub async fn as_admin(&self, method: &str, rest: &str) -> String {
        let Self::S3 { endpoint, name } = self else { panic!("it is a folder") };
        let mut request = HttpRequest::new(String::new().into());
        *request.method_mut() = method.parse().unwrap();
        *request.uri_mut() = format!("{endpoint}/{name}{rest}").parse().unwrap();
        let admin = AwsCredential {
            key_id: "admin".into(),
            secret_key: "admin-secret".into(),
            token: None,
        };
        AwsAuthorizer::new(&admin, "s3", "us-east-1").try_authorize(&mut request, None).unwrap();
        let client = ReqwestConnector::default()
            .connect(&ClientOptions::new().with_allow_http(true))
            .unwrap();
        let (head, body) = client.execute(request).await.unwrap().into_parts();
        let text = String::from_utf8(body.bytes().await.unwrap().into()).unwrap();
        assert!(head.status.is_success(), "{text}");
        text
    }
}

async fn read(client: &dyn ObjectStore, key: &str) -> Option<Vec<u8>> {
    match client.get(&object_store::path::Path::parse(key).unwrap()).await {
        Err(object_store::Error::NotFound { .. }) => None,
        found => Some(found.unwrap().bytes().await.unwrap().into()),
    }
}

fn between<'a>(xml: &'a str, tag: &str) -> &'a str {
    xml.split_once(&format!("<{tag}>")).unwrap().1.split('<').next().unwrap()
}
