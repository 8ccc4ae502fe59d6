//! Just enough of Berkeley DB to keep numbers under names: the part that an application brings to
//! `dtm-xa`, with its store's own interface.

use std::ffi::{c_int, c_longlong, c_uint, c_void};

use dtm_core::{AbortKind, AbortReason, Error, Node};
use dtm_xa::{Options, Switch, Xa};

unsafe extern "C" {
    static db_xa_switch: c_void;

    fn table_open(table: *mut *mut c_void) -> c_int;
    fn table_close(table: *mut c_void);
    fn table_put(table: *mut c_void, key: *const u8, len: c_uint, value: c_longlong) -> c_int;
    fn table_get(table: *mut c_void, key: *const u8, len: c_uint, value: *mut c_longlong) -> c_int;
}

/// One thread's handle on the table.
pub struct Table(*mut c_void);

#[derive(Debug, thiserror::Error)]
#[error("Berkeley DB gave the error {code}")]
pub struct DbError {
    code: c_int,
    /// Set for a conflict. `retries` looks for such a reason among an error's causes.
    source: Option<AbortReason>,
}

const DB_LOCK_DEADLOCK: c_int = -30_993;

/// Declares the environment in `folder`, which must exist. That path is Berkeley DB's open string.
pub async fn declare(node: &Node, folder: &str) -> Result<Xa<Table>, Error> {
    // SAFETY: Berkeley DB exports its `xa_switch_t` under this name, and is linked in. The switch is
    // not safe on several threads, so the options below make its calls take turns.
    let switch = unsafe { Switch::linked(&raw const db_xa_switch) }?;
    let options = Options::new().threads(8).one_call_at_a_time();
    Xa::declare_with(node, "berkeley", switch, folder, options, |_| Ok(Table::open()?)).await
}

impl Table {
    pub fn get(&self, key: &str) -> Result<i64, DbError> {
        let mut value = 0;
        // SAFETY: the handle is open, the key has at least that length, and `value` is writable.
        check(unsafe { table_get(self.0, key.as_ptr(), key.len() as c_uint, &raw mut value) })?;
        Ok(value)
    }

    pub fn put(&self, key: &str, value: i64) -> Result<(), DbError> {
        // SAFETY: the handle is open, and the key has at least that length and is only read.
        check(unsafe { table_put(self.0, key.as_ptr(), key.len() as c_uint, value) })
    }

    fn open() -> Result<Self, DbError> {
        let mut table = std::ptr::null_mut();
        // SAFETY: `table` is writable, and `dtm-xa` has called `xa_open` on this thread.
        check(unsafe { table_open(&raw mut table) })?;
        Ok(Self(table))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and `dtm-xa` drops it before `xa_close`.
        unsafe { table_close(self.0) }
    }
}

fn check(code: c_int) -> Result<(), DbError> {
    let source = (code == DB_LOCK_DEADLOCK).then(|| AbortKind::PartSerial.into());
    if code == 0 { Ok(()) } else { Err(DbError { code, source }) }
}
