//! The value block.

use std::ops::Deref;
use std::sync::Arc;

use crate::Error;

/// The contents of a resource's value block: up to 64 bytes, empty at first. It derefs to them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Value(Option<Arc<[u8]>>);

impl Value {
    /// The most bytes that a value block holds.
    pub const MAX_LEN: usize = 64;
}

/// Copies `bytes`, or fails with [`Error::ValueLength`].
pub fn value_of(bytes: &[u8]) -> Result<Value, Error> {
    if bytes.len() > Value::MAX_LEN {
        return Err(Error::ValueLength(bytes.len()));
    }
    Ok(Value((!bytes.is_empty()).then(|| bytes.into())))
}

impl AsRef<[u8]> for Value {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Deref for Value {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
}
