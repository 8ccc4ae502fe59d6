use txn::{rm::Participant, transactional};

#[transactional]
fn not_async() {}

#[transactional]
async fn returns_nothing() {}

#[transactional(timeout = "soon")]
async fn bad_timeout() {}

#[transactional(retry = 3)]
async fn unknown_option() {}

#[transactional(mandatory, retries = 3)]
async fn retries_without_a_transaction_of_its_own() {}

#[transactional]
struct NotAFunction;

#[derive(Participant)]
#[participant(name = "no spaces")]
struct BadName;

#[derive(Participant)]
#[participant(events(rollback))]
struct BadEvent;

fn main() {}
