//! Authorizing a branch.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::driver::Host;
use crate::link::Claims;
use crate::{Error, Name, TxnId, TxnRef};

const PREFIX: &str = "dtm1.";

/// The right to start one branch, once, with [`Node::start_branch`](crate::Node::start_branch).
///
/// A token that is neither started nor revoked by the end aborts the transaction, since work
/// that was meant to be part of it is missing.
///
/// Its text form, from `to_string` and `parse`, has only `A-Za-z0-9._-` and is safe in a header.
/// Whoever has it can join the transaction, so `Debug` does not show it.
///
/// ```
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let node = dtm_core::Node::open(folder.path()).await?;
/// let txn = node.begin().await?;
/// let text = txn.add_branch()?.to_string();
/// node.start_branch::<dtm_core::Unsynced>(text.parse()?).await?.leave();
/// txn.commit().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[must_use = "a branch that never starts aborts the transaction; start it or revoke it"]
#[serde(into = "String", try_from = "String")]
pub struct BranchToken {
    pub(super) claims: Claims,
    proof: Vec<u8>,
}

impl BranchToken {
    /// The longest text form, in bytes. Under a shared secret, a token takes about 170.
    pub const MAX_LEN: usize = 8_000;

    /// The transaction.
    pub fn txn(&self) -> TxnId {
        self.claims.txn
    }

    /// Fails unless a trusted node issued the token, for `host` to start. It contacts nobody.
    pub(super) fn authenticate(&self, host: &Host) -> Result<(), Error> {
        let Claims { issuer, target, .. } = &self.claims;
        let refused = |why: &str| Err(Error::Refused(format!("the branch cannot start: {why}")));
        if issuer.log != host.log_id() && !self.claims.issuer_has_link() {
            return refused("the node that issued its token has no link; start one there");
        }
        let authentic = match self.claims.issuer_has_link() {
            true => host.courier().link()?.verify(&self.claims.encode(), &self.proof),
            // Anybody can cut the proof off a token, so the issuer compares it with its own record.
            false => {
                let txn = host.registry().get(self.txn()).ok_or(Error::Ended(self.txn()))?;
                txn.issued_without_proof(&self.claims)?
            }
        };
        if !authentic {
            return refused("its token is not authentic; give both nodes the same secret or CA");
        }
        match target {
            Some(name)
                if Some(*name) != host.settings().name && *name != &*host.log_id().to_string() =>
            {
                refused(&format!("its token is for the node `{name}`; send it there"))
            }
            _ => Ok(()),
        }
    }
}

impl TxnRef {
    /// Authorizes one branch, for another task or node to start.
    pub fn add_branch(&self) -> Result<BranchToken, Error> {
        self.authorize(None)
    }

    /// As [`Self::add_branch`], for only the node that has this
    /// [name](crate::NodeBuilder::name) or log id.
    pub fn add_branch_for(&self, node: &str) -> Result<BranchToken, Error> {
        self.authorize(Some(Name::new(node)?))
    }

    /// Withdraws a token that this transaction issued, so that it can commit without the branch.
    /// `false` means that it is too late: the branch has started.
    #[must_use = "the branch may have started"]
    pub fn revoke_branch(&self, token: &BranchToken) -> bool {
        self.transaction.revoke_branch(token.claims.branch)
    }

    fn authorize(&self, target: Option<Name>) -> Result<BranchToken, Error> {
        let claims = self.transaction.authorize_branch(target)?;
        let proof = match claims.issuer_has_link() {
            true => self.transaction.host().courier().link()?.prove(&claims.encode()),
            false => Vec::new(),
        };
        Ok(BranchToken { claims, proof })
    }
}

impl fmt::Display for BranchToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = [&self.claims.encode()[..], &self.proof].concat();
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl fmt::Debug for BranchToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BranchToken").field("txn", &self.txn()).finish_non_exhaustive()
    }
}

impl FromStr for BranchToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let text = text.strip_prefix(PREFIX).filter(|_| text.len() <= Self::MAX_LEN)?;
            let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
            let (claims, proof) = postcard::take_from_bytes::<Claims>(&bytes).ok()?;
            // One spelling for each token.
            bytes.starts_with(&claims.encode()).then(|| Self { claims, proof: proof.into() })
        };
        let advice = "that is not a branch token of a version that this release reads; pass on \
                      the whole text that `add_branch` gave, of at most 8000 bytes";
        parse().ok_or_else(|| Error::Invalid(advice.into()))
    }
}

impl From<BranchToken> for String {
    fn from(token: BranchToken) -> Self {
        token.to_string()
    }
}

impl TryFrom<String> for BranchToken {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}
