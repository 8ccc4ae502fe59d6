//! The copy of a message that is set aside.

use std::fmt;

pub(super) const ERROR_HEADER: &str = "dtm-error";
/// The header that says where a message was before it was set aside.
pub const SOURCE_HEADER: &str = "dtm-source";
pub(super) const PART_HEADER: &str = "dtm-part";
/// It keeps a message's identity through being set aside and replayed.
pub(super) const ORIGIN_HEADER: &str = "dtm-origin";
/// If a whole copy is refused, the body goes in parts of this size, without the longer headers.
const PART: usize = 256 << 10;
const SHORT_HEADER: usize = 1 << 10;

/// The copy of a message that is set aside, or one part of it.
pub struct AsideCopy<'m> {
    /// All of the body, or this part of it.
    pub body: &'m [u8],
    /// The headers to add.
    pub notes: Vec<(&'static str, String)>,
    longest_header: usize,
}

impl<'m> AsideCopy<'m> {
    /// Whether it keeps the original's header of this name and size.
    pub fn keeps(&self, name: &str, size: usize) -> bool {
        size <= self.longest_header
            && ![ERROR_HEADER, SOURCE_HEADER, PART_HEADER, ORIGIN_HEADER].contains(&name)
    }

    pub(crate) fn whole(body: &'m [u8], why: &str, origin: Option<&str>) -> Self {
        let origin = origin.map(|origin| (ORIGIN_HEADER, origin.into()));
        let notes = [(ERROR_HEADER, why.into())].into_iter().chain(origin).collect();
        Self { body, notes, longest_header: usize::MAX }
    }

    pub(super) fn parts(&self) -> Vec<Self> {
        let count = self.body.len().div_ceil(PART).max(1);
        let part = |index: usize| Self {
            body: self.body.chunks(PART).nth(index).unwrap_or_default(),
            notes: [&self.notes[..], &[(PART_HEADER, format!("{}/{count}", index + 1))]].concat(),
            longest_header: SHORT_HEADER,
        };
        (0..count).map(part).collect()
    }
}

impl fmt::Debug for AsideCopy<'_> {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsideCopy").finish_non_exhaustive()
    }
}
