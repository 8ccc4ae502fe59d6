//! A handler's word on its own failure.

use std::error::Error as StdError;
use std::fmt;
use std::time::Duration;

use dtm_core::BoxError;
use dtm_core::kit::causes;

/// An error with which the handler of a message or a job says when to try again, if ever.
///
/// It is also found among the causes of an error of your own.
///
/// ```
/// use dtm_rm::Retry;
/// use std::time::Duration;
///
/// fn judge(status: u16) -> anyhow::Result<()> {
///     match status {
///         400 => Err(Retry::never("the address is refused"))?,
///         429 => Err(Retry::after(Duration::from_secs(30), "the provider is busy"))?,
///         _ => Ok(()),
///     }
/// }
/// # assert!(judge(400).is_err());
/// ```
#[derive(Debug)]
pub struct Retry(Advised);

/// It is the source of a [`Retry`], since boxing an `anyhow::Error` hides the outermost type.
#[derive(Debug)]
struct Advised {
    advice: Advice,
    error: BoxError,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Advice {
    Never,
    After(Duration),
}

impl Retry {
    /// The failure is final. A message is set aside at once, and a job has failed for good.
    pub fn never(error: impl Into<BoxError>) -> Self {
        Self(Advised { advice: Advice::Never, error: error.into() })
    }

    /// The next attempt comes after `pause`, in place of the back-off. The failure counts as usual.
    pub fn after(pause: Duration, error: impl Into<BoxError>) -> Self {
        Self(Advised { advice: Advice::After(pause), error: error.into() })
    }
}

impl Advice {
    pub fn in_error(error: &(dyn StdError + 'static)) -> Option<Self> {
        causes(error).find_map(|cause| Some(cause.downcast_ref::<Advised>()?.advice))
    }
}

impl fmt::Display for Retry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.advice {
            Advice::Never => f.write_str("it can never succeed"),
            Advice::After(pause) => write!(f, "it must wait for {pause:?}"),
        }
    }
}

impl StdError for Retry {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&self.0)
    }
}

impl fmt::Display for Advised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl StdError for Advised {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.error.source()
    }
}
