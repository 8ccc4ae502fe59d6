//! One thread's connection to a store: opening it, opening it again after a failure, and calling it.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CString, c_int, c_long};
use std::sync::Arc;

use dtm_core::BoxError;
use parking_lot::Mutex;

use crate::code::{Code, TMENDRSCAN, TMNOFLAGS, TMSTARTRSCAN, Verb};
use crate::outcomes::Outcomes;
use crate::registration::{self, Offer};
use crate::xid::RawXid;
use crate::{Switch, XaError};

const PAGE: usize = 64;
const MAX_LISTED: usize = 1_000_000;

/// Makes what a thread's closures are lent. It is given the `rmid`.
pub(crate) type SetUp = Box<dyn Fn(c_int) -> Result<Box<dyn Any>, BoxError> + Send + Sync>;

/// One store, as XA names it.
pub(crate) struct Target {
    pub switch: Switch,
    pub rmid: c_int,
    open_string: CString,
    close_string: CString,
    /// Held while a thread opens or closes, since some libraries count those without a lock.
    doorway: Arc<Mutex<()>>,
    /// Whether every other call takes the doorway too.
    takes_turns: bool,
    pub outcomes: Arc<Mutex<Outcomes>>,
    set_up: SetUp,
}

/// What the process keeps for each library.
#[derive(Default)]
struct Library {
    doorway: Arc<Mutex<()>>,
    /// By open string, so that a store which is declared again keeps these.
    stores: BTreeMap<CString, Known>,
}

#[derive(Clone)]
struct Known {
    rmid: c_int,
    outcomes: Arc<Mutex<Outcomes>>,
}

pub(crate) struct Connection {
    pub target: Arc<Target>,
    is_open: bool,
    /// What the set-up closure gave. It goes before the connection closes.
    context: Option<Box<dyn Any>>,
}

impl Target {
    pub fn new(
        switch: Switch,
        open_string: CString,
        close_string: CString,
        takes_turns: bool,
        set_up: SetUp,
    ) -> Self {
        static LIBRARIES: Mutex<BTreeMap<usize, Library>> = Mutex::new(BTreeMap::new());
        let mut libraries = LIBRARIES.lock();
        let next = 1 + libraries.values().map(|it| it.stores.len() as c_int).sum::<c_int>();
        let library = libraries.entry(switch.library_key()).or_default();
        let new = || Known { rmid: next, outcomes: Arc::default() };
        let Known { rmid, outcomes } =
            library.stores.entry(open_string.clone()).or_insert_with(new).clone();
        let doorway = library.doorway.clone();
        Self { switch, rmid, open_string, close_string, doorway, takes_turns, outcomes, set_up }
    }

    fn in_turn<T>(&self, call: impl FnOnce(&Switch, c_int) -> T) -> T {
        let _turn = self.takes_turns.then(|| self.doorway.lock());
        call(&self.switch, self.rmid)
    }
}

impl Connection {
    pub fn new(target: Arc<Target>) -> Self {
        Self { target, is_open: false, context: None }
    }

    /// Opens the store on this thread if need be, and gives what the set-up closure made.
    pub fn context(&mut self) -> Result<&mut dyn Any, BoxError> {
        self.open()?;
        let context = match self.context.take() {
            Some(context) => context,
            None => {
                registration::replace(Offer::Local { rmid: self.target.rmid });
                let made = (self.target.set_up)(self.target.rmid);
                registration::replace(Offer::Nothing);
                made?
            }
        };
        Ok(&mut **self.context.insert(context))
    }

    pub fn call(&mut self, verb: Verb, xid: RawXid, flags: c_long) -> Result<(), XaError> {
        // The code of a failed opening must not pass for the store's word on the branch.
        self.open().map_err(|_| XaError::new("xa_open", Code::RMFAIL))?;
        let code = self.target.in_turn(|switch, rmid| switch.call(verb, xid, rmid, flags));
        if code == Code::RMFAIL {
            self.close();
        }
        XaError::check(verb.name(), code)
    }

    /// Every branch that is prepared, or that the store has ended by itself.
    pub fn list(&mut self) -> Result<BTreeSet<RawXid>, BoxError> {
        self.open()?;
        let (mut all, mut flags) = (BTreeSet::new(), TMSTARTRSCAN);
        loop {
            let mut page = [RawXid::NULL; PAGE];
            let count = self.target.in_turn(|switch, rmid| switch.recover(&mut page, rmid, flags));
            let Some(found) = usize::try_from(count).ok().and_then(|count| page.get(..count))
            else {
                self.close();
                return Err(XaError::new("xa_recover", Code(count)).into());
            };
            let before = all.len();
            all.extend(found);
            if found.len() < PAGE {
                // Some stores have ended the scan by now, and refuse this.
                self.target
                    .in_turn(|switch, rmid| switch.recover(&mut page[..0], rmid, TMENDRSCAN));
                return Ok(all);
            } else if all.len() == before || all.len() > MAX_LISTED {
                self.close();
                return Err(
                    "`xa_recover` never comes to the end of its list; resolve some of the \
                            store's prepared work by hand"
                        .into(),
                );
            }
            flags = TMNOFLAGS;
        }
    }

    pub fn lists(&mut self, xid: &RawXid) -> Result<bool, BoxError> {
        Ok(self.list()?.iter().any(|listed| listed.has_bytes_of(xid)))
    }

    /// The next closure gets a new one.
    pub fn drop_context(&mut self) {
        self.context = None;
    }

    /// The next call opens it again.
    pub fn close(&mut self) {
        self.drop_context();
        if std::mem::take(&mut self.is_open) {
            let target = &self.target;
            let _doorway = target.doorway.lock();
            let closed =
                XaError::check("xa_close", target.switch.close(&target.close_string, target.rmid));
            if let Err(error) = closed {
                tracing::debug!(switch = target.switch.name(), %error, "a connection did not close");
            }
        }
    }

    fn open(&mut self) -> Result<(), XaError> {
        if !self.is_open {
            let Target { switch, rmid, open_string, doorway, .. } = &*self.target;
            let _doorway = doorway.lock();
            XaError::check("xa_open", switch.open(open_string, *rmid))?;
            self.is_open = true;
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}
