//! Keeping each partition's floor, and noticing by it that a topic has been made again.
//!
//! The client and the group then keep an offset of the old topic, and would pass over the first records
//! of the new one. The client shows no topic's id. So the sign is a first record that is newer than the
//! floor above it, and the proof is that the floor's own record is not there.

use std::sync::Arc;

use dtm_core::BoxError;
use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::message::OwnedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::blocking::on_thread;
use super::group::{Partition, Stored};
use super::member::Member;
use super::reader::{PATIENCE, Reader};
use crate::broker::consume::{Case, Floor, Floors};

impl Member {
    /// `first` is the partition's first record since its assignment.
    pub async fn read_floor(&self, partition: &Partition, first: Floor) -> Result<(), BoxError> {
        self.first_records.lock().entry(partition.name()).or_insert(first);
        let mut stored = partition.stored.lock().await;
        let stored = self.stored(partition, &mut stored).await?;
        let (Some(floor), mut case) = (stored.floors.get(), Case::default()) else { return Ok(()) };
        floor.judge(&self.of.consumer.inbox, first.number, first.time, &mut case);
        // Compaction may have taken the floor's record, so any later one will do.
        let is_same = |found: Floor| found.number > floor.number || found.print == floor.print;
        if case.is_old && !self.record_at(partition, floor.number).await?.is_some_and(is_same) {
            stored.floors.set(None).await?;
        } else if case.is_suspect {
            let _ = partition.first_floor.set(floor);
        }
        Ok(())
    }

    /// Has the session start again if one of `partitions` is new. Otherwise it raises their floors.
    pub async fn check_continuity(&self, partitions: Vec<Arc<Partition>>) -> Result<(), BoxError> {
        let (mut reached, mut asked, mut floors) = (Vec::new(), Vec::new(), Vec::new());
        for partition in &partitions {
            reached.push(partition.progress.lock().floor());
            let mut stored = partition.stored.lock().await;
            let Stored { floors: own, is_confirmed } = self.stored(partition, &mut stored).await?;
            let first = self.first_records.lock().get(&partition.name()).copied();
            if let Some(floor) = own.get().or(first).filter(|_| !*is_confirmed) {
                asked.push((partition.clone(), Offset::Offset(floor.time + 1)));
                floors.push(floor);
            }
        }
        let newer = self.find(asked.clone()).await?;
        for (((partition, _), floor), newer) in asked.into_iter().zip(floors).zip(newer) {
            if let Some(newer) = newer.filter(|newer| *newer <= floor.number)
                && self.find(vec![(partition.clone(), Offset::Beginning)]).await? == [Some(newer)]
            {
                self.examine(&partition, floor, newer).await?;
            }
        }
        for (partition, reached) in
            partitions.iter().zip(reached).filter(|(it, _)| !it.is_revoked())
        {
            if let (Some(stored), Some(reached)) = (&mut *partition.stored.lock().await, reached) {
                stored.floors.raise(reached).await?;
            }
        }
        Ok(())
    }

    /// For each partition, the offset of its start, of its end, or of its first record from a time on.
    pub async fn find(
        &self,
        asked: Vec<(Arc<Partition>, Offset)>,
    ) -> Result<Vec<Option<i64>>, BoxError> {
        let (client, mut list) = (self.client.clone(), TopicPartitionList::new());
        for (partition, what) in &asked {
            list.add_partition_offset(&partition.topic, partition.number, *what)?;
        }
        if asked.is_empty() {
            return Ok(Vec::new());
        }
        let found = on_thread(move || Ok(client.offsets_for_times(list, PATIENCE)?)).await?;
        let offset = |(it, _): &(Arc<Partition>, _)| {
            let found = found.find_partition(&it.topic, it.number).filter(|it| it.error().is_ok());
            found?.offset().to_raw().filter(|offset| *offset >= 0)
        };
        Ok(asked.iter().map(offset).collect())
    }

    /// The partition's first record, at `start`, is newer than `floor`.
    async fn examine(
        &self,
        partition: &Partition,
        floor: Floor,
        start: i64,
    ) -> Result<(), BoxError> {
        let Some(stored) = &mut *partition.stored.lock().await else { return Ok(()) };
        let found = self.record_at(partition, floor.number).await?;
        stored.is_confirmed =
            found.is_some_and(|it| (it.number, it.print) == (floor.number, floor.print));
        if stored.is_confirmed || partition.is_revoked() {
            return Ok(());
        }
        tracing::warn!(
            topic = partition.topic,
            "a topic has been made again, and is read from its start"
        );
        partition.revoke();
        let _restart = self.restart.clone().drop_guard();
        let (client, mut list) = (self.client.clone(), TopicPartitionList::new());
        list.add_partition_offset(&partition.topic, partition.number, Offset::Offset(start))?;
        // The client would otherwise commit its own offset when it closes.
        client.store_offsets(&list)?;
        on_thread(move || Ok(client.commit(&list, CommitMode::Sync)?)).await?;
        stored.floors.set(None).await
    }

    /// The first record from `offset` on.
    pub async fn record_at(
        &self,
        partition: &Partition,
        offset: i64,
    ) -> Result<Option<Floor>, BoxError> {
        let mut start = TopicPartitionList::new();
        start.add_partition_offset(&partition.topic, partition.number, Offset::Offset(offset))?;
        let mut reader = Reader::new(Reader::client(self.settings.clone())?, &start)?;
        Ok(reader.next().await?.as_ref().map(as_floor))
    }

    async fn stored<'s>(
        &self,
        partition: &Partition,
        place: &'s mut Option<Stored>,
    ) -> Result<&'s mut Stored, BoxError> {
        if let Some(stored) = place.take() {
            return Ok(place.insert(stored));
        }
        let start = self.settings.config.get("auto.offset.reset").unwrap_or_default();
        let series = format!("{}/{}/{start}", partition.topic, partition.number);
        Ok(place
            .insert(Stored { floors: Floors::read(&self.of, &series).await?, is_confirmed: false }))
    }
}

/// With its own time, and not the latest.
pub(super) fn as_floor(record: &OwnedMessage) -> Floor {
    let time = record.timestamp().to_millis().unwrap_or(0);
    let (key, value) = (record.key().unwrap_or_default(), record.payload().unwrap_or_default());
    let print = crc32fast::hash(&[&time.to_be_bytes(), key, value].concat());
    Floor { number: record.offset(), time, print }
}
