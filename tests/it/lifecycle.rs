//! Segments from draft to deletion, and the ways to read them.

use segmentd::proto::import_members_request::Mode;
use segmentd::proto::*;
use serde_json::json;
use tonic::Code;

use crate::harness::*;

async fn with_plans() -> Service {
    let service = Service::start().await;
    service
        .upsert(json!({"ana": {"plan": "pro"}, "ben": {"plan": "pro"}, "cy": {"plan": "free"}}))
        .await;
    service
}

async fn archive(service: &Service, segment: &str) -> Result<Segment, tonic::Status> {
    let request = ArchiveSegmentRequest {
        workspace: service.workspace(),
        segment: segment.into(),
        ..Default::default()
    };
    Ok(service.client.segments().archive_segment(request).await?.into_inner().segment.unwrap())
}

async fn names(service: &Service, filter: ListSegmentsRequest) -> Vec<String> {
    let mut request =
        ListSegmentsRequest { workspace: service.workspace(), page_size: 2, ..filter };
    let mut names = Vec::new();
    loop {
        let page =
            service.client.segments().list_segments(request.clone()).await.unwrap().into_inner();
        names.extend(page.segments.into_iter().map(|segment| segment.definition.unwrap().name));
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            return names;
        }
    }
}

#[tokio::test]
async fn an_attribute_segment_changes_in_the_write_s_own_commit() {
    let service = with_plans().await;
    let segment = service.create("Pro", r#"plan = "pro""#).await;
    let composed = service.create("Not pro", r#"not in segment "pro" and plan is not empty"#).await;
    assert_eq!(
        (segment.tier(), composed.tier(), segment.share),
        (segment::Tier::Inline, segment::Tier::Inline, Some(2.0 / 3.0))
    );
    let _no_evaluator = service.clickhouse.hold_all(RULE_SCAN);

    let revision = service.upsert_only(json!({"ana": {"plan": "free"}})).await;

    let request = BatchCheckRequest {
        workspace: service.workspace(),
        segments: texts(&["Pro", &composed.id]),
        contact_ids: texts(&["ana", "ben", "nobody"]),
        ..Default::default()
    };
    let checked = service.client.memberships().batch_check(request).await.unwrap().into_inner();
    let answers: Vec<_> = checked.results.into_iter().map(|result| result.is_member).collect();
    assert_eq!(
        (answers, checked.revision),
        (vec![vec![false, true, false], vec![true, false, false]], revision)
    );
    let request = ListContactSegmentsRequest {
        workspace: service.workspace(),
        contact_id: "ana".into(),
        ..Default::default()
    };
    let held = service
        .client
        .memberships()
        .list_contact_segments(request)
        .await
        .unwrap()
        .into_inner()
        .memberships;
    assert_eq!(
        held.iter().map(|held| &*held.segment.as_ref().unwrap().name).collect::<Vec<_>>(),
        ["Not pro"]
    );

    let ahead = CheckRequest {
        workspace: service.workspace(),
        segment: "Pro".into(),
        at_least_revision: revision + 9,
        ..Default::default()
    };
    assert_eq!(
        reason(&service.client.memberships().check(ahead).await.unwrap_err()),
        "FUTURE_REVISION"
    );
}

#[tokio::test]
async fn edits_make_versions_and_only_a_new_rule_rebuilds() {
    let service = with_plans().await;
    let created = service.create("Pro", r#"PLAN='pro'"#).await;
    service.create("Uses it", r#"in segment "Pro""#).await;
    assert_eq!(created.definition.as_ref().unwrap().rule_text, r#"plan = "pro""#);

    // What was read can be sent back, both forms of the rule and all.
    let renamed =
        SegmentDefinition { name: "Paying".into(), ..created.definition.clone().unwrap() };
    let renamed = service.try_edit("pro", &[], renamed, Wait::Unspecified).await.unwrap();
    assert_eq!(
        (renamed.version, renamed.rule_version, renamed.readiness(), &renamed.run),
        (2, 1, Readiness::Ready, &None)
    );
    assert_eq!(
        service.segment("Uses it").await.definition.unwrap().rule_text,
        r#"in segment "Paying""#
    );
    let torn =
        SegmentDefinition { rule_text: "everyone".into(), ..renamed.definition.clone().unwrap() };
    assert_eq!(
        service.try_edit("Paying", &[], torn, Wait::Unspecified).await.unwrap_err().code(),
        Code::InvalidArgument
    );

    let late = UpdateSegmentRequest {
        workspace: service.workspace(),
        segment: created.id,
        definition: Some(definition("X", "")),
        expected_version: 1,
        ..Default::default()
    };
    assert_eq!(
        service.client.segments().update_segment(late).await.unwrap_err().code(),
        Code::Aborted
    );
    assert_eq!(service.edit_rule("Paying", r#"plan = "pro""#).await.version, 2);
    assert_eq!(service.edit_rule("Paying", "everyone").await.rule_version, 3);
    assert_eq!(service.edit_rule("Paying", "").await.member_count, Some(0));
    assert!(service.members("Uses it").await.is_empty());

    let request = ListVersionsRequest {
        workspace: service.workspace(),
        segment: "Paying".into(),
        ..Default::default()
    };
    let versions =
        service.client.segments().list_versions(request).await.unwrap().into_inner().versions;
    let versions: Vec<_> = versions
        .into_iter()
        .map(|version| (version.version, version.definition.unwrap().rule_text))
        .collect();
    assert_eq!(
        versions,
        [(4, ""), (3, "everyone"), (2, r#"plan = "pro""#), (1, r#"plan = "pro""#)]
            .map(|(n, rule)| (n, rule.to_owned()))
    );
}

#[tokio::test]
async fn bad_definitions_are_refused_with_the_cause() {
    let service = with_plans().await;
    service.create("A", "everyone").await;
    service.create("B", r#"in segment "A""#).await;
    service.create("C", r#"in segment "B" and in segment "A""#).await;
    let lazy = Some(Refresh { mode: refresh::Mode::Lazy.into(), ..Default::default() });
    for (bad, message) in [
        (definition(" a ", ""), r#"there is already a segment "A""#),
        (definition("", ""), "name: is empty"),
        (definition(&"x".repeat(256), ""), "name: has 256 characters; the limit is 255"),
        (
            definition("01ARZ3NDEKTSV4RRFFQ69G5FAV", ""),
            "name: could be mistaken for a segment's id",
        ),
        (
            SegmentDefinition { ttl: Some(duration("1h")), ..definition("X", "") },
            "ttl: needs a rule; give additions to a plain list their own",
        ),
        (
            SegmentDefinition { refresh: lazy, ..definition("X", "everyone") },
            "refresh: lazy takes an interval",
        ),
    ] {
        assert_eq!(
            service.try_create(bad, Wait::Unspecified).await.unwrap_err().message(),
            message
        );
    }

    for (rule, cycle) in [(r#"in segment "B""#, "A → B → A"), (r#"in segment "A""#, "A → A")]
    {
        let refusal = service
            .try_edit("A", &["rule"], definition("", rule), Wait::Unspecified)
            .await
            .unwrap_err();
        assert!(refusal.message().ends_with(&format!("cycle: {cycle}")), "{refusal}");
    }
    assert_eq!(
        service.count("cc").await.unwrap_err().message(),
        r#"there is no segment "cc"; did you mean "C"?"#
    );
}

#[tokio::test]
async fn a_draft_is_checked_but_not_evaluated() {
    let service = with_plans().await;
    let draft = service
        .create_as(SegmentDefinition {
            status: SegmentStatus::Draft.into(),
            ..definition("Pro", r#"plan = "pro""#)
        })
        .await;

    assert_eq!((draft.readiness(), draft.member_count), (Readiness::Pending, None));
    assert_eq!(reason(&service.count("Pro").await.unwrap_err()), "SEGMENT_DRAFT");
    let refusal = service
        .try_create(definition("X", r#"in segment "Pro""#), Wait::Unspecified)
        .await
        .unwrap_err();
    assert!(refusal.message().ends_with(r#"segment "Pro" is a draft"#), "{refusal}");
    assert_eq!(service.preview(r#"not in segment "Pro""#).await.unwrap().count, 1);

    let active = SegmentDefinition { status: SegmentStatus::Active.into(), ..Default::default() };
    assert_eq!(
        service.try_edit("Pro", &["status"], active, Wait::Segments).await.unwrap().member_count,
        Some(2)
    );
}

#[tokio::test]
async fn an_archived_segment_keeps_its_members_but_not_the_deleted_or_expired() {
    let service = with_plans().await;
    service.create("Pro", r#"plan = "pro""#).await;
    service.add("Pro", &["cy"], Some("1h")).await;
    let (workspace, segment, reference) =
        (service.workspace(), "Pro".to_owned(), "campaign/spring".to_owned());
    let add = AddReferenceRequest {
        workspace: workspace.clone(),
        segment: segment.clone(),
        reference: reference.clone(),
        ..Default::default()
    };
    service.client.segments().add_reference(add).await.unwrap();
    assert_eq!(
        archive(&service, "Pro").await.unwrap_err().message(),
        r#"segment "Pro" is used by reference "campaign/spring""#
    );
    service
        .client
        .segments()
        .remove_reference(RemoveReferenceRequest {
            workspace,
            segment,
            reference,
            ..Default::default()
        })
        .await
        .unwrap();

    assert_eq!(archive(&service, "Pro").await.unwrap().version, 2);
    service.upsert(json!({"ana": {"plan": "free"}, "dee": {"plan": "pro"}})).await;
    service.delete_contacts(&["ben"]).await;
    service.advance("1h").await;
    assert_eq!(service.members("Pro").await, ["ana"]);
    assert_eq!(
        reason(&service.try_rebuild("Pro", Wait::Unspecified).await.unwrap_err()),
        "NOTHING_TO_REBUILD"
    );

    let restore = RestoreSegmentRequest {
        workspace: service.workspace(),
        segment: "Pro".into(),
        wait: SETTLED,
        ..Default::default()
    };
    service.client.segments().restore_segment(restore).await.unwrap();
    assert_eq!(
        service.history("Pro").await,
        ["+ana", "+ben", "+cy", "-ben", "-cy", "-ana", "+dee"]
    );
}

#[tokio::test]
async fn segments_are_duplicated_and_listed_with_filters() {
    let mut service = with_plans().await;
    service
        .create_as(SegmentDefinition {
            description: "Pays Monthly".into(),
            ..definition("pro", r#"plan = "pro""#)
        })
        .await;
    service.remove("pro", &["ben"]).await;
    service.create("Old", "").await;
    archive(&service, "Old").await.unwrap();
    service.advance("1d").await;
    service.client = service.client.clone().with_actor("zoë");
    for expected in ["Copy of pro", "Copy of pro (2)"] {
        let request = DuplicateSegmentRequest {
            workspace: service.workspace(),
            segment: "pro".into(),
            wait: SETTLED,
            ..Default::default()
        };
        let copy = service
            .client
            .segments()
            .duplicate_segment(request)
            .await
            .unwrap()
            .into_inner()
            .segment
            .unwrap();
        assert_eq!(
            (&*copy.definition.unwrap().name, copy.version, copy.member_count),
            (expected, 1, Some(2))
        );
    }

    let all = ListSegmentsRequest::default();
    let until_now = Some(TimeRange { start_time: None, end_time: Some(timestamp(service.now())) });
    assert_eq!(names(&service, all.clone()).await, ["Copy of pro", "Copy of pro (2)", "pro"]);
    assert_eq!(
        names(
            &service,
            ListSegmentsRequest { statuses: vec![SegmentStatus::Archived.into()], ..all.clone() }
        )
        .await,
        ["Old"]
    );
    assert_eq!(
        names(&service, ListSegmentsRequest { search: "(2".into(), ..all.clone() }).await,
        ["Copy of pro (2)"]
    );
    assert_eq!(
        names(
            &service,
            ListSegmentsRequest {
                search: "monthly".into(),
                creator: "anonymous".into(),
                ..all.clone()
            }
        )
        .await,
        ["pro"]
    );
    assert_eq!(
        names(&service, ListSegmentsRequest { creator: "zoë".into(), ..all.clone() }).await.len(),
        2
    );
    assert_eq!(names(&service, ListSegmentsRequest { created: until_now, ..all }).await, ["pro"]);
}

#[tokio::test]
async fn members_come_in_pages_bound_to_their_query() {
    let service = with_plans().await;
    service.create("Pro", r#"plan = "pro""#).await;
    service.advance("1m").await;
    service.upsert(json!({"al": {"plan": "pro", "seats": 2}})).await;
    service.advance("1m").await;
    // Still a member, so still since the same time.
    service.add("Pro", &["ana"], None).await;

    let newest_first = list_members_request::Order::NewestFirst.into();
    let first = ListMembersRequest {
        workspace: service.workspace(),
        segment: "Pro".into(),
        fields: texts(&["Seats"]),
        order: newest_first,
        page_size: 2,
        ..Default::default()
    };
    let page = service.client.memberships().list_members(first.clone()).await.unwrap().into_inner();
    let summary = |member: &Member| {
        (
            member.contact_id.clone(),
            from_struct(member.fields.clone()),
            member.source(),
            member.add_time.unwrap(),
        )
    };
    assert_eq!(
        page.members.iter().map(summary).collect::<Vec<_>>(),
        [
            (
                "al".into(),
                json!({"seats": 2}),
                MemberSource::RuleMatch,
                timestamp(time("2026-03-01T12:01:00Z"))
            ),
            ("ana".into(), json!({}), MemberSource::ManualAdd, timestamp(time(START))),
        ]
    );
    let second = ListMembersRequest { page_token: page.next_page_token, ..first };
    let last =
        service.client.memberships().list_members(second.clone()).await.unwrap().into_inner();
    assert_eq!(
        (&*last.members[0].contact_id, last.members.len(), &*last.next_page_token),
        ("ben", 1, "")
    );
    let reordered = service
        .client
        .memberships()
        .list_members(ListMembersRequest { order: 0, ..second })
        .await
        .unwrap_err();
    assert_eq!(reordered.message(), "page_token: is damaged, or belongs to another query");
}

#[tokio::test]
async fn an_outlet_s_segment_takes_only_its_contacts() {
    let service = Service::start().await;
    service
        .upsert(json!({"ana": {"location_id": "north"}, "ben": {"location_id": "south"}, "cy": {}}))
        .await;
    service
        .create_as(SegmentDefinition {
            location_id: "north".into(),
            ..definition("Quiet", "not did(login)")
        })
        .await;
    service.add("Quiet", &["cy"], None).await;
    assert_eq!(service.members("Quiet").await, ["ana", "cy"]);

    let south = SegmentDefinition { location_id: "south".into(), ..Default::default() };
    service.try_edit("Quiet", &["location_id"], south, Wait::Segments).await.unwrap();
    service.upsert(json!({"ana": {"location_id": "south"}})).await;
    service.settle().await;

    let rows = "SELECT contact_id, location_id FROM segment_members FINAL WHERE is_member ORDER BY contact_id";
    assert_eq!(service.sql(rows).await, "ana\tsouth\nben\tsouth\ncy\tsouth");
}

#[tokio::test]
async fn an_import_replaces_only_imported_members_and_only_when_complete() {
    let service = with_plans().await;
    service.upsert(json!({"dee": {}, "eve": {}})).await;
    service.create("S", r#"plan = "pro""#).await;
    service.import("S", &["ana", "cy"], Mode::Append).await;
    assert_eq!(service.import("S", &["dee", "nobody"], Mode::Append).await.not_found_count, 1);

    let broken_off = ImportMembersRequest {
        workspace: service.workspace(),
        segment: "S".into(),
        mode: Mode::Replace.into(),
        ..Default::default()
    };
    let refusal = service
        .client
        .memberships()
        .import_members(futures::stream::iter([broken_off]))
        .await
        .unwrap_err();
    assert_eq!(refusal.message(), "complete: was never set, so the import changed nothing");
    let replaced = service.import("S", &["dee", "eve"], Mode::Replace).await;

    assert_eq!((replaced.imported_count, replaced.entered_count, replaced.left_count), (2, 1, 1));
    assert_eq!(service.history("S").await, ["+ana", "+ben", "+cy", "+dee", "-cy", "+eve"]);
}

#[tokio::test]
async fn reach_is_unknown_until_some_contact_has_the_field() {
    let service = Service::start().await;
    service.upsert(json!({"ana": {"plan": "pro", "email": "ana@example.com"}, "ben": {"plan": "pro"}, "cy": {"phone": "555"}})).await;
    service.create("Pro", r#"plan = "pro""#).await;

    let request = GetSegmentRequest {
        workspace: service.workspace(),
        segment: "Pro".into(),
        include_reach: true,
        ..Default::default()
    };
    let reach = service.client.segments().get_segment(request).await.unwrap().into_inner().reach;

    let reach: Vec<_> = reach.iter().map(|reach| (&*reach.channel, reach.member_count)).collect();
    assert_eq!(reach, [("email", Some(1)), ("sms", Some(0)), ("whatsapp", None)]);
}

#[tokio::test]
async fn sizes_are_kept_over_time() {
    let service = with_plans().await;
    service.create("Pro", r#"plan = "pro""#).await;
    service.advance("2h").await;
    service.upsert(json!({"cy": {"plan": "pro"}})).await;
    service.advance("1h").await;
    service.delete_contacts(&["ana", "ben"]).await;

    let request = GetSizeHistoryRequest {
        workspace: service.workspace(),
        segment: "Pro".into(),
        step: Some(duration("1h")),
        ..Default::default()
    };
    let points =
        service.client.segments().get_size_history(request).await.unwrap().into_inner().points;

    assert_eq!(points.iter().map(|point| point.member_count).collect::<Vec<_>>(), [2, 2, 3, 1]);
}
