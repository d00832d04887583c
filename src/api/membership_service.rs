//! `MembershipService`.

use std::sync::Arc;

use futures::TryStreamExt;
use futures::stream::try_unfold;
use prost::Message;
use tonic::{Request, Status, Streaming};

use super::convert::contact::{contact, results};
use super::convert::membership as convert;
use super::convert::segment::{readiness, segment_ref};
use super::convert::time::{duration, time, time_range, timestamp};
use super::request::{key, non_empty, page, page_size, required, settle};
use super::token::Scope;
use super::{Api, Reply, Streamed, reply};
use crate::engine::{
    self, Error, ImportMode, MemberOrder, Override, Pinned, ReadOptions, RequestKey, Start, Tenant,
};
use crate::model::{Invalid, SegmentId, Time, limits};
use crate::proto::membership_service_server::MembershipService;
use crate::proto::*;

impl Api {
    /// The workspace and the segment that a read is about.
    async fn readable(
        &self,
        workspace: &str,
        segment: &str,
        at_least_revision: u64,
        fresh: bool,
    ) -> Result<(Arc<Tenant>, SegmentId), Status> {
        let tenant = self.tenant(workspace).await?;
        let id = tenant.prepare(segment, ReadOptions { at_least_revision, fresh }).await?;
        Ok((tenant, id))
    }

    /// The fields of the response to an override.
    async fn pin(
        &self,
        (workspace, segment): (&str, &str),
        contact_ids: &[String],
        action: Override,
        key: Option<RequestKey>,
        wait: Wait,
    ) -> Result<(Vec<RecordResult>, u64, Option<Outstanding>), Status> {
        let tenant = self.tenant(workspace).await?;
        let written = tenant.override_members(segment, contact_ids, action, key).await?;
        let (revision, outstanding) = settle(&tenant, written.revision, wait).await;
        Ok((results(written.value), revision, outstanding))
    }
}

async fn members_now_or_at(
    tenant: &Tenant,
    id: SegmentId,
    at: Option<prost_types::Timestamp>,
) -> Result<Pinned, Error> {
    match time("at_time", at)? {
        Some(time) => tenant.members_at(id, time).await,
        None => tenant.pin_members(id, None).await,
    }
}

#[tonic::async_trait]
impl MembershipService for Api {
    async fn check(&self, request: Request<CheckRequest>) -> Reply<CheckResponse> {
        let request = request.into_inner();
        let (tenant, id) = self
            .readable(
                &request.workspace,
                &request.segment,
                request.at_least_revision,
                request.fresh,
            )
            .await?;
        let checks = tenant.check(&[id], &[request.contact_id]).await?;
        let answer = checks
            .segments
            .first()
            .map(|(_, state, answers)| (answers.contains(&true), readiness(*state)));
        let (is_member, readiness) = answer.unwrap_or_default();
        reply(CheckResponse { is_member, readiness, revision: checks.revision })
    }

    async fn batch_check(&self, request: Request<BatchCheckRequest>) -> Reply<BatchCheckResponse> {
        let request = request.into_inner();
        Invalid::check_limit("segments", request.segments.len(), limits::SEGMENTS, "names")?;
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let mut ids = Vec::with_capacity(request.segments.len());
        for segment in &request.segments {
            ids.push(
                tenant
                    .prepare(
                        segment,
                        ReadOptions { fresh: request.fresh, ..ReadOptions::default() },
                    )
                    .await?,
            );
        }
        let checks = tenant.check(&ids, &request.contact_ids).await?;
        let results = checks.segments.into_iter().map(|(id, state, is_member)| {
            batch_check_response::Result {
                segment_id: id.to_string(),
                is_member,
                readiness: readiness(state),
            }
        });
        reply(BatchCheckResponse { results: results.collect(), revision: checks.revision })
    }

    async fn count_members(
        &self,
        request: Request<CountMembersRequest>,
    ) -> Reply<CountMembersResponse> {
        let request = request.into_inner();
        let (tenant, id) = self
            .readable(
                &request.workspace,
                &request.segment,
                request.at_least_revision,
                request.fresh,
            )
            .await?;
        let pinned = members_now_or_at(&tenant, id, request.at_time).await?;
        reply(CountMembersResponse {
            count: pinned.members.len(),
            readiness: readiness(pinned.readiness),
            revision: pinned.revision,
        })
    }

    async fn list_members(
        &self,
        request: Request<ListMembersRequest>,
    ) -> Reply<ListMembersResponse> {
        let request = request.into_inner();
        let fresh = request.fresh && request.page_token.is_empty();
        let (tenant, id) = self
            .readable(&request.workspace, &request.segment, request.at_least_revision, fresh)
            .await?;
        let order = match request.order() {
            list_members_request::Order::Unspecified => MemberOrder::ById,
            list_members_request::Order::NewestFirst => MemberOrder::NewestFirst,
        };
        let (scope, size) =
            (Scope::of_pages(&("ListMembers", id, request.order)), page_size(request.page_size));
        let after: Option<(String, Time)> = scope.open_page(&request.page_token)?;
        let after = after.as_ref().map(|(contact_id, added_at)| (contact_id.as_str(), *added_at));
        let found = tenant
            .list_members(id, order, after, size, &tenant.choose_fields(&request.fields)?)
            .await?;
        let members = found.members.into_iter().map(|(member, fields)| {
            let position = (member.contact_id.clone(), member.added_at.unwrap_or_default());
            (convert::member(member, fields), position)
        });
        let (members, next_page_token) = page(members, size, found.has_more, scope);
        reply(ListMembersResponse {
            members,
            next_page_token,
            readiness: readiness(found.readiness),
            revision: found.revision,
        })
    }

    type ExportMembersStream = Streamed<ExportMembersResponse>;

    async fn export_members(
        &self,
        request: Request<ExportMembersRequest>,
    ) -> Reply<Self::ExportMembersStream> {
        let request = request.into_inner();
        let (tenant, id) = self
            .readable(
                &request.workspace,
                &request.segment,
                request.at_least_revision,
                request.fresh,
            )
            .await?;
        let fields = tenant.choose_fields(&request.fields)?;
        let pinned = members_now_or_at(&tenant, id, request.at_time).await?;
        let (total_count, readiness, revision) =
            (pinned.members.len(), readiness(pinned.readiness), pinned.revision);
        let messages = try_unfold(
            (tenant.export(id, pinned, fields), true),
            move |(mut export, is_first)| async move {
                let members: Vec<_> = export
                    .next()
                    .await?
                    .into_iter()
                    .map(|(_, id, fields)| contact(id, fields))
                    .collect();
                let is_worth_sending = is_first || !members.is_empty();
                let message = ExportMembersResponse { members, total_count, readiness, revision };
                Ok::<_, Status>(is_worth_sending.then_some((message, (export, false))))
            },
        );
        reply(Box::pin(messages) as Self::ExportMembersStream)
    }

    async fn list_contact_segments(
        &self,
        request: Request<ListContactSegmentsRequest>,
    ) -> Reply<ListContactSegmentsResponse> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let found = tenant.segments_of(&request.contact_id, request.include_on_demand).await?;
        reply(ListContactSegmentsResponse {
            memberships: found.member_of.into_iter().map(convert::holding).collect(),
            pending: found.pending.into_iter().map(segment_ref).collect(),
            revision: found.revision,
        })
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> Reply<ExplainResponse> {
        let request = request.into_inner();
        let (tenant, id) = self
            .readable(&request.workspace, &request.segment, request.at_least_revision, false)
            .await?;
        reply(convert::explanation(tenant.explain(id, &request.contact_id).await?))
    }

    async fn add_members(&self, request: Request<AddMembersRequest>) -> Reply<AddMembersResponse> {
        use add_members_request::Expiration;
        let request = request.into_inner();
        let action = match request.expiration {
            Some(Expiration::ExpireTime(until)) => {
                time("expire_time", Some(until))?.map(Override::AddUntil)
            }
            Some(Expiration::Ttl(ttl)) => duration("ttl", Some(ttl))?.map(Override::AddFor),
            None => None,
        };
        let (target, key) =
            ((&*request.workspace, &*request.segment), key(&request, &request.request_id)?);
        let (results, revision, outstanding) = self
            .pin(target, &request.contact_ids, action.unwrap_or(Override::Add), key, request.wait())
            .await?;
        reply(AddMembersResponse { results, revision, outstanding })
    }

    async fn remove_members(
        &self,
        request: Request<RemoveMembersRequest>,
    ) -> Reply<RemoveMembersResponse> {
        let request = request.into_inner();
        let (target, key) =
            ((&*request.workspace, &*request.segment), key(&request, &request.request_id)?);
        let (results, revision, outstanding) =
            self.pin(target, &request.contact_ids, Override::Remove, key, request.wait()).await?;
        reply(RemoveMembersResponse { results, revision, outstanding })
    }

    async fn clear_overrides(
        &self,
        request: Request<ClearOverridesRequest>,
    ) -> Reply<ClearOverridesResponse> {
        let request = request.into_inner();
        let (target, key) =
            ((&*request.workspace, &*request.segment), key(&request, &request.request_id)?);
        let (results, revision, outstanding) =
            self.pin(target, &request.contact_ids, Override::Clear, key, request.wait()).await?;
        reply(ClearOverridesResponse { results, revision, outstanding })
    }

    async fn import_members(
        &self,
        request: Request<Streaming<ImportMembersRequest>>,
    ) -> Reply<ImportMembersResponse> {
        let mut messages = request.into_inner();
        let broken_off =
            || Invalid::new("complete", "was never set, so the import changed nothing");
        let mut message = messages.message().await?.ok_or_else(broken_off)?;
        let mode = match message.mode() {
            import_members_request::Mode::Append => ImportMode::Append,
            import_members_request::Mode::Replace => ImportMode::Replace,
            import_members_request::Mode::Unspecified => {
                return Err(Invalid::new("mode", "is required").into());
            }
        };
        let (mut key, wait) = (key(&message, &message.request_id)?, message.wait());
        let tenant = self.tenant(&message.workspace).await?;
        let mut import = tenant.begin_import(&message.segment, mode)?;
        import.add(&message.contact_ids)?;
        while !message.complete {
            message = messages.message().await?.ok_or_else(broken_off)?;
            import.add(&message.contact_ids)?;
            if let Some(key) = &mut key {
                key.fingerprint =
                    xxhash_rust::xxh3::xxh3_64_with_seed(&message.encode_to_vec(), key.fingerprint);
            }
        }
        let written = import.commit(key).await?;
        let [imported_count, entered_count, left_count] = written.value;
        let (revision, outstanding) = settle(&tenant, written.revision, wait).await;
        reply(ImportMembersResponse {
            imported_count,
            entered_count,
            left_count,
            not_found_count: import.not_found,
            revision,
            outstanding,
        })
    }

    async fn list_history(
        &self,
        request: Request<ListHistoryRequest>,
    ) -> Reply<ListHistoryResponse> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let (segment, contact_id, times) = (
            non_empty(request.segment),
            non_empty(request.contact_id),
            time_range("time", request.time)?,
        );
        let (scope, size) = (
            Scope::of_pages(&("ListHistory", tenant.id(), &segment, &contact_id, times)),
            page_size(request.page_size),
        );
        let after = scope.open_page(&request.page_token)?;
        let (found, more, revision) = tenant
            .history(segment.as_deref(), contact_id.as_deref(), times, after, size + 1)
            .await?;
        let names = tenant.segment_names(found.iter().map(|delta| delta.segment).collect()).await?;
        let found = found
            .into_iter()
            .map(|delta| (delta.position(), delta))
            .map(|(position, delta)| (convert::delta(delta), position));
        let (deltas, next_page_token) = page(found, size, more, scope);
        reply(ListHistoryResponse {
            deltas,
            segment_names: convert::segment_names(names),
            next_page_token,
            revision,
        })
    }

    async fn check_history(
        &self,
        request: Request<CheckHistoryRequest>,
    ) -> Reply<CheckHistoryResponse> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let from = required("start_time", time("start_time", request.start_time)?)?;
        let to = time("end_time", request.end_time)?.unwrap_or(from);
        let engine::PastMembership { revision, at_start, at_any_time, throughout } = tenant
            .past_membership(tenant.segment_id(&request.segment)?, &request.contact_id, from, to)
            .await?;
        reply(CheckHistoryResponse { at_start, at_any_time, throughout, revision })
    }

    type WatchStream = Streamed<WatchResponse>;

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let (tokens, token_per_delta) = (Scope::of_watch(tenant.id()), request.token_per_delta);
        let start = match request.start {
            Some(watch_request::Start::ResumeToken(token)) => Start::At(tokens.open(&token)?),
            Some(watch_request::Start::Snapshot(true)) => Start::Snapshot,
            Some(watch_request::Start::Snapshot(false)) | None => Start::Now,
        };
        let (consumer, fields) =
            (non_empty(request.consumer), tenant.choose_fields(&request.fields)?);
        let watcher = tenant
            .watch(engine::WatchRequest { segments: request.segments, start, consumer, fields })
            .await?;
        let chosen = watcher.chosen().map(|id| id.to_string()).collect();
        let messages = try_unfold(
            (tenant, watcher, chosen),
            move |(tenant, mut watcher, watched_segment_ids)| async move {
                let Some(batch) = watcher.next().await? else { return Ok::<_, Error>(None) };
                let segment_names =
                    convert::segment_names(tenant.segment_names(batch.segments()).await?);
                let message = WatchResponse {
                    segment_names,
                    watched_segment_ids,
                    ..convert::watch_response(batch, tokens, token_per_delta)
                };
                Ok(Some((message, (tenant, watcher, Vec::new()))))
            },
        );
        reply(Box::pin(messages.map_err(Status::from)) as Self::WatchStream)
    }

    async fn acknowledge(
        &self,
        request: Request<AcknowledgeRequest>,
    ) -> Reply<AcknowledgeResponse> {
        let request = request.into_inner();
        let tenant = self.tenant(&request.workspace).await?;
        tenant
            .acknowledge(
                &request.consumer,
                Scope::of_watch(tenant.id()).open(&request.resume_token)?,
            )
            .await?;
        reply(AcknowledgeResponse {})
    }

    async fn list_consumers(
        &self,
        request: Request<ListConsumersRequest>,
    ) -> Reply<ListConsumersResponse> {
        let (tenant, revision) = self.tenant_at(&request.get_ref().workspace, 0).await?;
        let consumers = tenant.consumers().await?.into_iter().map(|status| Consumer {
            revision: status.consumer.position.complete(),
            lag_revisions: status.lag,
            acknowledge_time: Some(timestamp(status.consumer.acknowledged_at)),
            name: status.consumer.name,
        });
        reply(ListConsumersResponse { consumers: consumers.collect(), revision })
    }

    async fn delete_consumer(
        &self,
        request: Request<DeleteConsumerRequest>,
    ) -> Reply<DeleteConsumerResponse> {
        let request = request.into_inner();
        self.tenant(&request.workspace).await?.delete_consumer(&request.consumer).await?;
        reply(DeleteConsumerResponse {})
    }
}
