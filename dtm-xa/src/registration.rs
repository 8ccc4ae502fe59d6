//! Dynamic registration: a store that gets no `xa_start` asks for the thread's branch at first use.

use std::cell::Cell;
use std::ffi::c_int;

use crate::xid::RawXid;

const TM_OK: c_int = 0;
pub(crate) const TMER_INVAL: c_int = -2;
const TMER_PROTO: c_int = -3;

thread_local! {
    static OFFER: Cell<Offer> = const { Cell::new(Offer::Nothing) };
}

/// What the store gets if it registers on this thread now.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Offer {
    /// It is refused, so that work which misses its transaction does not commit by itself.
    Nothing,
    /// It may do local work, as the set-up closure needs.
    Local {
        rmid: c_int,
    },
    Branch {
        rmid: c_int,
        xid: RawXid,
    },
    /// It has taken the branch.
    Taken,
}

/// Makes `offer` this thread's, and gives the one before.
pub(crate) fn replace(offer: Offer) -> Offer {
    OFFER.replace(offer)
}

pub(crate) fn register(asker: c_int) -> (c_int, RawXid) {
    match OFFER.get() {
        Offer::Branch { rmid, xid } if rmid == asker => {
            OFFER.set(Offer::Taken);
            (TM_OK, xid)
        }
        Offer::Local { rmid } if rmid == asker => (TM_OK, RawXid::NULL),
        Offer::Branch { .. } | Offer::Local { .. } => (TMER_INVAL, RawXid::NULL),
        Offer::Nothing | Offer::Taken => (TMER_PROTO, RawXid::NULL),
    }
}

pub(crate) fn unregister(asker: c_int) -> c_int {
    if OFFER.get() == (Offer::Local { rmid: asker }) { TM_OK } else { TMER_PROTO }
}
