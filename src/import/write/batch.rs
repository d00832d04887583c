//! Rows gathered into requests, and sent.

use anyhow::{Result, ensure};
use tonic::{Code, Status};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use super::retry::persistently;
use crate::client::Client;
use crate::import::Mapping;
use crate::import::read::Row;
use crate::proto::{ContactUpdate, Event, RecordResult, TrackEventsRequest, UpsertContactsRequest};

/// A quarter of what the API allows. Five batches are in memory at once.
const BATCH_ROWS: usize = 2_500;
/// A batch ends with the row that passes this, so a request stays well under the API's 16 MiB.
const BATCH_BYTES: usize = 4 << 20;
/// Far more than the service stores for one contact or event.
const RECORD_BYTES: usize = 4 << 20;

/// A result for each record, and the revision that holds them.
type Answer = (Vec<RecordResult>, u64);

/// What the API takes in batches.
pub trait Record: prost::Message + Sized + 'static {
    fn from_row(mapping: &Mapping, row: &Row) -> Result<Self, String>;
    /// Equal for records of which the later overwrites the earlier.
    fn key(&self) -> u128;
    async fn send(
        client: &Client,
        records: Vec<Self>,
        request_id: String,
    ) -> Result<Answer, Status>;
}

impl Record for ContactUpdate {
    fn from_row(mapping: &Mapping, row: &Row) -> Result<Self, String> {
        mapping.contact(row)
    }

    fn key(&self) -> u128 {
        xxh3_128(self.id.as_bytes())
    }

    async fn send(
        client: &Client,
        contacts: Vec<Self>,
        request_id: String,
    ) -> Result<Answer, Status> {
        let workspace = client.workspace();
        let request =
            UpsertContactsRequest { workspace, contacts, request_id, ..Default::default() };
        let response = client.contacts().upsert_contacts(request).await?.into_inner();
        Ok((response.results, response.revision))
    }
}

impl Record for Event {
    fn from_row(mapping: &Mapping, row: &Row) -> Result<Self, String> {
        mapping.event(row)
    }

    fn key(&self) -> u128 {
        let (mut hasher, time) = (Xxh3Default::new(), self.time.unwrap_or_default());
        hasher.update(&time.seconds.to_le_bytes());
        hasher.update(&time.nanos.to_le_bytes());
        for part in [&self.contact_id, &self.name, &self.id] {
            hasher.update(part.as_bytes());
            hasher.update(&[0xff]);
        }
        hasher.digest128()
    }

    async fn send(
        client: &Client,
        events: Vec<Self>,
        request_id: String,
    ) -> Result<Answer, Status> {
        let workspace = client.workspace();
        let request = TrackEventsRequest { workspace, events, request_id, ..Default::default() };
        let response = client.contacts().track_events(request).await?.into_inner();
        Ok((response.results, response.revision))
    }
}

pub struct Entry {
    pub row: Row,
    /// The record's key, or why the row is refused.
    pub key: Result<u128, String>,
}

pub struct Batch<R> {
    pub entries: Vec<Entry>,
    /// One for each entry that has a key.
    records: Vec<R>,
    bytes: usize,
}

impl<R> Default for Batch<R> {
    fn default() -> Self {
        Self { entries: Vec::new(), records: Vec::new(), bytes: 0 }
    }
}

impl<R: Record> Batch<R> {
    pub fn push(&mut self, mapping: &Mapping, row: &Row) {
        self.bytes += row.size();
        let key = R::from_row(mapping, row).and_then(|record| {
            let (key, bytes) = (record.key(), record.encoded_len());
            if bytes > RECORD_BYTES {
                return Err(format!("takes {bytes} bytes to send; the limit is {RECORD_BYTES}"));
            }
            self.bytes += bytes;
            self.records.push(record);
            Ok(key)
        });
        self.entries.push(Entry { row: row.clone(), key });
    }

    pub fn keys(&self) -> impl Iterator<Item = u128> {
        self.entries.iter().filter_map(|entry| entry.key.as_ref().ok().copied())
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= BATCH_ROWS || self.bytes >= BATCH_BYTES
    }

    /// Answers for the entries that have a key.
    pub async fn send(&mut self, client: &Client, mapping: &Mapping) -> Result<Answer> {
        let rows: Vec<_> = self.entries.iter().filter(|e| e.key.is_ok()).map(|e| &e.row).collect();
        // A call consumes its records. Rather than copy them all, a retry makes them again.
        let mut prepared = Some(std::mem::take(&mut self.records));
        let (mut results, mut revision) = (Vec::with_capacity(rows.len()), 0);
        let mut at_once = rows.len();
        while results.len() < rows.len() {
            let part = &rows[results.len()..rows.len().min(results.len() + at_once)];
            let remake = || part.iter().flat_map(|row| R::from_row(mapping, row)).collect();
            let call = async |id| R::send(client, prepared.take().unwrap_or_else(remake), id).await;
            match persistently(call).await {
                // The service also limits the stored size of the contacts that one write changes.
                Err(status) if status.code() == Code::InvalidArgument && part.len() > 1 => {
                    at_once = part.len() / 2;
                }
                answer => {
                    let (answered, latest) = answer?;
                    ensure!(answered.len() == part.len(), "the service left records unanswered");
                    results.extend(answered);
                    revision = latest;
                }
            }
        }
        Ok((results, revision))
    }
}
