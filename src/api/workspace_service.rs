//! `WorkspaceService`.

use tonic::Request;

use super::convert::workspace::{settings_edit, workspace};
use super::request::{key, page, page_size, required, settle};
use super::token::Scope;
use super::{Api, Reply, reply};
use crate::model::Settings;
use crate::proto::workspace_service_server::WorkspaceService;
use crate::proto::*;

#[tonic::async_trait]
impl WorkspaceService for Api {
    async fn create_workspace(
        &self,
        request: Request<CreateWorkspaceRequest>,
    ) -> Reply<CreateWorkspaceResponse> {
        let wanted = required("workspace", request.into_inner().workspace)?;
        let (name, mut settings) = (wanted.name.clone(), Settings::default());
        settings_edit(wanted, None)?(&mut settings);
        let tenant = self.engine.create_workspace(&name, settings).await?;
        reply(CreateWorkspaceResponse {
            workspace: Some(workspace(&tenant.workspace())),
            revision: tenant.revision(),
        })
    }

    async fn get_workspace(
        &self,
        request: Request<GetWorkspaceRequest>,
    ) -> Reply<GetWorkspaceResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        reply(GetWorkspaceResponse {
            workspace: Some(workspace(&tenant.workspace())),
            contact_count: tenant.contact_count(),
            revision,
        })
    }

    async fn list_workspaces(
        &self,
        request: Request<ListWorkspacesRequest>,
    ) -> Reply<ListWorkspacesResponse> {
        let request = request.into_inner();
        let (scope, size) = (Scope::of_pages(&"ListWorkspaces"), page_size(request.page_size));
        let after: String = scope.open_page(&request.page_token)?.unwrap_or_default();
        let found = self.engine.workspaces(&after, size + 1).await?;
        let (workspaces, next_page_token) =
            page(found.iter().map(|found| (workspace(found), &found.name)), size, false, scope);
        reply(ListWorkspacesResponse { workspaces, next_page_token })
    }

    async fn update_workspace(
        &self,
        request: Request<UpdateWorkspaceRequest>,
    ) -> Reply<UpdateWorkspaceResponse> {
        let request = request.into_inner();
        let (key, wait) = (key(&request, &request.request_id)?, request.wait());
        let wanted = required("workspace", request.workspace)?;
        let tenant = self.tenant(&wanted.name).await?;
        let written =
            tenant.update_settings(settings_edit(wanted, request.update_mask)?, key).await?;
        let (revision, outstanding) = settle(&tenant, written.revision, wait).await;
        reply(UpdateWorkspaceResponse {
            workspace: Some(workspace(&tenant.workspace())),
            revision,
            outstanding,
        })
    }

    async fn delete_workspace(
        &self,
        request: Request<DeleteWorkspaceRequest>,
    ) -> Reply<DeleteWorkspaceResponse> {
        self.engine.delete_workspace(&request.get_ref().workspace).await?;
        reply(DeleteWorkspaceResponse {})
    }

    async fn await_revision(
        &self,
        request: Request<AwaitRevisionRequest>,
    ) -> Reply<AwaitRevisionResponse> {
        let request = request.into_inner();
        let (tenant, head) = self.tenant_at(&request.workspace, request.revision).await?;
        let revision = if request.revision == 0 { head } else { request.revision };
        let (revision, outstanding) =
            settle(&tenant, revision, request.wait().max(Wait::Segments)).await;
        reply(AwaitRevisionResponse { revision, outstanding })
    }

    async fn verify(&self, request: Request<VerifyRequest>) -> Reply<VerifyResponse> {
        let report = self.tenant(&request.get_ref().workspace).await?.verify().await?;
        let mismatches = report.mismatches.into_iter().map(|mismatch| {
            let (segment_id, segment_name) = mismatch
                .segment
                .map(|segment| (segment.id.to_string(), segment.name))
                .unwrap_or_default();
            verify_response::Mismatch {
                segment_id,
                segment_name,
                problem: mismatch.problem.to_owned(),
                contact_count: mismatch.contacts,
                example_contact_ids: mismatch.examples,
            }
        });
        reply(VerifyResponse {
            mismatches: mismatches.collect(),
            contact_count: report.contacts,
            segment_count: report.segments as u32,
            rule_count: report.rules as u32,
            revision: report.revision,
        })
    }
}
