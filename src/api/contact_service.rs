//! `ContactService`.

use tonic::Request;

use super::convert::contact::{contact, event, field, field_type, patch, results};
use super::request::{key, required, settle};
use super::{Api, Reply, reply};
use crate::engine::Records;
use crate::proto::contact_service_server::ContactService;
use crate::proto::*;

#[tonic::async_trait]
impl ContactService for Api {
    async fn upsert_contacts(
        &self,
        request: Request<UpsertContactsRequest>,
    ) -> Reply<UpsertContactsResponse> {
        let request = request.into_inner();
        let (key, wait) = (key(&request, &request.request_id)?, request.wait());
        let tenant = self.tenant(&request.workspace).await?;
        let written = tenant
            .write(Records::Contacts(request.contacts.into_iter().map(patch).collect()), key)
            .await?;
        let (revision, outstanding) = settle(&tenant, written.revision, wait).await;
        reply(UpsertContactsResponse { results: results(written.value), revision, outstanding })
    }

    async fn track_events(
        &self,
        request: Request<TrackEventsRequest>,
    ) -> Reply<TrackEventsResponse> {
        let request = request.into_inner();
        let (key, wait) = (key(&request, &request.request_id)?, request.wait());
        let tenant = self.tenant(&request.workspace).await?;
        let written = tenant
            .write(Records::Events(request.events.into_iter().map(event).collect()), key)
            .await?;
        let (revision, outstanding) = settle(&tenant, written.revision, wait).await;
        reply(TrackEventsResponse { results: results(written.value), revision, outstanding })
    }

    async fn get_contact(&self, request: Request<GetContactRequest>) -> Reply<GetContactResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let (id, fields) = tenant.contact(&request.contact_id).await?;
        reply(GetContactResponse { contact: Some(contact(id, fields)), revision })
    }

    async fn delete_contacts(
        &self,
        request: Request<DeleteContactsRequest>,
    ) -> Reply<DeleteContactsResponse> {
        let request = request.into_inner();
        let tenant = self.tenant(&request.workspace).await?;
        let written = tenant
            .delete_contacts(
                &request.contact_ids,
                request.forget,
                key(&request, &request.request_id)?,
            )
            .await?;
        let (revision, outstanding) = settle(&tenant, written.revision, request.wait()).await;
        reply(DeleteContactsResponse { results: results(written.value), revision, outstanding })
    }

    async fn create_field(
        &self,
        request: Request<CreateFieldRequest>,
    ) -> Reply<CreateFieldResponse> {
        let request = request.into_inner();
        let wanted = required("field", request.field.as_ref())?;
        let tenant = self.tenant(&request.workspace).await?;
        let written = tenant
            .create_field(
                &wanted.name,
                field_type(wanted.r#type())?,
                key(&request, &request.request_id)?,
            )
            .await?;
        let (revision, outstanding) = settle(&tenant, written.revision, request.wait()).await;
        reply(CreateFieldResponse { field: Some(field(&written.value)), revision, outstanding })
    }

    async fn list_fields(&self, request: Request<ListFieldsRequest>) -> Reply<ListFieldsResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        reply(ListFieldsResponse {
            fields: tenant.workspace().fields.iter().map(field).collect(),
            revision,
        })
    }

    async fn delete_field(
        &self,
        request: Request<DeleteFieldRequest>,
    ) -> Reply<DeleteFieldResponse> {
        let request = request.into_inner();
        let tenant = self.tenant(&request.workspace).await?;
        let written =
            tenant.delete_field(&request.name, key(&request, &request.request_id)?).await?;
        let (revision, outstanding) = settle(&tenant, written.revision, request.wait()).await;
        reply(DeleteFieldResponse { revision, outstanding })
    }
}
