//! The six modes, and how they relate.

use std::fmt;

/// What a holder may do, and what it lets others do.
///
/// | Held | Others may hold |
/// |---|---|
/// | `NL` | anything |
/// | `CR` | anything but `EX` |
/// | `CW` | `NL`, `CR`, `CW` |
/// | `PR` | `NL`, `CR`, `PR` |
/// | `PW` | `NL`, `CR` |
/// | `EX` | `NL` |
///
/// They rise in that order, except that `CW` and `PR` are not ordered against each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    /// Null: no access. It keeps a place, and the value block.
    NL,
    /// Concurrent read: reads while others may write.
    CR,
    /// Concurrent write: writes while others may too.
    CW,
    /// Protected read: reads while nobody writes. The usual shared lock.
    PR,
    /// Protected write: the only writer, beside concurrent readers.
    PW,
    /// Exclusive.
    EX,
}

impl Mode {
    /// Every mode, lowest first.
    pub const ALL: [Self; 6] = [Self::NL, Self::CR, Self::CW, Self::PR, Self::PW, Self::EX];

    /// Whether two locks in these modes can be held at once.
    pub fn is_compatible(self, other: Self) -> bool {
        self.allowed() & (1 << other as u8) != 0
    }

    /// Whether this mode is `other` or a higher one.
    pub fn covers(self, other: Self) -> bool {
        self.allowed() & !other.allowed() == 0
    }

    /// The lowest mode that covers both.
    pub(crate) fn with(self, other: Self) -> Self {
        let covers_both = |mode: &Self| mode.covers(self) && mode.covers(other);
        Self::ALL.into_iter().find(covers_both).unwrap_or(Self::EX)
    }

    pub(crate) fn writes_value(self) -> bool {
        self.covers(Self::PW)
    }

    /// One bit for each mode that others may hold.
    fn allowed(self) -> u8 {
        match self {
            Self::NL => 0b11_1111,
            Self::CR => 0b01_1111,
            Self::CW => 0b00_0111,
            Self::PR => 0b00_1011,
            Self::PW => 0b00_0011,
            Self::EX => 0b00_0001,
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
