//! Noticing a store that is down, even while nobody uses it.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout};

use super::TARGET;
use crate::driver::guarded::{guarded, no_answer};
use crate::driver::{Host, Manager};
use crate::{FullText, Name};

const PAUSE: Duration = Duration::from_millis(1_200);
/// A store is down once it has given no good answer for this long.
const PATIENCE: Duration = Duration::from_secs(3);
/// A ping gets longer, so that its driver can give up first and say why. MySQL also blocks a host that
/// has broken off many handshakes.
const LONGEST_PING: Duration = Duration::from_secs(12);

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
                Some(name) = under_way.next() => {
                    asked.remove(&name);
                    self.0.lock().remove(&name);
                    continue;
                }
                _ = round.tick() => {}
            }
            if host.lifecycle().sleep().is_asleep() {
                continue;
            }
            for manager in host.managers().all() {
                let name = manager.registration().name;
                if asked.insert(name) {
                    under_way.push(async move {
                        manager
                            .registration()
                            .unless_forgotten(pin!(self.ask(host, &manager)))
                            .await;
                        name
                    });
                }
            }
        }
    }

    /// Asks until it answers. One broken connection is no outage, so it has a while.
    async fn ask(&self, host: &Host, manager: &Arc<dyn Manager>) {
        let (store, failure) = (manager.registration().name, Mutex::new(None));
        let attempts = async {
            while let Err(error) = guarded(LONGEST_PING, manager.ping()).await {
                let why = error.full_text();
                self.0.lock().entry(store).and_modify(|old| old.clone_from(&why));
                *failure.lock() = Some(why);
                sleep(PAUSE).await;
            }
        };
        let mut attempts = pin!(attempts);
        if timeout(PATIENCE, &mut attempts).await.is_ok() {
            return;
        }
        let why = failure.lock().take().unwrap_or_else(|| no_answer(PATIENCE));
        tracing::warn!(target: TARGET, %store, ?why, "a store is down");
        self.0.lock().insert(store, why);
        attempts.await;
        tracing::info!(target: TARGET, %store, "a store is back");
        // A pass that failed meanwhile would stay in the health until the next is due.
        if manager.registration().report().is_some_and(|it| it.error.is_some()) {
            let (recovery, manager) = (host.recovery().clone(), manager.clone());
            host.lifecycle().spawn(async move { _ = recovery.run(&manager).await });
        }
    }
}
