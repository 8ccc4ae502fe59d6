//! The savepoints that stand for a library's own transactions.
//!
//! Without dtm, each of those has a connection to itself. Here they share one, so a rollback could take
//! along what was done beside it. That aborts the whole transaction instead.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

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

    pub(super) fn next(&mut self, parent: Option<Arc<Level>>) -> Arc<Level> {
        self.count += 1;
        let (fate, has_others_work) = Default::default();
        Arc::new(Level { number: self.count, parent, fate, has_others_work })
    }

    pub(super) fn push(&mut self, level: Arc<Level>) {
        self.open.push(level);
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
