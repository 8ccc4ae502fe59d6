//! Messages that are a serde type as JSON.

use dtm_core::{BoxError, Error};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Retry;

pub(crate) fn to_json(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(value)
        .map_err(|error| Error::Invalid(format!("the message cannot be written as JSON: {error}")))
}

/// Gives `body` to `handler`, or fails for good.
pub(crate) async fn from_json<T: DeserializeOwned, F, E>(
    body: &[u8],
    handler: &impl Fn(T) -> F,
) -> Result<(), BoxError>
where
    F: Future<Output = Result<(), E>>,
    E: Into<BoxError>,
{
    let unreadable = |error| {
        Retry::never(format!(
            "its body is not the JSON of a {}: {error}",
            std::any::type_name::<T>()
        ))
    };
    let handling = handler(serde_json::from_slice(body).map_err(unreadable)?);
    handling.await.map_err(Into::into)
}
