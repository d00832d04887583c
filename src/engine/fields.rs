//! Registering and deleting the fields of contacts.

use std::sync::Arc;

use super::index::Entry;
use super::{Error, RequestKey, Result, Tenant, Written, settings};
use crate::model::{Field, FieldType, Invalid};

impl Tenant {
    pub async fn create_field(
        self: &Arc<Self>,
        name: &str,
        kind: FieldType,
        key: Option<RequestKey>,
    ) -> Result<Written<Field>> {
        self.transact(key, |draft| match draft.index.workspace.fields.named(name) {
            Some(field) if field.kind == kind => Ok(field.clone()),
            Some(field) => Err(Error::AlreadyExists {
                kind: "field of another type named",
                name: field.name.clone(),
            }),
            None => Ok(draft.workspace_mut().fields.add(name, kind)?),
        })
        .await
    }

    pub async fn delete_field(
        self: &Arc<Self>,
        name: &str,
        key: Option<RequestKey>,
    ) -> Result<Written<()>> {
        self.transact(key, |draft| {
            let workspace = &draft.index.workspace;
            let field =
                workspace.fields.named(name).ok_or_else(|| Error::not_found("field", name))?;
            if field.is_standard() {
                return Err(Invalid::new(
                    &field.name,
                    "is a standard field, which cannot be deleted",
                )
                .into());
            }
            let reads_it = |entry: &&Entry| {
                entry.plan.as_ref().is_some_and(|plan| plan.triggers().fields.contains(&field.id))
            };
            let mut users: Vec<_> = draft
                .index
                .entries()
                .filter(reads_it)
                .map(|entry| format!("segment {:?}", entry.name()))
                .collect();
            for channel in &workspace.settings.channels {
                if settings::channel_plan(channel, workspace)?.triggers().fields.contains(&field.id)
                {
                    users.push(format!("channel {:?}", channel.name));
                }
            }
            if !users.is_empty() {
                return Err(Error::in_use(&format!("field {:?}", field.name), &users));
            }
            draft.workspace_mut().fields = workspace.fields.without(field.id);
            Ok(())
        })
        .await
    }
}
