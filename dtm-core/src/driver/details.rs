//! What comes with a reply or an event, and the machine does not need to know.

use std::sync::Arc;

use crate::{AbortReason, BoxError, FullText};

/// Most replies have none, and each is moved many times on its way. So this is one pointer.
#[derive(Debug, Default)]
pub(crate) struct Details(Option<Box<Parts>>);

#[derive(Debug, Default)]
pub(crate) struct Parts {
    pub reason: Option<AbortReason>,
    pub payload: Option<Arc<[u8]>>,
    pub error: Option<String>,
}

impl Details {
    pub fn of_reason(reason: Option<AbortReason>) -> Self {
        reason
            .map_or_else(Self::default, |it| Parts { reason: Some(it), ..Parts::default() }.into())
    }

    pub fn of_payload(payload: Arc<[u8]>) -> Self {
        Parts { payload: Some(payload), ..Parts::default() }.into()
    }

    pub fn of_error(error: impl Into<BoxError>) -> Self {
        Parts { error: Some(error.into().full_text()), ..Parts::default() }.into()
    }

    pub fn into_parts(self) -> Parts {
        self.0.map_or_else(Parts::default, |parts| *parts)
    }
}

impl From<Parts> for Details {
    fn from(parts: Parts) -> Self {
        Self(Some(Box::new(parts)))
    }
}
