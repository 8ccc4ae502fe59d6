//! What consumers and jobs share: one attempt in a transaction, whose fault a failure is, and when to
//! try again.

mod attempt;
mod policy;
mod retry;

pub(crate) use attempt::{Attempt, Ending, Failure, one_line};
pub(crate) use policy::{MAX_CONCURRENCY, MAX_CRASHES, Policy, jittered, policy_options};
pub(crate) use retry::Advice;
pub use retry::Retry;
