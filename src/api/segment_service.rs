//! `SegmentService`.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Status};

use super::convert::rule::{place_to_proto, rule_to_proto, source_from_proto, warning_to_proto};
use super::convert::time::{duration, time, time_range, timestamp};
use super::convert::{contact, segment as convert};
use super::request::{actor, key, non_empty, page, page_size, required, settle};
use super::token::Scope;
use super::{Api, Reply, Streamed, reply};
use crate::engine::{Error, ReadOptions, RunStatus, SegmentFilter, Tenant, UnsavedRule, Written};
use crate::model::{self, Invalid, RunId, SegmentId, limits};
use crate::proto::segment_service_server::SegmentService;
use crate::proto::*;

const DEFAULT_SAMPLE: u32 = 100;

/// The fields of the response to a call that changes one segment.
async fn changed(
    tenant: &Tenant,
    written: Written<SegmentId>,
    wait: Wait,
) -> Result<(Option<Segment>, u64, Option<Outstanding>), Status> {
    let (revision, outstanding) = settle(tenant, written.revision, wait).await;
    Ok((Some(convert::segment(tenant.describe(written.value)?)), revision, outstanding))
}

async fn named_runs(tenant: &Tenant, runs: Vec<RunStatus>) -> Result<Vec<Run>, Error> {
    let names =
        tenant.segment_names(runs.iter().map(|status| status.run.segment).collect()).await?;
    let name = |status: &RunStatus| names.get(&status.run.segment).cloned().unwrap_or_default();
    Ok(runs
        .into_iter()
        .map(|status| (name(&status), status))
        .map(|(name, status)| convert::run(status, name))
        .collect())
}

async fn runs_by_id(tenant: &Tenant, ids: Vec<RunId>) -> Result<Vec<Run>, Error> {
    let runs =
        futures::stream::iter(ids).map(|id| tenant.run(id)).buffered(16).try_collect().await?;
    named_runs(tenant, runs).await
}

fn run_id(text: &str) -> Result<RunId, Invalid> {
    text.parse().map_err(|_| Invalid::new("run_id", "is not a ULID"))
}

fn unsaved(
    rule: Option<RuleSource>,
    location_id: String,
    now: Option<prost_types::Timestamp>,
) -> Result<UnsavedRule, Invalid> {
    Ok(UnsavedRule {
        source: source_from_proto(required("rule", rule)?)?,
        location_id: non_empty(location_id),
        now: time("now", now)?,
    })
}

#[tonic::async_trait]
impl SegmentService for Api {
    async fn create_segment(
        &self,
        request: Request<CreateSegmentRequest>,
    ) -> Reply<CreateSegmentResponse> {
        let (actor, request) = (actor(&request)?, request.into_inner());
        let (key, wait) = (key(&request, &request.request_id)?, request.wait());
        let tenant = self.tenant(&request.workspace).await?;
        let edit = convert::edit(&tenant, required("definition", request.definition)?, None)?;
        let (segment, revision, outstanding) =
            changed(&tenant, tenant.create_segment(edit, &actor, key).await?, wait).await?;
        reply(CreateSegmentResponse { segment, revision, outstanding })
    }

    async fn get_segment(&self, request: Request<GetSegmentRequest>) -> Reply<GetSegmentResponse> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let id = tenant.segment_id(&request.segment)?;
        let described = tenant.describe(id)?;
        let reach = if request.include_reach { tenant.reach_of(id).await? } else { Vec::new() };
        let sync =
            tenant.sync_reports(id).await?.into_iter().map(|(destination, last)| SyncStatus {
                destination,
                report_time: last.as_ref().map(|(report, _)| timestamp(report.reported_at)),
                lag_revisions: last.as_ref().map_or(0, |(_, lag)| *lag),
                report: last.map(|(report, _)| SyncReport {
                    synced_revision: report.synced_revision,
                    uploaded_count: report.uploaded,
                    skipped_count: report.skipped,
                    error: report.error.unwrap_or_default(),
                }),
            });
        reply(GetSegmentResponse {
            revision: described.revision,
            segment: Some(convert::segment(described)),
            reach: reach
                .into_iter()
                .map(|reach| Reach { channel: reach.channel, member_count: reach.members })
                .collect(),
            sync: sync.collect(),
        })
    }

    async fn list_segments(
        &self,
        request: Request<ListSegmentsRequest>,
    ) -> Reply<ListSegmentsResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let filter = SegmentFilter {
            search: request.search,
            statuses: request
                .statuses
                .into_iter()
                .map(convert::status)
                .collect::<Result<_, _>>()?,
            created_by: non_empty(request.creator),
            created: time_range("created", request.created)?,
            updated: time_range("updated", request.updated)?,
        };
        let (scope, size) = (
            Scope::of_pages(&("ListSegments", tenant.id(), &filter)),
            page_size(request.page_size),
        );
        let after: String = scope.open_page(&request.page_token)?.unwrap_or_default();
        let found = tenant.list_segments(&filter, &after, size + 1).into_iter().map(|described| {
            let name = described.segment.definition.name.clone();
            (convert::segment(described), name)
        });
        let (segments, next_page_token) = page(found, size, false, scope);
        reply(ListSegmentsResponse { segments, next_page_token, revision })
    }

    async fn update_segment(
        &self,
        request: Request<UpdateSegmentRequest>,
    ) -> Reply<UpdateSegmentResponse> {
        let (actor, request) = (actor(&request)?, request.into_inner());
        let (key, wait) = (key(&request, &request.request_id)?, request.wait());
        let tenant = self.tenant(&request.workspace).await?;
        let edit =
            convert::edit(&tenant, request.definition.unwrap_or_default(), request.update_mask)?;
        let written = tenant
            .update_segment(
                &request.segment,
                edit,
                request.expected_version.try_into().ok(),
                &actor,
                key,
            )
            .await?;
        let (segment, revision, outstanding) = changed(&tenant, written, wait).await?;
        reply(UpdateSegmentResponse { segment, revision, outstanding })
    }

    async fn duplicate_segment(
        &self,
        request: Request<DuplicateSegmentRequest>,
    ) -> Reply<DuplicateSegmentResponse> {
        let (actor, request) = (actor(&request)?, request.into_inner());
        let (key, wait) = (key(&request, &request.request_id)?, request.wait());
        let tenant = self.tenant(&request.workspace).await?;
        let written = tenant
            .duplicate_segment(&request.segment, non_empty(request.name), &actor, key)
            .await?;
        let (segment, revision, outstanding) = changed(&tenant, written, wait).await?;
        reply(DuplicateSegmentResponse { segment, revision, outstanding })
    }

    async fn archive_segment(
        &self,
        request: Request<ArchiveSegmentRequest>,
    ) -> Reply<ArchiveSegmentResponse> {
        let (actor, request) = (actor(&request)?, request.into_inner());
        let (key, tenant) =
            (key(&request, &request.request_id)?, self.tenant(&request.workspace).await?);
        let written = tenant
            .archive_segment(
                &request.segment,
                request.expected_version.try_into().ok(),
                &actor,
                key,
            )
            .await?;
        let (segment, revision, outstanding) = changed(&tenant, written, request.wait()).await?;
        reply(ArchiveSegmentResponse { segment, revision, outstanding })
    }

    async fn restore_segment(
        &self,
        request: Request<RestoreSegmentRequest>,
    ) -> Reply<RestoreSegmentResponse> {
        let (actor, request) = (actor(&request)?, request.into_inner());
        let (key, tenant) =
            (key(&request, &request.request_id)?, self.tenant(&request.workspace).await?);
        let written = tenant
            .restore_segment(
                &request.segment,
                request.expected_version.try_into().ok(),
                &actor,
                key,
            )
            .await?;
        let (segment, revision, outstanding) = changed(&tenant, written, request.wait()).await?;
        reply(RestoreSegmentResponse { segment, revision, outstanding })
    }

    async fn delete_segment(
        &self,
        request: Request<DeleteSegmentRequest>,
    ) -> Reply<DeleteSegmentResponse> {
        let request = request.into_inner();
        let (key, tenant) =
            (key(&request, &request.request_id)?, self.tenant(&request.workspace).await?);
        let written = tenant
            .delete_segment(&request.segment, request.expected_version.try_into().ok(), key)
            .await?;
        let (revision, outstanding) = settle(&tenant, written.revision, request.wait()).await;
        reply(DeleteSegmentResponse { revision, outstanding })
    }

    async fn list_versions(
        &self,
        request: Request<ListVersionsRequest>,
    ) -> Reply<ListVersionsResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let id = tenant.segment_id(&request.segment)?;
        let (scope, size) = (Scope::of_pages(&("ListVersions", id)), page_size(request.page_size));
        let before = scope.open_page(&request.page_token)?.unwrap_or(u32::MAX);
        let found =
            tenant.versions(id, before, size + 1).await?.into_iter().map(|(segment, rule_text)| {
                let version = SegmentVersion {
                    version: segment.version,
                    definition: Some(convert::definition(&segment.definition, rule_text)),
                    updater: segment.updated_by,
                    update_time: Some(timestamp(segment.updated_at)),
                };
                (version, segment.version)
            });
        let (versions, next_page_token) = page(found, size, false, scope);
        reply(ListVersionsResponse { versions, next_page_token, revision })
    }

    async fn validate(&self, request: Request<ValidateRequest>) -> Reply<ValidateResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let source = source_from_proto(required("rule", request.rule)?)?;
        reply(match tenant.validate(source, non_empty(request.segment).as_deref()) {
            Ok(valid) => ValidateResponse {
                error: None,
                rule_text: valid.text,
                rule_tree: Some(rule_to_proto(&valid.rule)),
                warnings: valid.warnings.into_iter().map(warning_to_proto).collect(),
                revision,
            },
            Err(Error::Rule(error)) => {
                let (place, suggestion) =
                    (error.place.map(place_to_proto), error.suggestion.unwrap_or_default());
                ValidateResponse {
                    error: Some(validate_response::Problem {
                        message: error.message,
                        place,
                        suggestion,
                    }),
                    revision,
                    ..Default::default()
                }
            }
            Err(error) => return Err(error.into()),
        })
    }

    async fn preview(&self, request: Request<PreviewRequest>) -> Reply<PreviewResponse> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let sample_size =
            (request.sample_size.unwrap_or(DEFAULT_SAMPLE) as usize).min(limits::PAGE_SIZE);
        let fields = tenant.choose_fields(&request.fields)?;
        let preview = tenant
            .preview(unsaved(request.rule, request.location_id, request.now)?, sample_size, &fields)
            .await?;
        reply(PreviewResponse {
            count: preview.count,
            base_count: preview.base,
            sample_truncated: (preview.sample.len() as u64) < preview.count,
            sample: preview
                .sample
                .into_iter()
                .map(|(id, fields)| contact::contact(id, fields))
                .collect(),
            warnings: preview.warnings.into_iter().map(warning_to_proto).collect(),
            revision: preview.revision,
        })
    }

    async fn estimate(&self, request: Request<EstimateRequest>) -> Reply<EstimateResponse> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let crate::engine::Estimate { revision, count, low, high, sampled, contacts } =
            tenant.estimate(unsaved(request.rule, request.location_id, request.now)?).await?;
        reply(EstimateResponse {
            count,
            low,
            high,
            sampled_count: sampled,
            contact_count: contacts,
            revision,
        })
    }

    async fn get_overlap(&self, request: Request<GetOverlapRequest>) -> Reply<GetOverlapResponse> {
        let request = request.into_inner();
        let tenant = self.tenant(&request.workspace).await?;
        let options = ReadOptions { at_least_revision: request.at_least_revision, fresh: false };
        let overlap = tenant.overlap(&request.segments, options).await?;
        let rows = overlap.shared.into_iter().map(|(segment, shared)| get_overlap_response::Row {
            segment_id: segment.id.to_string(),
            segment_name: segment.name,
            shared,
        });
        reply(GetOverlapResponse {
            rows: rows.collect(),
            in_all: overlap.in_all,
            in_any: overlap.in_any,
            revision: overlap.revision,
        })
    }

    async fn get_size_history(
        &self,
        request: Request<GetSizeHistoryRequest>,
    ) -> Reply<GetSizeHistoryResponse> {
        let request = request.into_inner();
        let (tenant, _) = self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let (from, step) =
            (time("start_time", request.start_time)?, duration("step", request.step)?);
        let (sizes, revision) =
            tenant.size_history(tenant.segment_id(&request.segment)?, from, step).await?;
        let point = |(time, member_count)| get_size_history_response::Point {
            time: Some(timestamp(time)),
            member_count,
        };
        reply(GetSizeHistoryResponse { points: sizes.into_iter().map(point).collect(), revision })
    }

    async fn rebuild(&self, request: Request<RebuildRequest>) -> Reply<RebuildResponse> {
        let request = request.into_inner();
        if request.all != request.segments.is_empty() {
            return Err(Invalid::new("segments", "or else all must be given").into());
        }
        let tenant = self.tenant(&request.workspace).await?;
        let written = tenant
            .rebuild(
                (!request.all).then_some(&request.segments),
                key(&request, &request.request_id)?,
            )
            .await?;
        let (revision, outstanding) = settle(&tenant, written.revision, request.wait()).await;
        reply(RebuildResponse {
            runs: runs_by_id(&tenant, written.value).await?,
            revision,
            outstanding,
        })
    }

    async fn get_run(&self, request: Request<GetRunRequest>) -> Reply<GetRunResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        reply(GetRunResponse {
            run: runs_by_id(&tenant, vec![run_id(&request.run_id)?]).await?.pop(),
            revision,
        })
    }

    async fn list_runs(&self, request: Request<ListRunsRequest>) -> Reply<ListRunsResponse> {
        let request = request.into_inner();
        let (tenant, revision) =
            self.tenant_at(&request.workspace, request.at_least_revision).await?;
        let segment =
            non_empty(request.segment).map(|segment| tenant.segment_id(&segment)).transpose()?;
        let (scope, size) = (
            Scope::of_pages(&("ListRuns", tenant.id(), segment, request.only_open)),
            page_size(request.page_size),
        );
        let found = tenant
            .runs(segment, request.only_open, scope.open_page(&request.page_token)?, size + 1)
            .await?;
        let ids: Vec<_> = found.iter().map(|status| status.run.id).collect();
        let (runs, next_page_token) =
            page(named_runs(&tenant, found).await?.into_iter().zip(ids), size, false, scope);
        reply(ListRunsResponse { runs, next_page_token, revision })
    }

    async fn cancel_run(&self, request: Request<CancelRunRequest>) -> Reply<CancelRunResponse> {
        let request = request.into_inner();
        if request.all != request.run_id.is_empty() {
            return Err(Invalid::new("run_id", "or else all must be given").into());
        }
        let run = (!request.all).then(|| run_id(&request.run_id)).transpose()?;
        let tenant = self.tenant(&request.workspace).await?;
        let written = tenant.cancel_runs(run, key(&request, &request.request_id)?).await?;
        reply(CancelRunResponse {
            runs: runs_by_id(&tenant, written.value).await?,
            revision: written.revision,
        })
    }

    type WatchRunsStream = Streamed<WatchRunsResponse>;

    async fn watch_runs(&self, request: Request<WatchRunsRequest>) -> Reply<Self::WatchRunsStream> {
        let request = request.into_inner();
        let tenant = self.tenant(&request.workspace).await?;
        let chosen = request
            .segments
            .iter()
            .map(|segment| tenant.segment_id(segment))
            .collect::<Result<Vec<_>, _>>()?;
        let finished = tenant.finished_runs().try_filter(move |run| {
            std::future::ready(chosen.is_empty() || chosen.contains(&run.segment))
        });
        let describe = move |run| {
            let tenant = Arc::clone(&tenant);
            async move {
                Ok(WatchRunsResponse {
                    run: named_runs(&tenant, vec![RunStatus { run, progress: None }]).await?.pop(),
                })
            }
        };
        reply(Box::pin(finished.and_then(describe).map_err(Status::from)) as Self::WatchRunsStream)
    }

    async fn add_reference(
        &self,
        request: Request<AddReferenceRequest>,
    ) -> Reply<AddReferenceResponse> {
        let request = request.into_inner();
        let (key, tenant) =
            (key(&request, &request.request_id)?, self.tenant(&request.workspace).await?);
        let written = tenant.set_reference(&request.segment, &request.reference, true, key).await?;
        let (segment, revision, _) = changed(&tenant, written, Wait::Unspecified).await?;
        reply(AddReferenceResponse { segment, revision })
    }

    async fn remove_reference(
        &self,
        request: Request<RemoveReferenceRequest>,
    ) -> Reply<RemoveReferenceResponse> {
        let request = request.into_inner();
        let (key, tenant) =
            (key(&request, &request.request_id)?, self.tenant(&request.workspace).await?);
        let written =
            tenant.set_reference(&request.segment, &request.reference, false, key).await?;
        let (segment, revision, _) = changed(&tenant, written, Wait::Unspecified).await?;
        reply(RemoveReferenceResponse { segment, revision })
    }

    async fn report_sync(&self, request: Request<ReportSyncRequest>) -> Reply<ReportSyncResponse> {
        let request = request.into_inner();
        let (tenant, report) =
            (self.tenant(&request.workspace).await?, required("report", request.report)?);
        let report = model::SyncReport {
            segment: tenant.segment_id(&request.segment)?,
            destination: request.destination,
            synced_revision: report.synced_revision,
            uploaded: report.uploaded_count,
            skipped: report.skipped_count,
            error: non_empty(report.error),
            reported_at: tenant.now(),
        };
        tenant.report_sync(report).await?;
        reply(ReportSyncResponse {})
    }
}
