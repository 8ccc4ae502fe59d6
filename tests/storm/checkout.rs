//! The example `checkout`, and whether its orders, objects, card holds, events and mails agree.

#[path = "../../examples/checkout/providers.rs"]
mod providers;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};
use dtm_rm::postgres::Postgres;
use dtm_tests::rig::{Database, pool};
use dtm_tests::shelf::Shelf;
use dtm_tests::{broker, eventually};

use crate::check::Heard;
use crate::place::Place;
use crate::process::{Process, Program};
use crate::round::words;

pub struct Checkout {
    program: Program,
    arguments: String,
    shelf: Shelf,
    books: providers::Shared,
}

impl Checkout {
    pub async fn new(places: &[Place], program: &Program) -> Self {
        let [db, nats, s3] = places else { unreachable!() };
        let (shelf, books) = (Shelf::on(&s3.direct_url()).await, providers::Shared::default());
        let url = providers::serve(books.clone()).await.unwrap();
        let (mut program, endpoint) = (program.clone(), s3.url.replace("app:app-secret@", ""));
        program.variables =
            Shelf::variables(&endpoint).map(|(name, value)| (name, value.into())).into();
        let arguments = format!("{} {} {} --providers={url}", db.url, nats.url, shelf.url());
        Self { program, arguments, shelf, books }
    }

    pub fn start(&self, orders: u64, folder: &Path) -> Process {
        self.program.start(&words(&format!("{} --orders={orders}", self.arguments)), folder)
    }

    /// A replica must be running, to finish the others' work.
    pub async fn check(&self, places: &[Place], heard: &Heard) -> Result<String> {
        let db = Database { url: places[0].direct_url() };
        let jobs = Postgres::own_tables(pool(&db.url, 1)).jobs();
        let left = "select (select count(*) from dtm_jobs_v1) + (select count(*) from dtm_verdicts_v1) + (select count(*) from dtm_outbox_v1)";
        eventually!(
            {
                // No request is on its way any more, so nothing needs to wait for one.
                jobs.retry_all("objects:receipts").await?;
                jobs.retry_all("reservations:cards").await?;
                db.run(left).await == ["0"]
            },
            "{:?}",
            Vec::from_iter(jobs.failed(5).await?.into_iter().map(|job| job.error))
        );
        let rows = db.run("select id || ' ' || hold from orders").await;
        let orders = BTreeMap::from_iter(rows.iter().filter_map(|row| row.split_once(' ')));
        let ids = Vec::from_iter(orders.keys().map(|id| id.to_string()));
        ensure!(heard.commits.iter().all(|id| orders.contains_key(&**id)), "a commit is lost");
        ensure!(
            heard.aborts.iter().all(|id| !orders.contains_key(&**id)),
            "an abort has its order"
        );

        let receipts =
            orders.iter().map(|(id, hold)| (format!("receipts/{id}"), format!("paid by {hold}")));
        agree("objects", receipts, self.shelf.all().await)?;
        let books = self.books.lock().await;
        let live = books.holds.iter().filter(|(_, (_, state))| *state != "voided");
        let holds = orders.iter().map(|(id, hold)| format!("{id} {hold} captured"));
        agree("holds", holds, live.map(|(key, (id, state))| format!("{id} hold-{key} {state}")))?;
        agree("mails", ids.clone(), books.mails.values().cloned())?;
        let events = broker::Place { url: places[1].direct_url(), name: "transfers".into() };
        agree("events", ids, events.bodies("paid").await)?;
        let voided = books.holds.len() - orders.len();
        Ok(format!("{heard}; {} orders agree, {voided} holds voided", orders.len()))
    }
}

fn agree<T: Ord + std::fmt::Debug>(
    what: &str,
    due: impl IntoIterator<Item = T>,
    found: impl IntoIterator<Item = T>,
) -> Result<()> {
    let (due, found) = (BTreeSet::from_iter(due), Vec::from_iter(found));
    let (count, found) = (found.len(), BTreeSet::from_iter(found));
    let [missing, extra] = [due.difference(&found).next(), found.difference(&due).next()];
    ensure!(
        due == found && count == due.len(),
        "{count} {what} for {} orders; missing {missing:?}, extra {extra:?}",
        due.len()
    );
    Ok(())
}
