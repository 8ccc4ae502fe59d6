//! What a producer's errors mean, and whose they are.

use std::sync::Arc;

use dtm_core::BoxError;
use rdkafka::error::KafkaError;
use rdkafka::error::RDKafkaErrorCode::*;

use super::record::Staged;
use super::settings::Delivery;
use crate::broker::Letter;

/// The client does not say for which of a transaction's topics.
#[derive(Debug, thiserror::Error)]
#[error("the user lacks the right; grant Write on it")]
pub(super) struct Denied;

/// The cluster has refused a batch for its size. Its letters are refused too.
#[derive(Debug, thiserror::Error)]
#[error("a batch was too large")]
pub(super) struct TooLarge;

/// Refuses the letters whose own records failed. It is an `Err` if a failure is none of theirs.
pub(super) fn blame(
    letters: &[&Arc<Letter<Staged>>],
    deliveries: &[Delivery],
) -> Result<(), BoxError> {
    let (is_reachable, mut is_blamed) = (deliveries.iter().any(Result::is_ok), false);
    for (letter, delivery) in letters.iter().zip(deliveries) {
        if let Some(error) = delivery.as_ref().err().filter(|it| is_own_fault(it, is_reachable)) {
            let what = format!("cannot publish to {:?}", letter.message.topic);
            letter.refuse(with_advice(what, error).to_string());
            is_blamed = true;
        }
    }
    let mut errors = deliveries.iter().filter_map(|delivery| delivery.as_ref().err());
    let is_too_large = |error: &KafkaError| {
        matches!(error.rdkafka_error_code(), Some(MessageSizeTooLarge | MessageBatchTooLarge))
    };
    match errors.clone().next() {
        Some(error) if !is_blamed => Err(format!("cannot publish: {error}").into()),
        _ if errors.any(is_too_large) => Err(TooLarge.into()),
        _ => Ok(()),
    }
}

pub(super) fn with_advice(what: String, error: &KafkaError) -> BoxError {
    let advice = match error.rdkafka_error_code() {
        Some(TopicAuthorizationFailed) => "grant Write on it",
        Some(TransactionalIdAuthorizationFailed) => {
            "grant Write on that transactional id, or use `Options::at_least_once`"
        }
        Some(MessageSizeTooLarge | MessageBatchTooLarge) => "raise its `max.message.bytes`",
        Some(InvalidTransactionTimeout) => "raise the brokers' `transaction.max.timeout.ms`",
        Some(InvalidRecord | InvalidMessage | InvalidTimestamp | PolicyViolation) => {
            "see the broker's log"
        }
        _ => "check that it exists, and that enough brokers are up",
    };
    format!("{what} ({error}); {advice}").into()
}

fn is_own_fault(error: &KafkaError, is_reachable: bool) -> bool {
    match error.rdkafka_error_code() {
        Some(MessageTimedOut | NotEnoughReplicas | NotEnoughReplicasAfterAppend) => is_reachable,
        Some(UnknownTopic | UnknownPartition | UnknownTopicOrPartition | InvalidTopic) => true,
        Some(TopicAuthorizationFailed | MessageSizeTooLarge | MessageBatchTooLarge) => true,
        Some(InvalidRecord | InvalidMessage | InvalidTimestamp | PolicyViolation) => true,
        _ => false,
    }
}
