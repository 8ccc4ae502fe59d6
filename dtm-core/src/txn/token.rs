//! Authorizing a branch.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::driver::Host;
use crate::log::Peer;
use crate::{BranchId, Error, Name, TxnId, TxnRef};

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
    pub(crate) claims: Claims,
    proof: Vec<u8>,
}

/// What a token says. Its postcard encoding travels between releases.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claims {
    pub txn: TxnId,
    pub branch: BranchId,
    pub issuer: Peer,
    /// Empty if the issuer has no link.
    pub address: String,
    pub target: Option<Name>,
}

impl BranchToken {
    /// The longest text form, in bytes. Under a shared secret, a token takes about 170.
    pub const MAX_LEN: usize = 8_000;

    /// The transaction.
    pub fn txn(&self) -> TxnId {
        self.claims.txn
    }

    /// Fails unless a trusted node issued the token, for `host` to start. It contacts nobody.
    pub(crate) fn authenticate(&self, host: &Host) -> Result<(), Error> {
        let Claims { issuer, target, address, .. } = &self.claims;
        let refused = |why: &str| Err(Error::Refused(format!("the branch cannot start: {why}")));
        if issuer.log != host.id && address.is_empty() {
            return refused("the node that issued its token has no link; start one there");
        }
        let authentic = match address.is_empty() {
            true => self.was_issued_without_proof(host)?,
            false => host.link()?.verify(&self.claims.encode(), &self.proof),
        };
        if !authentic {
            return refused("its token is not authentic; give both nodes the same secret or CA");
        }
        match target {
            Some(name) if Some(*name) != host.settings.name && *name != &*host.id.to_string() => {
                refused(&format!("its token is for the node `{name}`; send it there"))
            }
            _ => Ok(()),
        }
    }

    /// Anybody can cut the proof off a token, so the issuer compares it with its own record.
    fn was_issued_without_proof(&self, host: &Host) -> Result<bool, Error> {
        let Claims { txn, branch, target, .. } = &self.claims;
        let txn = host.registry.get(*txn).ok_or(Error::Ended(*txn))?;
        let core = txn.core.lock();
        txn.check(&core)?;
        core.machine.branches().check(*branch, None)?;
        Ok(core.unproven.get(branch) == Some(target))
    }
}

impl Claims {
    fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("claims always encode into memory")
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
        self.0.core.lock().machine.branches_mut().revoke(token.claims.branch)
    }

    fn authorize(&self, target: Option<Name>) -> Result<BranchToken, Error> {
        let host = &self.0.host;
        let branch = host.entropy.branch_id();
        let mut core = self.0.core.lock();
        self.0.admit_branch(&core)?;
        if !core.callers_savepoints().is_empty() {
            let why = "a branch's work cannot be undone by a savepoint; call outside `savepoint` and `nested`";
            return Err(Error::Refused(why.into()));
        }
        core.machine.branches_mut().authorize(branch);
        let link = host.link.get();
        if link.is_none() {
            core.unproven.insert(branch, target);
        }
        drop(core);
        let issuer = Peer { log: host.id, incarnation: host.incarnation };
        let address = link.map(|link| link.address().into()).unwrap_or_default();
        let claims = Claims { txn: self.id(), branch, issuer, address, target };
        let proof = link.map(|link| link.prove(&claims.encode())).unwrap_or_default();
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
