//! Which transactions of one server were committing at the same time. Their messages may leave together.

/// It knows of this many transactions on each side of its own.
pub(crate) const REACH: u64 = 31;

#[derive(Clone, Copy)]
pub(crate) struct Overlap {
    /// The server's id for the transaction.
    pub xact: u64,
    /// Bit N is clear if the one with the id `xact - REACH + N` had not committed when this one began to.
    pub follows: u64,
}

impl Overlap {
    /// From PostgreSQL's text for a snapshot: the lowest id that is running, the lowest from which none
    /// has ended, and those between that are running.
    pub fn from_snapshot(xact: u64, snapshot: &str) -> Option<Self> {
        let mut ids = snapshot.split_terminator([':', ',']).skip(1).map(str::parse::<u64>);
        let ended = (ids.next()?.ok()? + REACH).saturating_sub(xact).min(2 * REACH + 1);
        let mut own = Self { xact, follows: (1 << ended) - 1 };
        for running in ids {
            own.follows &= !own.bit_of(running.ok()?);
        }
        Some(own)
    }

    /// Whether it is sure that neither had committed when the other began to.
    pub fn is_beside(&self, other: &Self) -> bool {
        self.bit_of(other.xact) & !self.follows != 0
            && other.bit_of(self.xact) & !other.follows != 0
    }

    /// It is 0 for one that is out of reach.
    fn bit_of(&self, xact: u64) -> u64 {
        if xact.abs_diff(self.xact) <= REACH {
            1 << (xact.wrapping_add(REACH).wrapping_sub(self.xact))
        } else {
            0
        }
    }
}
