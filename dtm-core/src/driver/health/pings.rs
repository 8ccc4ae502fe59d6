//! Noticing a store that is down, even while nobody uses it.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep};

use super::TARGET;
use crate::driver::guarded::guarded;
use crate::driver::{Host, Manager};
use crate::{FullText, Name};

const PAUSE: Duration = Duration::from_millis(1_200);
/// A store is down once it has given no good answer for this long.
const PATIENCE: Duration = Duration::from_secs(3);
const AFTER_FAILURE: Duration = Duration::from_millis(500);

/// The stores that are down, and why.
#[derive(Default)]
pub(super) struct Pings(Mutex<BTreeMap<Name, String>>);

impl Pings {
    pub fn down(&self) -> BTreeMap<Name, String> {
        self.0.lock().clone()
    }

    /// It never returns.
    pub async fn run(&self, host: &Host) {
        let mut under_way = FuturesUnordered::new();
        let mut asked = BTreeSet::new();
        let mut round = interval_at(Instant::now() + PAUSE, PAUSE);
        round.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            // A silent store must not delay the next question to the others.
            tokio::select! {
                Some((name, failure)) = under_way.next() => {
                    asked.remove(&name);
                    self.note(host, name, failure);
                    continue;
                }
                _ = round.tick() => {}
            }
            self.0.lock().retain(|name, _| host.managers().has(*name));
            let is_asleep = host.lifecycle().sleep().is_asleep();
            for manager in host.managers().all() {
                let name = manager.registration().name;
                if (!is_asleep || self.0.lock().contains_key(&name)) && asked.insert(name) {
                    under_way.push(async move { (name, ask(manager).await) });
                }
            }
        }
    }

    fn note(&self, host: &Host, store: Name, failure: Option<String>) {
        let before = match failure.clone() {
            Some(why) => self.0.lock().insert(store, why),
            None => self.0.lock().remove(&store),
        };
        match (before, failure) {
            (None, Some(why)) => tracing::warn!(target: TARGET, %store, ?why, "a store is down"),
            (Some(_), None) => {
                tracing::info!(target: TARGET, %store, "a store is back");
                // A pass that failed meanwhile would stay in the health until the next is due.
                let failed = |it: &Arc<dyn Manager>| {
                    it.registration().report().is_some_and(|it| it.error.is_some())
                };
                if let Some(manager) = host.managers().get(store).filter(failed) {
                    let recovery = host.recovery().clone();
                    host.lifecycle().spawn(async move { _ = recovery.run(&manager).await });
                }
            }
            _ => {}
        }
    }
}

/// Gives the first failure, unless it answers in time. One broken connection is no outage.
async fn ask(manager: Arc<dyn Manager>) -> Option<String> {
    let mut first = None;
    let attempts = async {
        while let Err(error) = manager.ping().await {
            first.get_or_insert(error);
            sleep(AFTER_FAILURE).await;
        }
        Ok(())
    };
    let registration = manager.registration();
    let silence = registration.unless_forgotten(pin!(guarded(PATIENCE, attempts))).await?.err()?;
    Some(first.unwrap_or(silence).full_text())
}
