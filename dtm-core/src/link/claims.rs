//! What a branch's token says.

use serde::{Deserialize, Serialize};

use crate::log::Peer;
use crate::{BranchId, Name, TxnId};

/// Its postcard encoding travels between releases.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claims {
    pub txn: TxnId,
    pub branch: BranchId,
    pub issuer: Peer,
    /// Where the issuer's link is. See [`Self::issuer_has_link`].
    pub address: String,
    /// The only node that may start the branch, if there is one.
    pub target: Option<Name>,
}

impl Claims {
    /// An issuer with no link has no address to give, and no way to make a proof.
    pub fn issuer_has_link(&self) -> bool {
        !self.address.is_empty()
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("claims always encode into memory")
    }
}
