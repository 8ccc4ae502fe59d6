//! Reaching a transaction's session from another connection.

use std::time::Duration;

use dtm_core::{BoxError, Xid};
use sha2::{Digest, Sha256};

/// Paces the looks at a session that was told to end.
#[derive(Default)]
pub(crate) struct Termination {
    looks: u32,
}

impl Termination {
    /// Waits before the next look, or gives up after about two seconds.
    pub async fn pause(&mut self) -> Result<(), BoxError> {
        self.looks += 1;
        if self.looks > 50 {
            return Err("its session was told to end, and has not ended yet".into());
        }
        tokio::time::sleep(Duration::from_millis((2 * self.looks).min(50).into())).await;
        Ok(())
    }
}

/// The name of the server-side lock by which a transaction's session is found from outside.
///
/// A session id would cost a round trip, and may name another session after a restart. Other
/// releases must find the same lock, so this is a stored format.
pub(crate) fn session_key(xid: &Xid) -> u64 {
    let digest = Sha256::digest(xid.to_string());
    u64::from_be_bytes(std::array::from_fn(|index| digest[index])) >> 1
}

/// Fails unless the server that was reached is the one that was declared.
pub(crate) fn same_store(declared: &str, reached: &str) -> Result<(), BoxError> {
    if declared == reached {
        return Ok(());
    }
    Err(format!("the pool now reaches {reached:?}, not {declared:?}; point it back").into())
}
