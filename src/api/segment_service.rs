//! `SegmentService`.

use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Status};

use super::convert::rule::{place_to_proto, rule_to_proto, source_from_proto, warning_to_proto};
use super::convert::time::{duration, time, time_range, timestamp};
use super::convert::{contact, segment as convert};
use super::request::{Access, non_empty, page, page_size, required};
use super::token::Scope;
use super::{Api, Reply, Streamed, reply};
use crate::engine::{Error, ReadOptions, RunStatus, SegmentFilter, UnsavedRule, Written};
use crate::model::{self, Invalid, RunId, SegmentId, limits};
use crate::proto::segment_service_server::SegmentService;
use crate::proto::*;

const DEFAULT_SAMPLE: u32 = 100;

impl Access {
    /// The fields of the response to a call that changes one segment.
    async fn changed(
        &self,
        written: Written<SegmentId>,
        wait: Wait,
    ) -> Result<(Option<Segment>, u64, Option<Outstanding>), Status> {
        let (revision, outstanding) = self.settle(written.revision, wait).await;
        let described = self.tenant.describe(written.value, &self.caller)?;
        Ok((Some(convert::segment(described)), revision, outstanding))
    }

    async fn named_runs(&self, runs: Vec<RunStatus>) -> Result<Vec<Run>, Error> {
        let names = self
            .tenant
            .segment_names(runs.iter().map(|status| status.run.segment).collect())
            .await?;
        let name = |status: &RunStatus| names.get(&status.run.segment).cloned().unwrap_or_default();
        Ok(runs
            .into_iter()
            .map(|status| (name(&status), status))
            .map(|(name, status)| convert::run(status, name))
            .collect())
    }

    async fn runs_by_id(&self, ids: Vec<RunId>) -> Result<Vec<Run>, Error> {
        let runs = futures::stream::iter(ids).map(|id| self.tenant.run(id, &self.caller));
        self.named_runs(runs.buffered(16).try_collect().await?).await
    }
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
        let (access, request) = Access::of(request)?;
        let (key, wait) = (access.key(&request, &request.request_id)?, request.wait());
        let edit = convert::edit(&access, required("definition", request.definition)?, None)?;
        let (segment, revision, outstanding) = access
            .changed(access.tenant.create_segment(edit, &access.caller, key).await?, wait)
            .await?;
        reply(CreateSegmentResponse { segment, revision, outstanding })
    }

    async fn get_segment(&self, request: Request<GetSegmentRequest>) -> Reply<GetSegmentResponse> {
        let (access, request) = Access::of(request)?;
        access.tenant.reach(request.at_least_revision).await?;
        let id = access.segment_id(&request.segment)?;
        let described = access.tenant.describe(id, &access.caller)?;
        let reach =
            if request.include_reach { access.tenant.reach_of(id).await? } else { Vec::new() };
        let sync = access.tenant.sync_reports(id).await?.into_iter().map(|(destination, last)| {
            SyncStatus {
                destination,
                report_time: last.as_ref().map(|(report, _)| timestamp(report.reported_at)),
                lag_revisions: last.as_ref().map_or(0, |(_, lag)| *lag),
                report: last.map(|(report, _)| SyncReport {
                    synced_revision: report.synced_revision,
                    uploaded_count: report.uploaded,
                    skipped_count: report.skipped,
                    error: report.error.unwrap_or_default(),
                }),
            }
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
        let (access, request) = Access::of(request)?;
        let revision = access.tenant.reach(request.at_least_revision).await?;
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
            Scope::of_pages(&("ListSegments", access.tenant.id(), &filter)),
            page_size(request.page_size),
        );
        let after: String = scope.open_page(&request.page_token)?.unwrap_or_default();
        let found =
            access.tenant.list_segments(&filter, &after, size + 1, &access.caller).into_iter().map(
                |described| {
                    let name = described.segment.definition.name.clone();
                    (convert::segment(described), name)
                },
            );
        let (segments, next_page_token) = page(found, size, false, scope);
        reply(ListSegmentsResponse { segments, next_page_token, revision })
    }

    async fn update_segment(
        &self,
        request: Request<UpdateSegmentRequest>,
    ) -> Reply<UpdateSegmentResponse> {
        let (access, request) = Access::of(request)?;
        let (key, wait) = (access.key(&request, &request.request_id)?, request.wait());
        let edit =
            convert::edit(&access, request.definition.unwrap_or_default(), request.update_mask)?;
        let written = access
            .tenant
            .update_segment(
                &request.segment,
                edit,
                request.expected_version.try_into().ok(),
                &access.caller,
                key,
            )
            .await?;
        let (segment, revision, outstanding) = access.changed(written, wait).await?;
        reply(UpdateSegmentResponse { segment, revision, outstanding })
    }

    async fn duplicate_segment(
        &self,
        request: Request<DuplicateSegmentRequest>,
    ) -> Reply<DuplicateSegmentResponse> {
        let (access, request) = Access::of(request)?;
        let (key, wait) = (access.key(&request, &request.request_id)?, request.wait());
        let written = access
            .tenant
            .duplicate_segment(&request.segment, non_empty(request.name), &access.caller, key)
            .await?;
        let (segment, revision, outstanding) = access.changed(written, wait).await?;
        reply(DuplicateSegmentResponse { segment, revision, outstanding })
    }

    async fn archive_segment(
        &self,
        request: Request<ArchiveSegmentRequest>,
    ) -> Reply<ArchiveSegmentResponse> {
        let (access, request) = Access::of(request)?;
        let key = access.key(&request, &request.request_id)?;
        let written = access
            .tenant
            .archive_segment(
                &request.segment,
                request.expected_version.try_into().ok(),
                &access.caller,
                key,
            )
            .await?;
        let (segment, revision, outstanding) = access.changed(written, request.wait()).await?;
        reply(ArchiveSegmentResponse { segment, revision, outstanding })
    }

    async fn restore_segment(
        &self,
        request: Request<RestoreSegmentRequest>,
    ) -> Reply<RestoreSegmentResponse> {
        let (access, request) = Access::of(request)?;
        let key = access.key(&request, &request.request_id)?;
        let written = access
            .tenant
            .restore_segment(
                &request.segment,
                request.expected_version.try_into().ok(),
                &access.caller,
                key,
            )
            .await?;
        let (segment, revision, outstanding) = access.changed(written, request.wait()).await?;
        reply(RestoreSegmentResponse { segment, revision, outstanding })
    }

    async fn delete_segment(
        &self,
        request: Request<DeleteSegmentRequest>,
    ) -> Reply<DeleteSegmentResponse> {
        let (access, request) = Access::of(request)?;
        let key = access.key(&request, &request.request_id)?;
        let written = access
            .tenant
            .delete_segment(
                &request.segment,
                request.expected_version.try_into().ok(),
                &access.caller,
                key,
            )
            .await?;
        let (revision, outstanding) = access.settle(written.revision, request.wait()).await;
        reply(DeleteSegmentResponse { revision, outstanding })
    }

    async fn list_versions(
        &self,
        request: Request<ListVersionsRequest>,
    ) -> Reply<ListVersionsResponse> {
        let (access, request) = Access::of(request)?;
        let revision = access.tenant.reach(request.at_least_revision).await?;
        let id = access.segment_id(&request.segment)?;
        let (scope, size) = (Scope::of_pages(&("ListVersions", id)), page_size(request.page_size));
        let before = scope.open_page(&request.page_token)?.unwrap_or(u32::MAX);
        let found = access.tenant.versions(id, before, size + 1).await?.into_iter().map(
            |(segment, rule_text)| {
                let version = SegmentVersion {
                    version: segment.version,
                    definition: Some(convert::definition(&segment.definition, rule_text)),
                    updater: segment.updated_by,
                    update_time: Some(timestamp(segment.updated_at)),
                };
                (version, segment.version)
            },
        );
        let (versions, next_page_token) = page(found, size, false, scope);
        reply(ListVersionsResponse { versions, next_page_token, revision })
    }

    async fn validate(&self, request: Request<ValidateRequest>) -> Reply<ValidateResponse> {
        let (access, request) = Access::of(request)?;
        let revision = access.tenant.reach(request.at_least_revision).await?;
        let source = source_from_proto(required("rule", request.rule)?)?;
        reply(
            match access.tenant.validate(
                source,
                non_empty(request.segment).as_deref(),
                &access.caller,
            ) {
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
            },
        )
    }

    async fn preview(&self, request: Request<PreviewRequest>) -> Reply<PreviewResponse> {
        let (access, request) = Access::of(request)?;
        access.tenant.reach(request.at_least_revision).await?;
        let sample_size =
            (request.sample_size.unwrap_or(DEFAULT_SAMPLE) as usize).min(limits::PAGE_SIZE);
        let fields = access.tenant.choose_fields(&request.fields)?;
        let preview = access
            .tenant
            .preview(
                unsaved(request.rule, request.location_id, request.now)?,
                sample_size,
                &fields,
                &access.caller,
            )
            .await?;
        reply(PreviewResponse {
            count: preview.count,
            base_count: preview.base,
            sample_truncated: preview.is_sample_truncated,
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
        let (access, request) = Access::of(request)?;
        access.tenant.reach(request.at_least_revision).await?;
        let crate::engine::Estimate { revision, count, low, high, sampled, contacts } = access
            .tenant
            .estimate(unsaved(request.rule, request.location_id, request.now)?, &access.caller)
            .await?;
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
        let (access, request) = Access::of(request)?;
        let options = ReadOptions { at_least_revision: request.at_least_revision, fresh: false };
        let overlap = access.tenant.overlap(&request.segments, options, &access.caller).await?;
        let rows =
            overlap.shared.into_iter().map(|(segment, shared_counts)| get_overlap_response::Row {
                segment_id: segment.id.to_string(),
                segment_name: segment.name,
                shared_counts,
            });
        reply(GetOverlapResponse {
            rows: rows.collect(),
            in_all_count: overlap.in_all,
            in_any_count: overlap.in_any,
            revision: overlap.revision,
        })
    }

    async fn get_size_history(
        &self,
        request: Request<GetSizeHistoryRequest>,
    ) -> Reply<GetSizeHistoryResponse> {
        let (access, request) = Access::of(request)?;
        access.tenant.reach(request.at_least_revision).await?;
        let (from, step) =
            (time("start_time", request.start_time)?, duration("step", request.step)?);
        let (sizes, revision) =
            access.tenant.size_history(access.segment_id(&request.segment)?, from, step).await?;
        let point = |(time, member_count)| get_size_history_response::Point {
            time: Some(timestamp(time)),
            member_count,
        };
        reply(GetSizeHistoryResponse { points: sizes.into_iter().map(point).collect(), revision })
    }

    async fn rebuild(&self, request: Request<RebuildRequest>) -> Reply<RebuildResponse> {
        let (access, request) = Access::of(request)?;
        if request.all != request.segments.is_empty() {
            return Err(Invalid::new("segments", "or else all must be given").into());
        }
        let written = access
            .tenant
            .rebuild(
                (!request.all).then_some(&request.segments),
                &access.caller,
                access.key(&request, &request.request_id)?,
            )
            .await?;
        let (revision, outstanding) = access.settle(written.revision, request.wait()).await;
        reply(RebuildResponse {
            runs: access.runs_by_id(written.value).await?,
            revision,
            outstanding,
        })
    }

    async fn get_run(&self, request: Request<GetRunRequest>) -> Reply<GetRunResponse> {
        let (access, request) = Access::of(request)?;
        let revision = access.tenant.reach(request.at_least_revision).await?;
        reply(GetRunResponse {
            run: access.runs_by_id(vec![run_id(&request.run_id)?]).await?.pop(),
            revision,
        })
    }

    async fn list_runs(&self, request: Request<ListRunsRequest>) -> Reply<ListRunsResponse> {
        let (access, request) = Access::of(request)?;
        let revision = access.tenant.reach(request.at_least_revision).await?;
        let segment =
            non_empty(request.segment).map(|segment| access.segment_id(&segment)).transpose()?;
        let (scope, size) = (
            Scope::of_pages(&("ListRuns", access.tenant.id(), segment, request.only_open)),
            page_size(request.page_size),
        );
        let found = access
            .tenant
            .runs(
                segment,
                request.only_open,
                scope.open_page(&request.page_token)?,
                size + 1,
                &access.caller,
            )
            .await?;
        let ids: Vec<_> = found.iter().map(|status| status.run.id).collect();
        let (runs, next_page_token) =
            page(access.named_runs(found).await?.into_iter().zip(ids), size, false, scope);
        reply(ListRunsResponse { runs, next_page_token, revision })
    }

    async fn cancel_run(&self, request: Request<CancelRunRequest>) -> Reply<CancelRunResponse> {
        let (access, request) = Access::of(request)?;
        if request.all != request.run_id.is_empty() {
            return Err(Invalid::new("run_id", "or else all must be given").into());
        }
        let run = (!request.all).then(|| run_id(&request.run_id)).transpose()?;
        let written = access
            .tenant
            .cancel_runs(run, &access.caller, access.key(&request, &request.request_id)?)
            .await?;
        reply(CancelRunResponse {
            runs: access.runs_by_id(written.value).await?,
            revision: written.revision,
        })
    }

    type WatchRunsStream = Streamed<WatchRunsResponse>;

    async fn watch_runs(&self, request: Request<WatchRunsRequest>) -> Reply<Self::WatchRunsStream> {
        let (access, request) = Access::of(request)?;
        Invalid::check_limit("segments", request.segments.len(), limits::SEGMENTS, "names")?;
        access.tenant.reach(request.at_least_revision).await?;
        let chosen = request
            .segments
            .iter()
            .map(|segment| access.segment_id(segment))
            .collect::<Result<Vec<_>, _>>()?;
        let finished = access.tenant.finished_runs();
        let describe = move |run: model::Run| {
            let (access, is_chosen) =
                (access.clone(), chosen.is_empty() || chosen.contains(&run.segment));
            async move {
                if !is_chosen || !access.tenant.shows_segment(run.segment, &access.caller).await? {
                    return Ok(None);
                }
                let run = access.named_runs(vec![RunStatus { run, progress: None }]).await?.pop();
                Ok(Some(WatchRunsResponse { run }))
            }
        };
        reply(Box::pin(finished.try_filter_map(describe).map_err(Status::from))
            as Self::WatchRunsStream)
    }

    async fn add_reference(
        &self,
        request: Request<AddReferenceRequest>,
    ) -> Reply<AddReferenceResponse> {
        let (access, request) = Access::of(request)?;
        let key = access.key(&request, &request.request_id)?;
        let written = access
            .tenant
            .set_reference(&request.segment, &request.reference, true, &access.caller, key)
            .await?;
        let (segment, revision, _) = access.changed(written, Wait::Unspecified).await?;
        reply(AddReferenceResponse { segment, revision })
    }

    async fn remove_reference(
        &self,
        request: Request<RemoveReferenceRequest>,
    ) -> Reply<RemoveReferenceResponse> {
        let (access, request) = Access::of(request)?;
        let key = access.key(&request, &request.request_id)?;
        let written = access
            .tenant
            .set_reference(&request.segment, &request.reference, false, &access.caller, key)
            .await?;
        let (segment, revision, _) = access.changed(written, Wait::Unspecified).await?;
        reply(RemoveReferenceResponse { segment, revision })
    }

    async fn report_sync(&self, request: Request<ReportSyncRequest>) -> Reply<ReportSyncResponse> {
        let (access, request) = Access::of(request)?;
        let report = required("report", request.report)?;
        let report = model::SyncReport {
            segment: access.segment_id(&request.segment)?,
            destination: request.destination,
            synced_revision: report.synced_revision,
            uploaded: report.uploaded_count,
            skipped: report.skipped_count,
            error: non_empty(report.error),
            reported_at: access.tenant.now(),
        };
        access.tenant.report_sync(report).await?;
        reply(ReportSyncResponse {})
    }
}
