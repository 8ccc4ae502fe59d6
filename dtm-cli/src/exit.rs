//! Exit codes.

use std::process::ExitCode;

use dtm_core::FullText;
use dtm_net::internal::ids::Failure;

/// What a command that ran to its end has found.
#[derive(Clone, Copy)]
pub enum Finding {
    Fine = 0,
    Attention = 1,
}

/// A command line that parses, and still makes no sense.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub &'static str);

/// An argument that is malformed, and how to write it.
#[derive(Debug, thiserror::Error)]
#[error("{argument} is wrong: {form}")]
pub struct Malformed {
    pub argument: String,
    pub form: &'static str,
}

impl Finding {
    pub fn unless(fine: bool) -> Self {
        if fine { Self::Fine } else { Self::Attention }
    }
}

pub fn report(error: &anyhow::Error) -> ExitCode {
    eprintln!("dtm: {}", crate::print::plain(&error.full_text()));
    ExitCode::from(match (error.downcast_ref(), error.downcast_ref()) {
        _ if error.is::<Usage>() || error.is::<Malformed>() => 2,
        (Some(Failure::NotFound(_)), _) => 4,
        (Some(Failure::Refused(_)), _) | (_, Some(dtm_core::Error::Refused(_))) => 5,
        _ => 3,
    })
}
