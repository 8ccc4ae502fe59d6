//! What tells one broker from another. Its text is a stored format.

use std::fmt;

use sha2::{Digest, Sha256};

/// A longer address is cut, and ends with its digest.
const MAX_ADDRESS: usize = 64;

#[derive(Clone)]
pub(crate) struct Identity {
    pub kind: &'static str,
    /// Where the application connects to, with no login. It is empty if that is not known.
    pub address: String,
    /// What the broker has said of itself, in words with no comma. There are none if it is not known.
    pub traits: Vec<String>,
}

/// How two identities of one kind compare.
pub(crate) struct Likeness {
    /// Both addresses are known, and they differ.
    pub is_elsewhere: bool,
    /// `None` unless both have traits.
    pub shares_a_trait: Option<bool>,
}

impl Identity {
    /// `None` if `other` is of another kind.
    pub fn compare(&self, other: &str) -> Option<Likeness> {
        let other = other.strip_prefix(self.kind)?;
        // Version 1 had no address, and traits only for Kafka.
        let parted = other.split_once(" with ").or(other.split_once(" cluster "));
        let (address, traits) = parted.unwrap_or((other, ""));
        let is_shared = || traits.split(',').any(|it| self.traits.iter().any(|own| own == it));
        Some(Likeness {
            is_elsewhere: address
                .strip_prefix(" at ")
                .is_some_and(|address| !self.address.is_empty() && address != self.short_address()),
            shares_a_trait: (!traits.is_empty() && !self.traits.is_empty()).then(is_shared),
        })
    }

    fn short_address(&self) -> String {
        let address = String::from_iter(self.address.split_whitespace());
        let start = &address[..address.floor_char_boundary(MAX_ADDRESS)];
        if start == address { address } else { format!("{start}~{}", digest(&address)) }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind)?;
        if !self.address.is_empty() {
            write!(f, " at {}", self.short_address())?;
        }
        if !self.traits.is_empty() {
            write!(f, " with {}", self.traits.join(","))?;
        }
        Ok(())
    }
}

/// A short word that stands for `text`.
pub(crate) fn digest(text: &str) -> String {
    hex::encode(&Sha256::digest(text)[..4])
}
