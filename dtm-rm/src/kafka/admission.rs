//! Which records of a batch may go together. One that cannot would spoil the Kafka transaction for all.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::BoxError;

use super::failures::{Denied, TooLarge};
use super::record::Staged;
use super::topics::{Asking, Topics};
use crate::broker::answers::ago;
use crate::broker::{Batch, Letter, Source};

/// A topic that was seen within this time is published to without another question.
const FRESH_TOPIC: Duration = Duration::from_secs(1);

/// The part of `batch` that may go now. It refuses what is known to fail, and leaves the later records
/// of those lanes. A topic that is suspected of lacking a right goes apart from the others.
pub(super) async fn admit(
    topics: &Topics,
    batch: &Batch<Staged>,
) -> Result<Batch<Staged>, BoxError> {
    let (mut admitted, mut held, mut company) = (Vec::new(), HashSet::new(), None);
    // A pause would hold up all of an outbox, which tries again soon anyway.
    let asking =
        Asking { since: ago(FRESH_TOPIC), is_patient: matches!(batch.source, Source::Log(_)) };
    for unit in batch.units().filter(|unit| !unit.iter().all(|letter| letter.is_answered())) {
        let lanes = || unit.iter().map(|letter| letter.lane());
        let mut may_go = held.is_empty() || !lanes().any(|lane| held.contains(lane));
        for letter in unit {
            if may_go && topics.is_denied(&letter.message.topic) {
                refuse_as_denied(letter);
            } else if may_go && let Some(why) = topics.refusal(&letter.message, asking).await? {
                letter.refuse(why);
            }
            may_go &= !letter.is_answered();
        }
        let is_suspect = unit.iter().any(|letter| topics.is_suspect(&letter.message.topic));
        let own = is_suspect.then(|| topics_of(unit));
        match may_go && *company.get_or_insert_with(|| own.clone()) == own {
            true => admitted.extend_from_slice(unit),
            false => held.extend(lanes()),
        }
    }
    Ok(batch.with_only(admitted))
}

/// Learns from what became of an admitted batch. It gives the failure, unless that has been traced.
pub(super) fn review(
    topics: &Topics,
    batch: &Batch<Staged>,
    outcome: Result<(), BoxError>,
) -> Result<(), BoxError> {
    for run in batch.letters.chunk_by(|one, next| one.message.topic == next.message.topic) {
        match run.iter().all(|letter| letter.is_confirmed()) {
            true => topics.clear(&run[0].message.topic),
            false => topics.doubt(&run[0].message.topic),
        }
    }
    match outcome {
        Err(error) if error.is::<TooLarge>() => topics.use_small_batches(),
        Err(error) if error.is::<Denied>() => {
            let all = topics_of(&batch.letters);
            topics.suspect(&Vec::from_iter(all.iter().copied()));
            if batch.units().all(|unit| topics_of(unit) == all) {
                batch.letters.iter().for_each(|letter| refuse_one_of(letter, &all));
            }
        }
        other => return other,
    }
    Ok(())
}

fn topics_of(letters: &[Arc<Letter<Staged>>]) -> BTreeSet<&str> {
    letters.iter().map(|letter| &*letter.message.topic).collect()
}

fn refuse_as_denied(letter: &Letter<Staged>) {
    refuse_one_of(letter, &BTreeSet::from([&*letter.message.topic]));
}

fn refuse_one_of(letter: &Letter<Staged>, topics: &BTreeSet<&str>) {
    let topics = Vec::from_iter(topics.iter().take(10).map(|topic| format!("{topic:?}")));
    letter.refuse(format!("cannot publish to {}: {Denied}", topics.join(" or ")));
}
