//! The commit log: the one place where a write becomes a fact.

use bytes::Bytes;
use futures::TryStreamExt;
use mongodb::ClientSession;
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, DateTime, Document, doc};
use mongodb::options::ReturnDocument;
use serde::{Deserialize, Serialize};

use super::collections::{COMMITS, FLUSH_MARKS, HEADS, RECEIPTS, TERMS, WRITERS};
use super::{DEADLINE, Mongo, state_of, to_bson};
use crate::model::{Commit, Ordinal, Progress, Receipt, Revision, Time, WorkspaceId};
use crate::store::{Store, StoreError, codec};

/// A document holds 16 MiB, so a larger commit is stored in parts.
const PART_BYTES: usize = 8 << 20;

/// The newest commit of a workspace.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Head {
    /// Rises each time a writer claims the log.
    pub epoch: u64,
    pub revision: Revision,
    pub time: Time,
    pub next_ordinal: Ordinal,
    pub contact_count: u64,
    pub progress: Progress,
}

/// The revisions up to which ClickHouse holds everything, by the flusher's lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct FlushMarks {
    pub contacts: Revision,
    pub memberships: Revision,
}

impl FlushMarks {
    pub fn both(&self) -> Revision {
        self.contacts.min(self.memberships)
    }

    /// The further of the two, lane by lane.
    pub fn with(self, other: Self) -> Self {
        Self {
            contacts: self.contacts.max(other.contacts),
            memberships: self.memberships.max(other.memberships),
        }
    }
}

/// One writer's hold on a workspace's log.
pub struct Claim {
    workspace: WorkspaceId,
    epoch: u64,
    /// All its transactions run here, so that the next writer knows which session to end.
    session: ClientSession,
    /// The revision of its first commit.
    first: Revision,
}

impl Claim {
    fn head_filter(&self) -> Document {
        doc! { "workspace": self.workspace.to_string(), "state.epoch": self.epoch as i64 }
    }
}

/// A commit with all that is stored in the same transaction.
pub struct LogEntry<'a> {
    pub commit: &'a Commit,
    pub encoded: Bytes,
    pub progress: Progress,
    pub receipts: &'a [Receipt],
}

impl Mongo {
    /// Becomes the workspace's writer. From here on, no earlier writer can commit.
    pub async fn claim(&self, workspace: WorkspaceId) -> Result<(Claim, Head), StoreError> {
        let key = doc! { "workspace": workspace.to_string() };
        // A writer that died or froze in a transaction would keep the head locked for a minute.
        if let Some(previous) = self.state::<Document>(WRITERS, key.clone()).await? {
            self.timely(
                self.client.database("admin").run_command(doc! { "killSessions": [previous] }),
            )
            .await?;
        }
        let session = self.timely(self.client.start_session()).await?;
        let announce = doc! { "$set": { "state": session.id() } };
        self.timely(self.collection(WRITERS).update_one(key.clone(), announce).upsert(true))
            .await?;

        let heads = self.collection(HEADS);
        let raise = heads
            .find_one_and_update(
                key,
                doc! { "$inc": { "state.epoch": 1_i64 }, "$unset": { "wake_at": "" } },
            )
            .upsert(true)
            .return_document(ReturnDocument::After);
        let head: Head = state_of(self.timely(raise).await?.ok_or(StoreError::Fenced)?)?;
        Ok((Claim { workspace, epoch: head.epoch, session, first: head.revision + 1 }, head))
    }

    pub async fn head(&self, workspace: WorkspaceId) -> Result<Head, StoreError> {
        Ok(self
            .state(HEADS, doc! { "workspace": workspace.to_string() })
            .await?
            .unwrap_or_default())
    }

    /// Notes that the workspace needs no writer before `wake_at`, or until the next claim.
    pub async fn put_to_sleep(&self, claim: &Claim, wake_at: Time) -> Result<(), StoreError> {
        let sleep = doc! { "$set": { "wake_at": wake_at.0 } };
        self.timely(self.collection(HEADS).update_one(claim.head_filter(), sleep)).await.map(drop)
    }

    /// The workspaces that need a writer.
    pub async fn awake_workspaces(&self, now: Time) -> Result<Vec<WorkspaceId>, StoreError> {
        let ids = self.timely(self.collection(HEADS).distinct("workspace", awake(now))).await?;
        Ok(ids.iter().filter_map(|id| id.as_str()?.parse().ok()).collect())
    }

    pub async fn is_awake(&self, workspace: WorkspaceId, now: Time) -> Result<bool, StoreError> {
        let mut filter = awake(now);
        filter.insert("workspace", workspace.to_string());
        Ok(self.state::<Head>(HEADS, filter).await?.is_some())
    }

    /// Moves the head on by one and stores the commit, atomically. After a transient error the
    /// outcome is unknown; calling again with the same entry settles it.
    #[tracing::instrument(name = "mongodb.append", skip_all, fields(revision = entry.commit.revision))]
    pub async fn append(&self, claim: &mut Claim, entry: &LogEntry<'_>) -> Result<(), StoreError> {
        let attempt = async {
            if claim.session.start_transaction().await.is_err() {
                // The last attempt was broken off.
                claim.session.abort_transaction().await?;
                claim.session.start_transaction().await?;
            }
            if self.advance_head(claim, entry).await? {
                self.insert_commit(claim, entry).await?;
                self.save_definitions(claim.workspace, entry.commit, &mut claim.session).await?;
                return Ok(claim.session.commit_transaction().await?);
            }
            claim.session.abort_transaction().await?;
            self.confirm_earlier_attempt(claim.head_filter(), entry.commit.revision).await
        };
        self.vitals.within(DEADLINE, attempt).await
    }

    async fn advance_head(
        &self,
        claim: &mut Claim,
        entry: &LogEntry<'_>,
    ) -> Result<bool, StoreError> {
        let Commit { revision, time, next_ordinal, contact_count, .. } = *entry.commit;
        let head = Head {
            epoch: claim.epoch,
            revision,
            time,
            next_ordinal,
            contact_count,
            progress: entry.progress,
        };
        let mut expected = claim.head_filter();
        match revision {
            1 => expected.insert("state.revision", doc! { "$exists": false }),
            _ => expected.insert("state.revision", revision as i64 - 1),
        };
        let heads = self.collection(HEADS);
        let moved = heads
            .update_one(expected, doc! { "$set": { "state": to_bson(&head)? } })
            .session(&mut claim.session)
            .await?;
        Ok(moved.matched_count == 1)
    }

    /// The head was not where it was expected. Within one epoch only this writer moves it, so
    /// either an earlier attempt got through or the epoch is over.
    async fn confirm_earlier_attempt(
        &self,
        mut ours: Document,
        revision: Revision,
    ) -> Result<(), StoreError> {
        ours.insert("state.revision", revision as i64);
        // A write rather than a read: it returns only once the earlier attempt is on a majority.
        let confirmed = self
            .collection(HEADS)
            .update_one(ours, doc! { "$inc": { "confirmations": 1 } })
            .await?;
        if confirmed.matched_count == 1 { Ok(()) } else { Err(StoreError::Fenced) }
    }

    async fn insert_commit(
        &self,
        claim: &mut Claim,
        entry: &LogEntry<'_>,
    ) -> Result<(), StoreError> {
        let session = &mut claim.session;
        let (workspace, revision) = (claim.workspace.to_string(), entry.commit.revision as i64);
        let parts = entry.encoded.chunks(PART_BYTES);
        let count = parts.len() as i32;
        let parts = parts.zip(0..).map(|(bytes, part): (_, i32)| {
            doc! { "workspace": &workspace, "revision": revision, "part": part, "parts": count, "bytes": binary(bytes) }
        });
        self.collection(COMMITS)
            .insert_many(parts.collect::<Vec<_>>())
            .session(&mut *session)
            .await?;

        if entry.commit.revision == claim.first {
            let term = doc! { "workspace": &workspace, "revision": revision, "state": entry.commit.time.0 };
            self.collection(TERMS).insert_one(term).session(&mut *session).await?;
        }
        if !entry.receipts.is_empty() {
            let receipts = entry.receipts.iter().map(|receipt| {
                doc! {
                    "workspace": &workspace,
                    "request_id": &receipt.request_id,
                    "fingerprint": receipt.fingerprint.cast_signed(),
                    "revision": receipt.revision as i64,
                    "outcome": binary(&receipt.outcome),
                    "stored_at": DateTime::now(),
                }
            });
            self.collection(RECEIPTS)
                .insert_many(receipts.collect::<Vec<_>>())
                .session(session)
                .await?;
        }
        Ok(())
    }

    /// Calls `visit` with each commit in `(after, through]`, in order.
    pub async fn replay(
        &self,
        workspace: WorkspaceId,
        after: Revision,
        through: Revision,
        mut visit: impl FnMut(Commit),
    ) -> Result<(), StoreError> {
        if through <= after {
            return Ok(());
        }
        let commits = self.collection(COMMITS);
        let range = doc! { "$gt": after as i64, "$lte": through as i64 };
        let query = commits.find(doc! { "workspace": workspace.to_string(), "revision": range });
        let mut parts = self.timely(query.sort(doc! { "revision": 1, "part": 1 })).await?;
        let (mut reached, mut encoded, mut next_part) = (after, Vec::new(), 0);
        while let Some(part) = self.timely(parts.try_next()).await? {
            if part.get_i64("revision") != Ok(reached as i64 + 1)
                || part.get_i32("part") != Ok(next_part)
            {
                break;
            }
            encoded.extend_from_slice(part.get_binary_generic("bytes").map_or(&[], Vec::as_slice));
            next_part += 1;
            if part.get_i32("parts") == Ok(next_part) {
                visit(codec::decode(&encoded)?);
                (reached, next_part) = (reached + 1, 0);
                encoded.clear();
            }
        }
        if reached == through {
            return Ok(());
        }
        if self.flush_marks(workspace).await?.both() > reached {
            return Err(StoreError::Trimmed);
        }
        // As when a primary that has been replaced does not know it yet.
        Err(StoreError::Unavailable(
            Store::MongoDB,
            format!("the log lacks revision {}", reached + 1),
        ))
    }

    /// When the writer that made `revision` made its first commit.
    pub async fn start_of_term(
        &self,
        workspace: WorkspaceId,
        revision: Revision,
    ) -> Result<Option<Time>, StoreError> {
        let filter =
            doc! { "workspace": workspace.to_string(), "revision": { "$lte": revision as i64 } };
        Ok(self.states(TERMS, filter, doc! { "revision": -1 }, 1).await?.pop())
    }

    pub async fn flush_marks(&self, workspace: WorkspaceId) -> Result<FlushMarks, StoreError> {
        Ok(self
            .state(FLUSH_MARKS, doc! { "workspace": workspace.to_string() })
            .await?
            .unwrap_or_default())
    }

    /// Records how far ClickHouse has come.
    pub async fn raise_flush_marks(
        &self,
        workspace: WorkspaceId,
        marks: FlushMarks,
    ) -> Result<(), StoreError> {
        let workspace = workspace.to_string();
        let raise = doc! {
            "$max": { "state.contacts": marks.contacts as i64, "state.memberships": marks.memberships as i64 },
        };
        self.timely(
            self.collection(FLUSH_MARKS)
                .update_one(doc! { "workspace": &workspace }, raise)
                .upsert(true),
        )
        .await?;
        Ok(())
    }

    /// Drops the commits up to `revision`, which the flush marks must have passed.
    pub async fn trim(&self, workspace: WorkspaceId, revision: Revision) -> Result<(), StoreError> {
        let flushed =
            doc! { "workspace": workspace.to_string(), "revision": { "$lte": revision as i64 } };
        self.timely(self.collection(COMMITS).delete_many(flushed)).await?;
        Ok(())
    }

    pub async fn receipts(
        &self,
        workspace: WorkspaceId,
        request_ids: &[&str],
    ) -> Result<Vec<Receipt>, StoreError> {
        if request_ids.is_empty() {
            return Ok(Vec::new());
        }
        let filter =
            doc! { "workspace": workspace.to_string(), "request_id": { "$in": request_ids } };
        let found: Vec<Document> = self
            .timely(async { self.collection(RECEIPTS).find(filter).await?.try_collect().await })
            .await?;
        let read = |stored: &Document| {
            Some(Receipt {
                request_id: stored.get_str("request_id").ok()?.to_owned(),
                fingerprint: stored.get_i64("fingerprint").ok()?.cast_unsigned(),
                revision: stored.get_i64("revision").ok()?.cast_unsigned(),
                outcome: stored.get_binary_generic("outcome").ok()?.clone().into(),
            })
        };
        found
            .iter()
            .map(read)
            .collect::<Option<_>>()
            .ok_or_else(|| StoreError::Unreadable("a receipt is damaged".into()))
    }
}

fn awake(now: Time) -> Document {
    doc! { "wake_at": { "$not": { "$gt": now.0 } } }
}

fn binary(bytes: &[u8]) -> Binary {
    Binary { subtype: BinarySubtype::Generic, bytes: bytes.to_vec() }
}
