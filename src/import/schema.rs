//! What a workspace already says about the data that it takes.

use foldhash::HashMap;

use crate::client::Client;
use crate::model::{FieldType, Zone};
use crate::proto::{self, GetWorkspaceRequest, ListFieldsRequest};

pub(super) const FIELD_TYPES: [(FieldType, proto::FieldType); 7] = [
    (FieldType::Text, proto::FieldType::Text),
    (FieldType::Number, proto::FieldType::Number),
    (FieldType::Boolean, proto::FieldType::Boolean),
    (FieldType::Date, proto::FieldType::Date),
    (FieldType::Timestamp, proto::FieldType::Timestamp),
    (FieldType::List, proto::FieldType::List),
    (FieldType::Opaque, proto::FieldType::Opaque),
];

pub(super) struct Schema {
    pub fields: HashMap<String, FieldType>,
    pub zone: Zone,
    pub strict: bool,
}

impl Schema {
    pub async fn fetch(client: &Client) -> anyhow::Result<Self> {
        let request = GetWorkspaceRequest { workspace: client.workspace(), ..Default::default() };
        let response = client.workspaces().get_workspace(request).await?.into_inner();
        let workspace = response.workspace.unwrap_or_default();
        Ok(Self {
            fields: list_fields(client).await?.into_iter().collect(),
            zone: Zone::named(&workspace.time_zone)?,
            strict: workspace.strict,
        })
    }
}

/// The workspace's fields, the standard ones first.
pub async fn list_fields(client: &Client) -> Result<Vec<(String, FieldType)>, tonic::Status> {
    let request = ListFieldsRequest { workspace: client.workspace(), ..Default::default() };
    let fields = client.contacts().list_fields(request).await?.into_inner().fields;
    let typed = |field: proto::Field| {
        let known = FIELD_TYPES.iter().find(|(_, wire)| *wire == field.r#type());
        (field.name, known.map_or(FieldType::Opaque, |(kind, _)| *kind))
    };
    Ok(fields.into_iter().map(typed).collect())
}

pub(super) fn wire_type(kind: FieldType) -> proto::FieldType {
    let known = FIELD_TYPES.iter().find(|(known, _)| *known == kind);
    known.map(|(_, wire)| *wire).unwrap_or_default()
}
