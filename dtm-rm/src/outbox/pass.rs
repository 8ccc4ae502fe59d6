//! One page of rows, from the table to the broker.
//!
//! A broker that takes each message once writes a *mark* with each batch, which lists its rows. The
//! table keeps the place of the last mark whose rows are deleted. Whenever the two may disagree, the
//! relay *resumes*: it shuts out other relays, deletes the rows of the later marks, and only then reads.

use std::collections::HashSet;
use std::time::Duration;

use dtm_core::BoxError;
use tokio::time::Instant;

use super::plan::{Entry, Plan, Settlement};
use super::table::{Shelf, Table};
use super::{Prepared, Relay, Resumed, Sent, Stored, now};

/// How far the relay knows the table and the broker to agree.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Footing {
    #[default]
    Unknown,
    At(i64),
    /// The broker keeps no marks.
    Unneeded,
}

/// What one pass has done.
pub(super) struct Pass {
    pub is_cut_short: bool,
    /// The lane of the last row that it got to, if there was any.
    pub last_lane: Option<i64>,
    /// The first lane that the broker took a message of.
    pub first_moved: Option<i64>,
    /// It has taken rows off its shelf.
    pub has_changed: bool,
    /// How long the table took to give the page.
    pub reading: Duration,
}

impl Relay {
    pub(super) async fn pass(&self, shelf: Shelf) -> Result<Pass, BoxError> {
        let _passing = self.passing.read().await;
        let (table, mut footing) = (self.table().await?, self.footing.lock().await);
        let mut mark = match std::mem::take(&mut *footing) {
            Footing::Unknown => self.resume(table).await?,
            Footing::At(mark) => Some(mark),
            Footing::Unneeded => None,
        };
        if mark.is_none() {
            // The two shelves have no lane in common, so neither needs to wait for the other.
            *footing = Footing::Unneeded;
            drop(footing);
            return self.send_page(table, shelf, &mut None).await;
        }
        let pass = self.send_page(table, shelf, &mut mark).await?;
        *footing = mark.map_or(Footing::Unknown, Footing::At);
        Ok(pass)
    }

    async fn resume(&self, table: &Table) -> Result<Option<i64>, BoxError> {
        let old = table.mark().await?;
        let resumed = self.sender.resume(table.id, old).await?;
        let Some(Resumed { mark, rows }) = resumed else { return Ok(None) };
        table.settle(&Settlement { sent: rows, ..Settlement::default() }, old, Some(mark)).await?;
        Ok(Some(mark))
    }

    /// It moves `mark` on, or takes it away if the relay must resume.
    async fn send_page(
        &self,
        table: &Table,
        shelf: Shelf,
        mark: &mut Option<i64>,
    ) -> Result<Pass, BoxError> {
        let start = Instant::now();
        let (stored_mark, mut page) = table.page(shelf).await?;
        let reading = start.elapsed();
        // Another relay has been at work, or the database has lost a commit.
        if mark.take_if(|mark| stored_mark != Some(*mark)).is_some() {
            page.clear();
        }
        let awaited = page.iter().flat_map(|entry| entry.awaits.clone()).collect();
        let prepared = Prepared::ask(&self.node, awaited).await;
        let obstacle = |entry: &Entry| prepared.obstacle(entry.id.txn, &entry.awaits);
        let Plan { mut batch, mut settlement, is_cut_short, last_lane } =
            Plan::new(page, now(), self.sender.room(), obstacle);
        let mut sent = Sent { answers: Vec::new(), mark: None, failure: None };
        if !batch.is_empty() {
            table.fill(&mut batch).await?;
            batch.retain(|entry| entry.body.is_some());
            table.confirm_reading().await?;
            let were_held = matches!(shelf, Shelf::HeldAbove(_));
            let messages = batch.iter_mut().map(stored).collect();
            sent = self.sender.send(table.id, *mark, messages, were_held).await;
        }
        let (mut first_moved, mut refused_lanes, now) = (None, HashSet::new(), now());
        for (entry, answer) in batch.iter().zip(sent.answers) {
            match answer {
                Some(Ok(())) => {
                    settlement.sent.push(entry.id);
                    first_moved = first_moved.or(Some(entry.lane));
                }
                // The later ones of its lane are held behind it by the next pass.
                Some(Err(why)) if refused_lanes.insert(entry.lane) => {
                    if entry.attempts == 0 && refused_lanes.len() == 1 {
                        let (store, txn) = (self.sender.name(), entry.id.txn);
                        tracing::warn!(%store, %txn, why = ?why.why, "a message is refused, and is held");
                    }
                    settlement.refuse(entry, now, why)
                }
                _ => {}
            }
        }
        table.settle(&settlement, *mark, sent.mark).await?;
        *mark = sent.mark.or(*mark);
        let Settlement { sent: gone, behind_held, refused } = settlement;
        let has_changed = gone.len() + behind_held.len() + refused.len() > 0;
        sent.failure
            .map_or(Ok(Pass { is_cut_short, last_lane, first_moved, has_changed, reading }), Err)
    }
}

fn stored(entry: &mut Entry) -> Stored {
    let Entry { id, lane, overlap, .. } = *entry;
    Stored { id, lane, overlap, body: entry.body.take().unwrap_or_default() }
}
