//! For the error types of `dtm-lock` and `dtm-net`, whose text has their causes already.

use std::error::Error as StdError;

use crate::{AbortReason, BoxError};

/// `reason` as a link in the chain, which does not repeat its text.
pub fn reason_as_source(reason: &AbortReason) -> &(dyn StdError + 'static) {
    reason.as_source()
}

/// `cause` as a link in the chain, unless it is a mere message.
pub fn cause_as_source(cause: &BoxError) -> Option<&(dyn StdError + 'static)> {
    crate::base::unless_only_text(&**cause)
}
