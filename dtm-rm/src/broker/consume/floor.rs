//! How far a subscriber has come, kept beside its marks.
//!
//! A broker forgets a subscriber that stays away, and marks expire. If both happen, only the *floor*
//! keeps everything from being handled again.

use std::time::Duration;

use dtm_core::BoxError;

use super::{Case, Loop};
use crate::inbox::{Inbox, Key, Noted};
use crate::outbox::now;

const KEPT: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A message that has been finished, as have all before it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Floor {
    /// Its offset or its sequence.
    pub number: i64,
    /// The latest time of any message up to it, in milliseconds since 1970.
    pub time: i64,
    /// What tells it from another that has its number, where the time does not.
    pub print: u32,
}

/// The stored floor of one partition or stream.
pub(crate) struct Floors {
    inbox: Inbox,
    key: Key,
    noted: Noted,
}

impl Floor {
    /// Notes in `case` what the floor says of the message that has this number and time.
    pub fn judge(&self, inbox: &Inbox, number: i64, time: i64, case: &mut Case) {
        if number <= self.number && time <= self.time {
            // The margin is for the clocks.
            let kept = inbox.keep.mul_f64(0.9).as_millis() as i64;
            (case.is_suspect, case.is_old) = (true, time < now() - kept);
        }
    }
}

impl Floors {
    /// `series` names the messages that are numbered together, and where a new subscriber starts.
    pub async fn read(of: &Loop, series: &str) -> Result<Self, BoxError> {
        let inbox = of.consumer.inbox.clone();
        let key = of.subscriber.key(&inbox, "floor", series);
        Ok(Self { noted: inbox.read(&key).await?, inbox, key })
    }

    pub fn get(&self) -> Option<Floor> {
        let (note, mask) = (self.noted.note?, (1 << 48) - 1);
        Some(Floor {
            time: (note >> 80) as i64,
            number: (note >> 32 & mask) as i64,
            print: note as u32,
        })
    }

    pub async fn set(&mut self, floor: Option<Floor>) -> Result<(), BoxError> {
        let bits = |value: i64| value.clamp(0, (1 << 48) - 1) as u128;
        let note =
            floor.map(|it| bits(it.time) << 80 | bits(it.number) << 32 | u128::from(it.print));
        match note == self.noted.note {
            true => Ok(()),
            false => self.inbox.note(&self.key, &mut self.noted, note, KEPT).await,
        }
    }

    /// Moves it to `floor`, unless that is only a rewind.
    pub async fn raise(&mut self, floor: Floor) -> Result<(), BoxError> {
        match self.get().is_none_or(|old| floor.number > old.number || floor.time > old.time) {
            true => self.set(Some(floor)).await,
            false => Ok(()),
        }
    }
}
