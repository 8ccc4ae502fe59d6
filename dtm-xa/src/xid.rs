//! A branch's id, as XA lays it out.

use std::ffi::c_long;

use dtm_core::Xid;

/// "dtm1" in ASCII.
const FORMAT: c_long = 0x6474_6d31;
const MAX_PART: usize = 64;

/// XA's `XID`. The global id comes first in `data`, and the branch qualifier right after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub(crate) struct RawXid {
    format: c_long,
    global_len: c_long,
    branch_len: c_long,
    data: [u8; 2 * MAX_PART],
}

impl RawXid {
    pub const NULL: Self = Self { format: -1, global_len: 0, branch_len: 0, data: [0; _] };

    /// The rest of `data` is zero, since some stores compare all of it.
    pub fn of(xid: &Xid) -> Self {
        let (global, branch) = xid.xa_parts();
        let mut data = [0; _];
        let bytes = global.bytes().chain(branch.bytes());
        data.iter_mut().zip(bytes).for_each(|(place, byte)| *place = byte);
        let (global_len, branch_len) = (global.len() as c_long, branch.len() as c_long);
        Self { format: FORMAT, global_len, branch_len, data }
    }

    /// The text of the [`Xid`] if it is one, and otherwise a description in hexadecimal.
    pub fn to_text(self) -> String {
        let format = self.format;
        match (self.to_xid(), self.parts()) {
            (Some(xid), _) => xid.to_string(),
            (None, Some((global, branch))) => {
                format!("xa:{format}:{}:{}", hex::encode(global), hex::encode(branch))
            }
            (None, None) => format!("xa:{format}:malformed:{}", hex::encode(self.data)),
        }
    }

    /// Whether it has the bytes of `other`, whatever it says of their format and lengths.
    pub fn has_bytes_of(&self, other: &Self) -> bool {
        let same_parts = self.parts().is_some() && self.parts() == other.parts();
        same_parts || self.data == other.data
    }

    fn to_xid(self) -> Option<Xid> {
        let (global, branch) = self.parts().filter(|_| self.format == FORMAT)?;
        let text = format!("{}:{}", str::from_utf8(global).ok()?, str::from_utf8(branch).ok()?);
        text.parse().ok().filter(|xid| Self::of(xid).parts() == self.parts())
    }

    fn parts(&self) -> Option<(&[u8], &[u8])> {
        let length = |len| usize::try_from(len).ok().filter(|len| *len <= MAX_PART);
        let (global, rest) = self.data.split_at(length(self.global_len).filter(|len| *len > 0)?);
        Some((global, &rest[..length(self.branch_len)?]))
    }
}
