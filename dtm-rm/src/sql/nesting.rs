//! The savepoints that stand for a library's own transactions.
//!
//! Without dtm, each of those has a connection to itself. Here they share one, so a rollback could take
//! along what was done beside it. Nor could it undo what was done in other stores. Either aborts the whole
//! transaction instead. One that is given as a closure needs neither rule, since it runs under a savepoint
//! of the transaction's own.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use dtm_core::rm::Savepoint;
use dtm_core::{AbortKind, AbortReason, Error};

use super::{Checkout, ServerError, Session};

/// Those of one session.
#[derive(Default)]
pub(crate) struct Nesting {
    /// In the order that they were set.
    open: Vec<Arc<Level>>,
    count: u64,
}

pub(crate) struct Level {
    number: u64,
    parent: Option<Arc<Level>>,
    /// Set when the application has ended it, or has undone one that it is under.
    fate: OnceLock<Fate>,
    /// Something that is not under it has used the connection since it was set.
    has_others_work: AtomicBool,
    /// Another store may have been used between its start and its rollback.
    has_work_elsewhere: AtomicBool,
    /// How many of the transaction's own savepoints it is under.
    depth: AtomicUsize,
}

/// Why a closure that stands for a library's transaction has failed.
#[cfg(any(feature = "_sea-orm", feature = "_diesel"))]
pub(crate) enum Failure<E> {
    Own(E),
    Savepoint(Error),
}

#[cfg(any(feature = "_sea-orm", feature = "_diesel"))]
impl<E> From<Error> for Failure<E> {
    fn from(error: Error) -> Self {
        Self::Savepoint(error)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Kept,
    Undone,
}

impl Nesting {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(super) fn next(&mut self, parent: Option<Arc<Level>>, depth: usize) -> Arc<Level> {
        self.count += 1;
        let (fate, has_others_work, has_work_elsewhere) = Default::default();
        Arc::new(Level {
            number: self.count,
            parent,
            fate,
            has_others_work,
            has_work_elsewhere,
            depth: depth.into(),
        })
    }

    pub(super) fn push(&mut self, level: Arc<Level>) {
        self.open.push(level);
    }

    /// Call it before each step of the transaction's own savepoints.
    pub(super) fn follow(&mut self, step: Savepoint) {
        match step {
            Savepoint::Set(_) => {}
            Savepoint::Release(at) => {
                self.open.iter().for_each(|level| _ = level.depth.fetch_min(at - 1, Relaxed));
            }
            // It undoes these, and all that was done beside them.
            Savepoint::RollBack(at) => {
                let under = self.open.extract_if(.., |level| level.depth.load(Relaxed) >= at);
                under.for_each(|level| level.decide(Fate::Undone));
            }
        }
    }

    /// Notes that the connection is used under `level`, or with `None` under no savepoint.
    pub(super) fn note_use(&self, level: Option<&Arc<Level>>) -> Result<(), Error> {
        level.map_or(Ok(()), |level| level.require_open())?;
        let is_around = |open: &&Arc<Level>| {
            std::iter::successors(level, |it| it.parent.as_ref()).any(|it| Arc::ptr_eq(it, open))
        };
        for beside in self.open.iter().filter(|open| !is_around(open)) {
            beside.has_others_work.store(true, Relaxed);
        }
        Ok(())
    }

    /// Takes the next step that the application's decisions call for. False if there is none.
    async fn step(
        &mut self,
        checkout: &mut Checkout,
        kind: fn(&ServerError) -> Option<AbortKind>,
    ) -> Result<bool, AbortReason> {
        let has = |level: &Arc<Level>, fate| level.fate.get() == Some(&fate);
        let (at, sql) = match self.open.iter().position(|level| has(level, Fate::Undone)) {
            Some(at) if self.open[at].has_others_work.load(Relaxed) => {
                return Err(refusal(
                    "a nested transaction was rolled back, and other statements had used the store \
                     while it was open; send those through it, or before or after it",
                ));
            }
            Some(at) if self.open[at].has_work_elsewhere.load(Relaxed) => {
                return Err(refusal(
                    "a nested transaction was rolled back, and another store, service or hook was \
                     used while it was open; use `TxnRef::savepoint` or `#[transactional(nested)]`, \
                     which undo those too",
                ));
            }
            Some(at) => {
                let name = self.open[at].name();
                (at, format!("ROLLBACK TO SAVEPOINT {name}; RELEASE SAVEPOINT {name}"))
            }
            None => match self.open.last().filter(|level| has(level, Fate::Kept)) {
                Some(level) => (self.open.len() - 1, format!("RELEASE SAVEPOINT {}", level.name())),
                None => return Ok(false),
            },
        };
        checkout.send(sql).await.map_err(|error| error.into_reason(kind))?;
        self.open.drain(at..).for_each(|level| level.decide(Fate::Undone));
        Ok(true)
    }
}

impl Level {
    pub(super) fn name(&self) -> String {
        format!("dtm_nested_{}", self.number)
    }

    /// Only the first call counts.
    pub(super) fn decide(&self, fate: Fate) {
        let _ = self.fate.set(fate);
    }

    pub(super) fn note_work_elsewhere(&self) {
        self.has_work_elsewhere.store(true, Relaxed);
    }

    pub(super) fn require_open(&self) -> Result<(), Error> {
        let why = "this nested transaction was rolled back with the one around it; begin another";
        self.fate.get().map_or(Ok(()), |_| Err(Error::Refused(why.into())))
    }
}

impl<P> Session<P> {
    /// Undoes and releases the savepoints that the application has finished with.
    pub(super) async fn unwind(
        &mut self,
        kind: fn(&ServerError) -> Option<AbortKind>,
    ) -> Result<(), AbortReason> {
        let Some(checkout) = &mut self.checkout else { return Ok(()) };
        // An earlier failure, such as a deadlock, is why a savepoint cannot be released or is gone.
        let first = |later| self.statement_error.clone().unwrap_or(later);
        while self.nesting.step(checkout, kind).await.map_err(first)? {}
        Ok(())
    }

    /// As [`Self::unwind`], and fails if one is left.
    pub(super) async fn unwind_all(
        &mut self,
        kind: fn(&ServerError) -> Option<AbortKind>,
    ) -> Result<(), AbortReason> {
        self.unwind(kind).await?;
        let why = "a nested transaction was still open; commit it or drop it before the end";
        if self.nesting.is_empty() { Ok(()) } else { Err(refusal(why)) }
    }
}

fn refusal(why: &'static str) -> AbortReason {
    AbortReason::new(AbortKind::Vetoed).with_source(why)
}
