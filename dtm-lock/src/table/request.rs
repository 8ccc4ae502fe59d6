//! What a request asks for, and what makes one malformed.

use super::LockId;
use crate::{Error, Mode};

const MAX_NAME: usize = 255;
/// How deep sublocks may nest.
pub const MAX_DEPTH: u8 = 127;

/// The options of a request that the table acts on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    /// Fail rather than wait.
    pub no_queue: bool,
    /// Grant a new `NL` lock past the queue.
    pub expedite: bool,
    /// Queue a conversion behind the others.
    pub queue_conversion: bool,
    /// This wait is no part of a deadlock.
    pub no_deadlock_wait: bool,
    /// This lock, once granted, is no part of a deadlock.
    pub no_deadlock_block: bool,
}

/// What a name is looked up under.
#[derive(Clone, Copy, Debug)]
pub enum Scope<'a> {
    /// A namespace.
    Namespace(&'a str),
    /// The resource of a granted lock.
    Parent(LockId),
}

impl Flags {
    /// Fails unless the flags fit a new request.
    pub fn check_request(self, mode: Mode) -> Result<(), Error> {
        if self.expedite && mode != Mode::NL {
            Err(Error::Invalid("only a new NL lock can be expedited".into()))
        } else if self.queue_conversion {
            Err(Error::Invalid("`queue_conversion` is only for conversions".into()))
        } else {
            Ok(())
        }
    }

    /// Fails unless the flags fit a conversion.
    pub fn check_conversion(self, from: Mode, to: Mode) -> Result<(), Error> {
        if self.expedite {
            Err(Error::Invalid("only a new NL lock can be expedited".into()))
        } else if self.queue_conversion && from.covers(to) {
            Err(Error::IllegalQueuedConversion { from, to })
        } else {
            Ok(())
        }
    }
}

/// Fails unless both are within their limits, and gives the namespace's length.
pub fn check_names(namespace: &[u8], name: &[u8]) -> Result<u8, Error> {
    if name.is_empty() || name.len() > MAX_NAME {
        return Err(Error::NameLength(name.len()));
    }
    u8::try_from(namespace.len()).map_err(|_| Error::NameLength(namespace.len()))
}
