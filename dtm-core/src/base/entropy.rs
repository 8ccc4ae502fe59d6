//! Where ids come from: the system's randomness, or a seed so that a simulation can be replayed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use uuid::Uuid;

use crate::{BranchId, LogId, TxnId};

/// A source of random ids.
#[derive(Clone, Debug, Default)]
pub struct Entropy(Option<Arc<AtomicU64>>);

impl Entropy {
    /// Gives the same ids each time. Never use it on real stores.
    pub fn seeded(seed: u64) -> Self {
        Self(Some(Arc::new(AtomicU64::new(seed))))
    }

    /// 64 random bits.
    pub fn number(&self) -> u64 {
        let Some(state) = &self.0 else {
            // The fixed bits of one half lie opposite random bits of the other.
            let (high, low) = Uuid::new_v4().as_u64_pair();
            return high ^ low;
        };
        // SplitMix64.
        let mut bits = state.fetch_add(0x9e37_79b9_7f4a_7c15, Ordering::Relaxed);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    }

    /// An id for a new log.
    pub fn log_id(&self) -> LogId {
        LogId::from_bits(self.wide())
    }

    /// An id for a node that has no log.
    pub(crate) fn stand_in_for_log_id(&self) -> LogId {
        LogId::from_bits((self.number() >> 16).into())
    }

    pub(crate) fn txn_id(&self) -> TxnId {
        TxnId(if self.0.is_some() {
            Uuid::from_u128(self.wide())
        } else {
            // With no shared counter: 74 random bits keep ids apart, whatever the clock does.
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
            Uuid::new_v7(uuid::Timestamp::from_unix_time(
                now / 1000,
                (now % 1000) as u32 * 1_000_000,
                0,
                0,
            ))
        })
    }

    pub(crate) fn branch_id(&self) -> BranchId {
        BranchId(if self.0.is_some() { Uuid::from_u128(self.wide()) } else { Uuid::new_v4() })
    }

    fn wide(&self) -> u128 {
        u128::from(self.number()) << 64 | u128::from(self.number())
    }
}
