//! The C boundary: a switch's layout, the calls into it, and the two calls back.

#![allow(unsafe_code)]

use std::error::Error as _;
use std::ffi::{CStr, c_char, c_int, c_long, c_void};
use std::fmt;
use std::path::Path;

use dtm_core::Error;

use crate::code::{Code, TMNOFLAGS, TMNOMIGRATE, TMREGISTER, TMUSEASYNC, Verb};
use crate::registration::{self, TMER_INVAL};
use crate::xid::RawXid;

/// Stores may read, or scribble on, this much of an open string, however short it is.
const MAXINFOSIZE: usize = 256;
const EXPORT: &str = "link the program with `-Wl,--export-dynamic-symbol=ax_reg` and the same for \
                      `ax_unreg`, or use the library's static switch";

type TextEntry = unsafe extern "C" fn(*mut c_char, c_int, c_long) -> c_int;
type BranchEntry = unsafe extern "C" fn(*mut RawXid, c_int, c_long) -> c_int;
type RecoverEntry = unsafe extern "C" fn(*mut RawXid, c_long, c_int, c_long) -> c_int;

/// `xa_switch_t`, up to the last entry that is used. Only asynchronous calls need `xa_complete`.
#[derive(Clone, Copy)]
#[repr(C)]
struct RawSwitch {
    name: [u8; 32],
    flags: c_long,
    version: c_long,
    open: Option<TextEntry>,
    close: Option<TextEntry>,
    start: Option<BranchEntry>,
    end: Option<BranchEntry>,
    rollback: Option<BranchEntry>,
    prepare: Option<BranchEntry>,
    commit: Option<BranchEntry>,
    recover: Option<RecoverEntry>,
    forget: Option<BranchEntry>,
}

/// A store's XA functions: its `xa_switch_t`.
#[derive(Clone)]
pub struct Switch {
    name: String,
    is_dynamic: bool,
    open: TextEntry,
    close: TextEntry,
    start: BranchEntry,
    end: BranchEntry,
    rollback: BranchEntry,
    prepare: BranchEntry,
    commit: BranchEntry,
    recover: RecoverEntry,
    forget: BranchEntry,
}

impl Switch {
    /// The switch at `address`, from a library that the program is linked with. It fails if the
    /// switch lacks a function, or has a flag that XA does not define.
    ///
    /// # Safety
    ///
    /// `address` must be null or point to an `xa_switch_t`. Its functions must follow the XA
    /// specification and stay loaded for ever. They must take calls from several threads at once,
    /// unless its stores have [`Options::one_call_at_a_time`](crate::Options::one_call_at_a_time).
    pub unsafe fn linked(address: *const c_void) -> Result<Self, Error> {
        // SAFETY: the caller vouches that it is null or a switch, whose start `RawSwitch` mirrors.
        let raw = unsafe { address.cast::<RawSwitch>().as_ref() };
        let raw = *raw.ok_or_else(|| Error::Invalid("the XA switch's address is null".into()))?;
        let name = raw.name.split(|byte| *byte == 0).next().unwrap_or_default();
        let name = String::from_utf8_lossy(name).into_owned();
        let refusal = |why: String| Error::Invalid(format!("the XA switch {name:?} {why}"));
        let unknown = raw.flags & !(TMREGISTER | TMNOMIGRATE | TMUSEASYNC);
        if unknown != 0 {
            let why =
                format!("has the flags {unknown:#x}, which XA does not define; check the symbol");
            return Err(refusal(why));
        }
        let lacks = |entry| refusal(format!("has no `{entry}`; use a switch that has one"));
        Ok(Self {
            is_dynamic: raw.flags & TMREGISTER != 0,
            open: raw.open.ok_or_else(|| lacks("xa_open"))?,
            close: raw.close.ok_or_else(|| lacks("xa_close"))?,
            start: raw.start.ok_or_else(|| lacks("xa_start"))?,
            end: raw.end.ok_or_else(|| lacks("xa_end"))?,
            rollback: raw.rollback.ok_or_else(|| lacks("xa_rollback"))?,
            prepare: raw.prepare.ok_or_else(|| lacks("xa_prepare"))?,
            commit: raw.commit.ok_or_else(|| lacks("xa_commit"))?,
            recover: raw.recover.ok_or_else(|| lacks("xa_recover"))?,
            forget: raw.forget.ok_or_else(|| lacks("xa_forget"))?,
            name,
        })
    }

    /// The switch that the library at `path` exports as `symbol`. The library stays loaded for ever.
    ///
    /// # Safety
    ///
    /// Loading runs the library's code, and `symbol` must be a switch as for [`Self::linked`].
    pub unsafe fn load(path: impl AsRef<Path>, symbol: &str) -> Result<Self, Error> {
        let path = path.as_ref();
        let failed = |error: libloading::Error| {
            let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
            let remedy = match cause.contains("ax_reg") || cause.contains("ax_unreg") {
                true => EXPORT,
                false => "check the library's path, and the symbol in its manual",
            };
            Error::Invalid(format!("cannot load {symbol:?} from {path:?}: {cause:?}; {remedy}"))
        };
        // SAFETY: the caller vouches for the library's code.
        let library =
            Box::leak(Box::new(unsafe { libloading::Library::new(path) }.map_err(failed)?));
        // SAFETY: a symbol's address is a pointer, and nothing is read through it here.
        let address = *unsafe { library.get::<*const c_void>(symbol) }.map_err(failed)?;
        // SAFETY: the caller vouches for the symbol, and the library is never unloaded.
        let switch = unsafe { Self::linked(address) }?;
        if switch.is_dynamic && !exports_ax_reg() {
            let name = &switch.name;
            return Err(Error::Invalid(format!(
                "the XA switch {name:?} registers dynamically, and cannot find `ax_reg`; {EXPORT}"
            )));
        }
        Ok(switch)
    }

    /// The name that the switch gives itself.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the store joins a branch by calling `ax_reg`, and so gets no `xa_start`.
    pub(crate) fn is_dynamic(&self) -> bool {
        self.is_dynamic
    }

    /// A number that is the same for all switches of one library.
    pub(crate) fn library_key(&self) -> usize {
        self.open as usize
    }

    pub(crate) fn open(&self, text: &CStr, rmid: c_int) -> Code {
        Self::call_with_text(self.open, text, rmid)
    }

    pub(crate) fn close(&self, text: &CStr, rmid: c_int) -> Code {
        Self::call_with_text(self.close, text, rmid)
    }

    pub(crate) fn call(&self, verb: Verb, mut xid: RawXid, rmid: c_int, flags: c_long) -> Code {
        let entry = match verb {
            Verb::Start => self.start,
            Verb::End => self.end,
            Verb::Rollback => self.rollback,
            Verb::Prepare => self.prepare,
            Verb::Commit => self.commit,
            Verb::Forget => self.forget,
        };
        // SAFETY: the entry has this signature, and the id is a copy that outlives the call.
        Code(unsafe { entry(&raw mut xid, rmid, flags) })
    }

    /// Fills the start of `page`, and gives the count or an error's code.
    pub(crate) fn recover(&self, page: &mut [RawXid], rmid: c_int, flags: c_long) -> c_int {
        // SAFETY: the entry has this signature, and writes at most as many ids as `page` holds.
        // Any bytes are a valid `RawXid`.
        unsafe { (self.recover)(page.as_mut_ptr(), page.len() as c_long, rmid, flags) }
    }

    fn call_with_text(entry: TextEntry, text: &CStr, rmid: c_int) -> Code {
        let mut copy = text.to_bytes_with_nul().to_vec();
        copy.resize(copy.len().max(MAXINFOSIZE), 0);
        // SAFETY: the entry has this signature, and the copy ends in a zero and outlives the call.
        Code(unsafe { entry(copy.as_mut_ptr().cast(), rmid, TMNOFLAGS) })
    }
}

impl fmt::Debug for Switch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Switch").field(&self.name).finish()
    }
}

/// Whether a loaded library that calls `ax_reg` and `ax_unreg` reaches those below.
#[cfg(unix)]
fn exports_ax_reg() -> bool {
    let program = libloading::os::unix::Library::this();
    let own = [("ax_reg", ax_reg as *const c_void), ("ax_unreg", ax_unreg as *const c_void)];
    // SAFETY: a symbol's address is a pointer, and nothing is read through it.
    own.into_iter()
        .all(|(name, own)| unsafe { program.get::<*const c_void>(name) }.is_ok_and(|it| *it == own))
}

#[cfg(not(unix))]
fn exports_ax_reg() -> bool {
    false
}

// SAFETY: XA reserves this name for the transaction manager, and a process has one of those.
#[unsafe(no_mangle)]
unsafe extern "C" fn ax_reg(rmid: c_int, xid: *mut RawXid, flags: c_long) -> c_int {
    if xid.is_null() || flags != TMNOFLAGS {
        return TMER_INVAL;
    }
    let (code, branch) = registration::register(rmid);
    // SAFETY: XA has the store pass room for one id, and the pointer is not null.
    unsafe { xid.write(branch) };
    code
}

// SAFETY: as for `ax_reg`.
#[unsafe(no_mangle)]
extern "C" fn ax_unreg(rmid: c_int, flags: c_long) -> c_int {
    if flags == TMNOFLAGS { registration::unregister(rmid) } else { TMER_INVAL }
}
