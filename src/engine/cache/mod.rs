//! The writer's local copy of the contacts that ClickHouse has.
//!
//! An update starts from the stored contact, and ClickHouse takes longer to find one than all the
//! rest of a commit does. So once updates have waited for about as long as a copy would take to
//! make, the writer makes one, and the flusher keeps it current.

mod file;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::task::block_in_place;

use self::file::RecordFile;
use super::tasks::crunch;
use super::{Result, Tenant};
use crate::model::{Commit, ContactSet, Ordinal};
use crate::store::StoreError;
use crate::store::clickhouse::READ_BYTES;

/// Roughly what copying one contact costs.
const COPY_TIME: Duration = Duration::from_nanos(500);
const CONTACTS_PER_READ: u32 = 1 << 14;
/// Updates wait while this many are being written.
const CONTACTS_PER_WRITE: usize = 1_024;
/// How long it does without a file after one has failed, or has found no room.
const RETRY_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct ContactCache {
    file: RwLock<Option<RecordFile>>,
    /// How long updates have waited for ClickHouse.
    waited: Mutex<Duration>,
}

impl ContactCache {
    /// Returns the records that it has, and takes those contacts out of `wanted`. It is only right
    /// about contacts that the backlog has just been found not to have.
    pub fn take(&self, wanted: &mut ContactSet) -> Result<Vec<(Ordinal, Bytes)>, StoreError> {
        let found = crunch(wanted.len() as usize, || {
            let file = self.file.read();
            let Some(file) = file.as_ref() else { return Ok(Vec::new()) };
            if wanted.iter().map(|contact| file.size_of(contact)).sum::<u64>() > READ_BYTES as u64 {
                return Err(StoreError::OverLimit("size"));
            }
            Ok(wanted.iter().filter_map(|contact| Some((contact, file.get(contact)?))).collect())
        })?;
        *wanted -= found.iter().map(|(contact, _)| *contact).collect::<ContactSet>();
        Ok(found)
    }

    pub fn count(&self) -> u64 {
        self.file.read().as_ref().map_or(0, RecordFile::count)
    }

    pub fn note_wait(&self, time: Duration) {
        *self.waited.lock() += time;
    }

    /// For commits that ClickHouse has, before they leave the backlog.
    pub fn follow(&self, commits: &[&Commit]) {
        if self.file.read().is_none() {
            return;
        }
        let rows = Commit::newest_contacts(commits);
        crunch(rows.len(), || {
            for rows in rows.chunks(CONTACTS_PER_WRITE) {
                self.edit(|file| file.put(rows.iter().map(|(_, row)| (row.ordinal, &*row.record))));
            }
        });
        self.edit(|file| {
            let deleted = commits.iter().flat_map(|commit| &commit.deleted_contacts);
            deleted.for_each(|contact| file.leave_out(contact.ordinal));
            Ok(())
        });
    }

    /// Only a writer flushes, so nobody else could keep the copy current.
    pub fn discard(&self) {
        let file = self.file.write().take();
        block_in_place(|| drop(file));
        *self.waited.lock() = Duration::ZERO;
    }

    fn edit(&self, edit: impl FnOnce(&mut RecordFile) -> io::Result<()>) {
        let mut file = self.file.write();
        if let Some(Err(error)) = file.as_mut().map(edit) {
            tracing::warn!(%error, "cannot write the cache of contacts; TMPDIR says where it is");
            *file = None;
        }
    }

    fn has_file(&self, that: impl FnOnce(&RecordFile) -> bool) -> bool {
        self.file.read().as_ref().is_some_and(that)
    }
}

impl Tenant {
    /// The life of one copy.
    pub(super) async fn cache_contacts(self: Arc<Self>) -> Result<()> {
        let (cache, services) = (&self.cache, &self.services);
        self.until(|| {
            let cost = services.config.cache_patience + COPY_TIME * self.index.read().next_ordinal;
            let has_room = services.cache_room.available_permits() > 0;
            (has_room && *cache.waited.lock() > cost).then_some(())
        })
        .await?;

        match RecordFile::create(services.cache_room.clone()) {
            Ok(file) => *cache.file.write() = Some(file),
            Err(error) => tracing::warn!(%error, "cannot cache contacts; TMPDIR says where"),
        }
        let filled = self.fill_cache().await;
        if filled.is_ok() {
            self.until(|| (!cache.has_file(|file| !file.is_wasteful())).then_some(())).await?;
        }
        let was_of_use = cache.has_file(|file| !file.is_full());
        cache.discard();
        if !was_of_use {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        filled
    }

    async fn fill_cache(&self) -> Result<()> {
        let (end, workspace) = (self.index.read().next_ordinal, self.workspace());
        let (mut start, mut at_once) = (0_u32, CONTACTS_PER_READ);
        while start < end && self.cache.has_file(|file| !file.is_full()) {
            let mut contacts = ContactSet::new();
            contacts.insert_range(start..end.min(start.saturating_add(at_once)));
            let rows = match self.clickhouse().contacts(&workspace, &contacts).await {
                Err(StoreError::OverLimit(_)) if at_once > 1 => {
                    at_once /= 2;
                    continue;
                }
                rows => rows?,
            };
            block_in_place(|| {
                for rows in rows.chunks(CONTACTS_PER_WRITE) {
                    self.cache.edit(|file| {
                        // What the flusher has put there since the file was made may be newer.
                        let new = rows.iter().filter(|row| !file.knows(row.ordinal));
                        let new: Vec<_> = new.map(|row| (row.ordinal, &*row.record)).collect();
                        file.put(new)
                    });
                }
            });
            start = start.saturating_add(at_once);
        }
        Ok(())
    }
}
