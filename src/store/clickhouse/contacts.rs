//! A workspace's wide table of contacts.
//!
//! Rules scan its typed columns. Everything else reads `record`, an encoded copy of the whole
//! contact: one column is several times quicker to fetch than twenty, and it remembers which
//! fields were cleared.

use bytes::Bytes;
use clickhouse::Row;
use serde::Deserialize;

use super::{Budget, ClickHouse, Rows, batches};
use crate::model::sql::Params;
use crate::model::{
    Commit, Contact, ContactSet, Field, FieldId, FieldType, Ordinal, Revision, Value, Workspace,
};
use crate::store::StoreError;

/// Bounds the memory of an insert whose rows are mostly columns that are not set.
const INSERT_BYTES: usize = 64 << 20;

/// Bounds the memory of a read. Whoever goes over it asks for fewer contacts at a time.
const READ_BYTES: usize = 128 << 20;

#[derive(Row, Deserialize)]
pub struct StoredContact {
    pub ordinal: Ordinal,
    pub record: Bytes,
}

impl ClickHouse {
    /// Makes the table and the analysts' view, unless they exist. Any replica may call it, since it
    /// cannot undo what a writer has done. Returns whether it made them.
    pub async fn create_contacts_table(&self, workspace: &Workspace) -> Result<bool, StoreError> {
        let is_missing = self.columns(workspace).await?.is_empty();
        if is_missing {
            self.execute(self.contacts_table_definition(workspace)).await?;
            self.replace_view(workspace).await?;
        }
        Ok(is_missing)
    }

    /// Small granules keep the reads of single contacts cheap, and cost scans nothing.
    pub fn contacts_table_definition(&self, workspace: &Workspace) -> String {
        let table = workspace.contacts_table();
        let columns = workspace.fields.iter().map(definition).collect::<Vec<_>>().join(", ");
        self.with_engine(&format!(
            "CREATE TABLE IF NOT EXISTS {table} (
                ordinal UInt32 COMMENT 'contact_ordinal in other tables' CODEC(Delta, LZ4),
                revision UInt64 COMMENT 'The commit that wrote this version',
                is_deleted Bool COMMENT 'True of a tombstone, which stays for good',
                is_forgotten Bool COMMENT 'The id is to be erased from the history too',
                record String COMMENT 'The whole contact, encoded for the service',
                {columns},
                INDEX by_deletion is_deleted TYPE minmax GRANULARITY 16,
                INDEX by_revision revision TYPE minmax GRANULARITY 16
            ) ENGINE = ReplacingMergeTree(revision) ORDER BY ordinal SETTINGS index_granularity = 256
            COMMENT 'Versions of contacts. Query the view contacts_<workspace name>.'"
        ))
    }

    /// Makes the table's columns and the analysts' view match the workspace's fields.
    pub async fn sync_contacts_table(&self, workspace: &Workspace) -> Result<(), StoreError> {
        let existing = self.columns(workspace).await?;
        let missing = workspace.fields.iter().filter(|field| !existing.contains(&field.column()));
        let removed = existing.iter().filter(|column| {
            FieldId::of_column(column).is_some_and(|id| workspace.fields.was_removed(id))
        });
        let alterations: Vec<_> = missing
            .map(|field| format!("ADD COLUMN IF NOT EXISTS {}", definition(field)))
            .chain(removed.map(|column| format!("DROP COLUMN IF EXISTS {}", identifier(column))))
            .collect();
        if !alterations.is_empty() {
            let table = workspace.contacts_table();
            self.execute(format!("ALTER TABLE {table} {}", alterations.join(", "))).await?;
        }
        self.replace_view(workspace).await
    }

    async fn columns(&self, workspace: &Workspace) -> Result<Vec<String>, StoreError> {
        let mut params = Params::default();
        let select = format!(
            "SELECT name FROM system.columns WHERE database = currentDatabase() AND table = {}",
            params.text(workspace.contacts_table())
        );
        self.all(&params.statement(select)).await
    }

    async fn replace_view(&self, workspace: &Workspace) -> Result<(), StoreError> {
        match self.execute(contacts_view(workspace)).await {
            // The view is a convenience. No field's name may keep contacts from being flushed.
            Err(error @ StoreError::Refused(..)) => {
                tracing::warn!(workspace = workspace.name, %error, "cannot update the view of contacts");
                Ok(())
            }
            outcome => outcome,
        }
    }

    pub async fn insert_contacts(
        &self,
        workspace: &Workspace,
        commits: &[&Commit],
    ) -> Result<(), StoreError> {
        let table = workspace.contacts_table();
        let columns: String =
            workspace.fields.iter().map(|field| format!(", `{}`", field.column())).collect();
        let into = format!("{table} (ordinal, revision, record{columns})");
        let contacts = commits
            .iter()
            .flat_map(|commit| commit.contacts.iter().map(|row| (commit.revision, row)));
        let mut contacts = contacts.collect::<Vec<_>>().into_iter();
        loop {
            let mut rows = Rows::default();
            tokio::task::block_in_place(|| {
                while rows.size() < INSERT_BYTES
                    && let Some((revision, row)) = contacts.next()
                {
                    let contact = Contact::decode(&row.record)?;
                    rows.uint32(row.ordinal).uint64(revision).string(&row.record);
                    for field in workspace.fields.iter() {
                        write_value(&mut rows, field.kind, contact.get(field.id));
                    }
                }
                Ok::<_, StoreError>(())
            })?;
            if rows.size() == 0 {
                break;
            }
            self.insert(&into, rows).await?;
        }

        // A tombstone stays for good: it outranks whatever a stale flusher may yet insert.
        let mut tombstones = Rows::default();
        for commit in commits {
            for deleted in &commit.deleted_contacts {
                tombstones
                    .uint32(deleted.ordinal)
                    .uint64(commit.revision)
                    .flag(true)
                    .flag(deleted.forget)
                    .string(&deleted.owner);
            }
        }
        self.insert(
            &format!("{table} (ordinal, revision, is_deleted, is_forgotten, owner_id)"),
            tombstones,
        )
        .await
    }

    /// The newest records of those of `contacts` that are not deleted.
    pub async fn contacts(
        &self,
        workspace: &Workspace,
        contacts: &ContactSet,
    ) -> Result<Vec<StoredContact>, StoreError> {
        let (mut found, mut bytes) = (Vec::with_capacity(contacts.len() as usize), 0);
        for batch in batches(contacts) {
            let mut params = Params::default();
            let wanted = params.among_contacts("ordinal", &batch);
            // Cheaper than FINAL, which would merge every granule that it reads from.
            let select = format!(
                "SELECT ordinal, argMax(record, revision) AS record FROM {} PREWHERE {wanted} GROUP BY ordinal",
                workspace.contacts_table()
            );
            self.each(&params.statement(select), Budget::ROUTINE, |row: StoredContact| {
                bytes += row.record.len();
                found.extend((!row.record.is_empty()).then_some(row));
                if bytes > READ_BYTES { Err(StoreError::OverLimit("size")) } else { Ok(()) }
            })
            .await?;
        }
        Ok(found)
    }

    /// Calls `visit` with the ordinal, id and owner of every contact. A deleted one has no id.
    pub async fn contact_ids(
        &self,
        workspace: &Workspace,
        mut visit: impl FnMut(Ordinal, Option<&str>, &str),
    ) -> Result<(), StoreError> {
        let select =
            format!("SELECT ordinal, id, owner_id FROM {} FINAL", workspace.contacts_table());
        self.each(
            &select.into(),
            Budget::BULK,
            |(ordinal, id, owner): (Ordinal, String, String)| {
                visit(ordinal, (!id.is_empty()).then_some(&id), &owner);
                Ok(())
            },
        )
        .await
    }

    /// The contacts whose fields were written after `revision`.
    pub async fn contacts_written_after(
        &self,
        workspace: &Workspace,
        revision: Revision,
    ) -> Result<ContactSet, StoreError> {
        let mut params = Params::default();
        let rows =
            format!("{} WHERE revision > {}", workspace.contacts_table(), params.integer(revision));
        self.ordinals("ordinal", &rows, params).await
    }
}

/// The contacts of one owner, deleted ones included.
#[derive(Clone, Debug)]
pub struct OwnedBy {
    table: String,
    owner: String,
}

impl OwnedBy {
    pub fn new(workspace: &Workspace, owner: &str) -> Self {
        Self { table: workspace.contacts_table(), owner: owner.to_owned() }
    }

    /// True of their rows in the other tables.
    pub(super) fn condition(&self, params: &mut Params) -> String {
        let (table, owner) = (&self.table, params.text(&self.owner));
        format!("contact_ordinal IN (SELECT ordinal FROM {table} FINAL WHERE owner_id = {owner})")
    }
}

fn definition(field: &Field) -> String {
    format!("`{}` {}", field.column(), column_type(field.kind))
}

fn column_type(kind: FieldType) -> &'static str {
    match kind {
        // An empty text or list is an unset one, so these need no NULL.
        FieldType::Text | FieldType::Opaque => "String",
        FieldType::List => "Array(String)",
        FieldType::Number => "Nullable(Float64)",
        FieldType::Boolean => "Nullable(Bool)",
        FieldType::Date => "Nullable(Date32)",
        FieldType::Timestamp => "Nullable(DateTime64(3, 'UTC'))",
    }
}

fn write_value(rows: &mut Rows, kind: FieldType, value: Option<&Value>) {
    match (value, kind) {
        (Some(Value::Text(text) | Value::Opaque(text)), _) => rows.string(text),
        (Some(Value::List(items)), _) => rows.strings(items),
        (Some(Value::Number(number)), _) => rows.flag(false).float64(*number),
        (Some(Value::Boolean(flag)), _) => rows.flag(false).flag(*flag),
        (Some(Value::Date(day)), _) => rows.flag(false).int32(day.0),
        (Some(Value::Timestamp(time)), _) => rows.optional_time(Some(*time)),
        (None, FieldType::Text | FieldType::Opaque | FieldType::List) => rows.length(0),
        (None, _) => rows.flag(true),
    };
}

/// Living contacts under their fields' own names.
fn contacts_view(workspace: &Workspace) -> String {
    // Names go in a column list, not in aliases, which could shadow the columns that are read.
    let names: Vec<_> = workspace.fields.iter().map(|field| identifier(&field.name)).collect();
    let columns: Vec<_> =
        workspace.fields.iter().map(|field| format!("`{}`", field.column())).collect();
    format!(
        "CREATE OR REPLACE VIEW {} AS
        (SELECT * FROM (SELECT {} FROM {} FINAL WHERE NOT is_deleted) AS contacts ({}))
        COMMENT 'One row for each contact. An unset text or list is empty, and any other unset field is NULL.'",
        view_name(workspace),
        columns.join(", "),
        workspace.contacts_table(),
        names.join(", "),
    )
}

pub(super) fn view_name(workspace: &Workspace) -> String {
    identifier(&format!("contacts_{}", workspace.name))
}

/// A name cannot be a parameter of a view's definition, so it is quoted instead.
fn identifier(name: &str) -> String {
    format!("`{}`", name.replace('\\', r"\\").replace('`', r"\`"))
}
