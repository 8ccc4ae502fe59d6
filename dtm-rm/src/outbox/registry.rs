//! A node's carriers and brokers, the relay for each pair, and the choice of a transaction's carrier.

use std::collections::BTreeMap;
use std::sync::Arc;

use dtm_core::kit::{NodeRef, participants, post_to};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, Name, TxnRef};
use parking_lot::Mutex;

use super::{Outgoing, Relay, Sender};
use crate::sql::{Carrier, Standing};

/// The node keeps it, until it stops.
#[derive(Default)]
pub(crate) struct Registry(Mutex<Stores>);

#[derive(Default)]
struct Stores {
    carriers: BTreeMap<Name, Arc<dyn Carrier>>,
    senders: BTreeMap<Name, Arc<dyn Sender>>,
    /// By the names of the broker and of the carrier.
    relays: BTreeMap<(Name, Name), Arc<Relay>>,
}

impl Registry {
    /// Starts its relays. It fails if their tables cannot be had.
    pub async fn add_carrier(node: NodeRef, carrier: Arc<dyn Carrier>) -> Result<(), Error> {
        Self::add(node, |stores| drop(stores.carriers.insert(carrier.name(), carrier))).await
    }

    /// As [`Self::add_carrier`].
    pub async fn add_sender(node: NodeRef, sender: Arc<dyn Sender>) -> Result<(), Error> {
        Self::add(node, |stores| drop(stores.senders.insert(sender.name(), sender))).await
    }

    /// Takes out the store of this name, and stops its relays.
    pub fn remove(node: &NodeRef, name: Name) {
        let registry = node.local::<Self>();
        let Stores { carriers, senders, relays } = &mut *registry.0.lock();
        carriers.remove(&name);
        senders.remove(&name);
        let own = relays.extract_if(.., |(sender, carrier), _| *sender == name || *carrier == name);
        own.for_each(|(_, relay)| relay.stop());
    }

    pub fn count_carriers(node: &NodeRef) -> usize {
        node.local::<Self>().0.lock().carriers.len()
    }

    /// Whether `error` is the driver's of a store here, and comes from the state of its server.
    pub fn sees_outage_in(node: &NodeRef, error: &(dyn std::error::Error + 'static)) -> bool {
        node.local::<Self>().0.lock().carriers.values().any(|it| it.sees_outage_in(error))
    }

    /// The stores beside `carrier` that `txn` has written to, and whose commit may come after its own.
    pub async fn awaited(
        node: &NodeRef,
        txn: &TxnRef,
        carrier: Name,
    ) -> Result<Vec<Name>, BoxError> {
        let mut awaited = Vec::new();
        for name in participants(txn).into_iter().filter(|name| *name != carrier) {
            if let Some(other) = Self::carrier(node, name).filter(|it| it.can_prepare())
                && other.standing(txn, true).await? == Standing::Written
            {
                awaited.push(name);
            }
        }
        Ok(awaited)
    }

    pub(super) fn carrier(node: &NodeRef, name: Name) -> Option<Arc<dyn Carrier>> {
        node.local::<Self>().0.lock().carriers.get(&name).cloned()
    }

    /// Writes the messages for the broker `sender` to a SQL store of `txn`. False if none can take them,
    /// and then `encode` may not have been called.
    ///
    /// It prefers a store that the transaction has written to, and then the first by name.
    pub async fn carry(
        node: &NodeRef,
        txn: &TxnRef,
        sender: Name,
        encode: impl Fn() -> Result<Vec<Outgoing>, BoxError>,
    ) -> Result<bool, BoxError> {
        let registry = node.local::<Self>();
        let joined = registry.relays(sender, participants(txn));
        let mut used = Vec::new();
        for relay in &joined {
            used.push((relay.carrier.standing(txn, joined.len() > 1).await?, relay.clone()));
        }
        used.retain(|(standing, _)| *standing != Standing::Unused);
        used.sort_by_key(|(standing, relay)| (*standing, relay.carrier.name()));
        if used.is_empty() && !node.has_log() {
            let first = Vec::from_iter(registry.0.lock().carriers.keys().copied().take(1));
            used.extend(
                registry.relays(sender, first).into_iter().map(|it| (Standing::Unused, it)),
            );
        }
        for (_, relay) in &used {
            let name = relay.carrier.name();
            let others = used.iter().filter(|(standing, other)| {
                *standing == Standing::Written
                    && other.carrier.name() != name
                    && other.carrier.can_prepare()
            });
            let awaits = Vec::from_iter(others.map(|(_, other)| other.carrier.name()));
            let table = relay.table().await.map_err(|error| {
                AbortReason::new(AbortKind::CommFail).with_participant(name).with_source(error)
            })?;
            let insert = table.insert(txn.id(), &awaits, &encode()?);
            if relay.carrier.carry(txn, Some(insert)).await? {
                post_to(txn, relay.clone());
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn relays(&self, sender: Name, carriers: Vec<Name>) -> Vec<Arc<Relay>> {
        let stores = self.0.lock();
        carriers
            .into_iter()
            .filter_map(|name| stores.relays.get(&(sender, name)).cloned())
            .collect()
    }

    async fn add(node: NodeRef, insert: impl FnOnce(&mut Stores)) -> Result<(), Error> {
        if super::own_tables::relays_nothing(&node) {
            return Ok(());
        }
        let (registry, mut new) = (node.local::<Self>(), Vec::new());
        {
            let stores = &mut *registry.0.lock();
            insert(stores);
            for (sender_name, sender) in &stores.senders {
                for (name, carrier) in &stores.carriers {
                    stores.relays.entry((*sender_name, *name)).or_insert_with(|| {
                        new.push(Relay::start(&node, carrier.clone(), sender.clone()));
                        new[new.len() - 1].clone()
                    });
                }
            }
        }
        for relay in new.iter().filter(|relay| relay.carrier.is_declared()) {
            relay.table().await.map_err(|error| Error::store(relay.carrier.name(), error))?;
        }
        Ok(())
    }
}
