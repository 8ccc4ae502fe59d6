//! A host's side of its log: the way to the writer, and what the log says of the node itself.
//!
//! Records about the node go through [`Journal::write`], which keeps the ledger here current.
//! Records about transactions only pass through, since the registry has those.

mod places;
mod rosters;

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use rosters::Rosters;

use super::{Custody, Refusal};
use crate::base::Durability;
use crate::log::{AuditRecord, DamageRecord, Entry, Ledger, Peer, Queue, Record, WriteListener};
use crate::{LogId, Name, TxnId};

/// A log that has been opened, and whose queue somebody writes out.
#[derive(Debug)]
pub struct OpenLog {
    /// Its id.
    pub id: LogId,
    /// What it held at the opening. Its last incarnation is this opening's.
    pub ledger: Ledger,
    /// Where new records go.
    pub queue: Arc<Queue>,
}

/// The thread that writes a file log. It gives the log back, and dropping that unlocks its folder.
type WriterThread = JoinHandle<Box<dyn Send>>;

pub(crate) struct Journal {
    id: LogId,
    incarnation: u64,
    custody: Custody,
    queue: Arc<Queue>,
    /// All of the log but its transactions.
    ledger: Mutex<Ledger>,
    writer: Mutex<Option<WriterThread>>,
    places: places::Places,
}

impl Journal {
    pub(super) fn new(OpenLog { id, ledger, queue }: OpenLog, custody: Custody) -> Self {
        let incarnation = ledger.incarnations.back().copied().unwrap_or_default();
        Self {
            id,
            incarnation,
            custody,
            queue,
            ledger: ledger.into(),
            writer: Mutex::default(),
            places: Default::default(),
        }
    }

    pub fn id(&self) -> LogId {
        self.id
    }

    /// This opening, as other nodes know it.
    pub fn peer(&self) -> Peer {
        Peer { log: self.id, incarnation: self.incarnation }
    }

    pub fn custody(&self) -> &Custody {
        &self.custody
    }

    pub fn places(&self) -> &places::Places {
        &self.places
    }

    pub fn rosters(&self) -> Rosters<'_> {
        Rosters::new(self)
    }

    /// Looks at the ledger, under its lock.
    pub fn read<T>(&self, look: impl FnOnce(&Ledger) -> T) -> T {
        look(&self.ledger.lock())
    }

    /// Whether this copy of the log has seen the opening `incarnation`.
    pub fn knows(&self, incarnation: u64) -> bool {
        self.ledger.lock().incarnations.iter().rev().any(|known| *known == incarnation)
    }

    /// Whether this opening started the log, outside a cluster. Each member starts one as a rule.
    pub fn is_new_folder(&self) -> bool {
        self.custody.has_log()
            && !self.custody.is_shared()
            && self.ledger.lock().incarnations.len() == 1
    }

    /// The identity that the store behind `name` last gave. It is empty if that has none.
    pub fn identity_of(&self, name: Name) -> Option<String> {
        self.ledger.lock().stores.get(&name).cloned()
    }

    /// The first damage that is recorded for a transaction.
    pub fn damage_of(&self, id: TxnId) -> Option<DamageRecord> {
        self.ledger.lock().damage.get(&id)?.first().cloned()
    }

    /// Waits until all that is queued is durable.
    pub fn flush(&self) -> impl Future<Output = Result<(), Refusal>> + use<> {
        synced(self.queue.flush(), self.queue.clone())
    }

    /// Adds to the audit trail, and waits until that and all before it are durable.
    pub async fn audit(&self, operator: &str, action: String) -> Result<(), Refusal> {
        self.write(Record::Audit(AuditRecord::now(operator, action))).await
    }

    pub async fn clear_damage(&self, id: TxnId) -> Result<(), Refusal> {
        self.write(Record::Cleared(id)).await
    }

    /// Logs a transaction that this host does not run, for the next opening to take up.
    pub async fn write_entry(&self, entry: Entry) -> Result<(), Refusal> {
        self.write(Record::Entry(entry.into())).await
    }

    /// Keeps the thread that writes the queue out, for [`Self::join_writer`].
    pub fn keep_writer(&self, writer: WriterThread) {
        *self.writer.lock() = Some(writer);
    }

    /// Waits for the writer's last sync, and unlocks the log. The host must have halted.
    pub fn join_writer(&self) {
        // The lock is held throughout, so that a second caller waits too.
        let mut writer = self.writer.lock();
        drop(writer.take().map(JoinHandle::join));
    }

    /// Queues a record about the node itself. The future waits for it and all before it.
    pub(super) fn write(
        &self,
        record: Record,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let mut ledger = self.ledger.lock();
        ledger.apply(record.clone());
        synced(self.queue.force(record), self.queue.clone())
    }

    /// As [`Self::write`], with nobody to wait for it.
    pub(super) fn submit(&self, record: Record) {
        drop(self.write(record));
    }

    /// Logs what the store behind `name` is now known by, unless that is so already.
    pub fn record_identity(&self, name: Name, identity: String) {
        if self.identity_of(name).as_ref() != Some(&identity) {
            self.submit(Record::Store(name, identity));
        }
    }

    /// Nobody waits for the record. It is queued ahead of the transaction's end record, so the log
    /// never has the end without the damage.
    pub fn record_damage(&self, damage: DamageRecord) {
        let DamageRecord { id, participant, detail } = &damage;
        tracing::error!(txn = %id, ?participant, ?detail, "damage: repair the stores by hand");
        metrics::counter!("dtm_damage_total").increment(1);
        self.submit(Record::Damage(damage));
    }

    /// Proves with an append that no other node has had this log since it was read.
    ///
    /// Only then does "no record" from a superior mean an abort. Otherwise a later owner may have
    /// acknowledged a commit, which the superior has since forgotten.
    pub(super) async fn prove_ownership(&self) -> Result<(), Refusal> {
        if !self.custody.is_shared() {
            return Ok(());
        }
        self.write(Record::OwnershipProof).await
    }

    /// Has a transaction's record synced now. If the log refuses it, the listener hears nothing.
    pub(super) fn force_for(
        &self,
        record: Record,
        listener: Arc<dyn WriteListener>,
    ) -> Result<(), Refusal> {
        if self.queue.force_for(record, listener) { Ok(()) } else { Err(Refusal::ShutDown) }
    }

    /// Has a transaction's record written when convenient.
    pub(super) fn note(&self, record: Record) {
        self.queue.note(record);
    }

    /// Why the log failed, if it has.
    pub(super) fn failure(&self) -> Option<&str> {
        self.queue.failure()
    }

    /// Takes no more records.
    pub(super) fn close(&self) {
        self.queue.close();
    }

    /// Waits until the writer has stopped.
    pub(super) async fn released(&self) {
        self.queue.released().await;
    }
}

async fn synced(
    written: impl Future<Output = Durability>,
    queue: Arc<Queue>,
) -> Result<(), Refusal> {
    match (written.await, queue.failure()) {
        (Durability::Durable, _) => Ok(()),
        (_, Some(failure)) => Err(Refusal::LogFailed(failure.into())),
        (_, None) => Err(Refusal::ShutDown),
    }
}
