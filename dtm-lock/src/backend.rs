//! Where a manager keeps its locks: in a table of its own, or in one that processes share.

use std::any::Any;

use dtm_core::TxnId;
use dtm_core::rm::Waits;

use crate::table::{Flags, LockId, Notice, OwnerId, Scope, Status, Table};
use crate::{Error, Mode, ResourceInfo, Value};

macro_rules! backend {
    ($(fn $name:ident($this:ty $(, $argument:ident: $kind:ty)*) $(-> $result:ty)?;)*) => {
        /// The calls of [`Table`]. A backend that must ask elsewhere answers "queued" at once, and
        /// gives a notice later.
        pub trait Backend: Any + Send {
            $(
                #[doc = concat!("As [`Table::", stringify!($name), "`].")]
                fn $name(self: $this $(, $argument: $kind)*) $(-> $result)?;
            )*

            /// Whether the lock has gone, or others may by now take it to have.
            fn is_lost(&self, id: LockId) -> bool {
                self.status(id).is_none()
            }
        }

        impl Backend for Table {
            $(fn $name(self: $this $(, $argument: $kind)*) $(-> $result)? {
                Table::$name(self $(, $argument)*)
            })*
        }
    };
}

backend! {
    fn add_owner(&mut Self, number: u64, txn: Option<TxnId>, reentrant: bool) -> OwnerId;
    fn end_owner(&mut Self, owner: OwnerId, abnormal: bool);
    fn find(&Self, owner: OwnerId, scope: Scope<'_>, name: &[u8]) -> Option<LockId>;
    fn request(&mut Self, owner: OwnerId, scope: Scope<'_>, name: &[u8], mode: Mode, flags: Flags)
        -> Result<LockId, Error>;
    fn convert(&mut Self, id: LockId, to: Mode, flags: Flags) -> Result<(), Error>;
    fn cancel(&mut Self, id: LockId);
    fn release(&mut Self, id: LockId, abnormal: bool);
    fn set_value(&mut Self, id: LockId, value: Option<Value>) -> Result<(), Error>;
    fn status(&Self, id: LockId) -> Option<&Status>;
    fn next_notice(&mut Self) -> Option<Notice>;
    fn count(&Self) -> usize;
    fn is_blocking(&Self, id: LockId) -> bool;
    fn list(&Self) -> Vec<ResourceInfo>;
    fn resource_of(&Self, id: LockId) -> Option<ResourceInfo>;
    fn waits(&Self) -> Waits;
}
