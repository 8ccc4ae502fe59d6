//! Object storage that is given as a URL. The doctor only lists it.

use anyhow::{Result, anyhow, ensure};
use dtm_core::async_trait;
use dtm_rm::objects::Bucket;
use object_store::ClientOptions;
use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpClient, HttpConnector, HttpError, HttpErrorKind};
use object_store::client::{HttpRequest, HttpResponse, HttpService};
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;

use crate::remote;

pub const KINDS: [&str; 2] = ["s3", "file"];

/// The command's own HTTP client, for requests with no body.
#[derive(Debug)]
struct Http;

/// Fails where a service's `objects` would.
pub async fn check(url: &str) -> Result<()> {
    let (kind, place) = url.split_once(':').unwrap_or_default();
    let place = place.trim_start_matches("//");
    ensure!(
        !place.contains('@') || kind == "file",
        "its keys go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    );
    let bucket = if kind == "file" {
        Bucket::folder(LocalFileSystem::new_with_prefix(place)?)
    } else {
        ensure!(
            std::env::var_os("AWS_ACCESS_KEY_ID").is_some(),
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT"
        );
        let (name, prefix) = place.split_once('/').unwrap_or((place, ""));
        let client = AmazonS3Builder::from_env().with_bucket_name(name).with_http_connector(Http);
        Bucket::new(|retry| {
            Ok(PrefixStore::new(client.clone().with_retry(retry).build()?, prefix))
        })?
    };
    bucket.check().await.map_err(|error| anyhow!(error))
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Self))
    }
}

#[async_trait]
impl HttpService for Http {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let answer = tokio::task::block_in_place(|| {
            let (head, mut body) = remote::agent().run(request.map(drop))?.into_parts();
            Ok::<_, ureq::Error>(HttpResponse::from_parts(head, body.read_to_vec()?.into()))
        });
        answer.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
    }
}
