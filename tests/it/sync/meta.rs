//! Meta's batches, rate limits and errors.

use serde_json::json;

use super::rig::*;
use super::stand_ins::Platform::Meta;
use super::stand_ins::{Fault, Reply};

#[tokio::test]
async fn a_large_segment_goes_in_full_batches_within_the_rate_limit() {
    let rig = Rig::start(Meta, "").await;
    let ids: Vec<_> = (0..10_050).map(|n| format!("c{n}")).collect();
    let ids: Vec<_> = ids.iter().map(String::as_str).collect();
    for some in ids.chunks(10_000) {
        rig.join(some).await;
    }

    rig.sync().await;

    let sizes: Vec<_> = rig.world().uploads.iter().map(|upload| upload.values.len()).collect();
    assert_eq!((sizes, rig.gaps()), (vec![10_000, 50], vec![span("18s")]));
    assert!(rig.audience(Meta) == emails(&ids));
}

#[tokio::test]
async fn the_usage_headers_are_obeyed() {
    let rig = Rig::start(Meta, "batch_size = 1").await;
    rig.join(&["ana", "bo", "cy"]).await;
    let blocked = json!({"1": [{"call_count": 100, "estimated_time_to_regain_access": 12}]});
    let blocked =
        Reply::meta_error(80003, None).with("x-business-use-case-usage", blocked.to_string());
    let nearly = json!({"acc_id_util_pct": 95.5, "reset_time_duration": 100}).to_string();
    let throttled = Fault::Answer(Reply::meta_error(17, None));
    rig.world().script(
        Meta,
        [Fault::Answer(blocked), throttled, Fault::Header("x-ad-account-usage", nearly)],
    );

    rig.sync().await;

    assert_eq!(rig.gaps(), ["12m", "5m", "100s", "18s"].map(span));
    assert_eq!(rig.audience(Meta), emails(&["ana", "bo", "cy"]));
}

#[tokio::test]
async fn a_refusal_is_shown_in_our_own_words_and_not_tried_again_at_once() {
    let rig = Rig::start(Meta, "").await;
    rig.join(&["ana"]).await;
    for (code, subcode, expected) in [
        (190, None, "Meta error 190: the access token is invalid or has expired"),
        (368, None, "Meta error 368: the account is blocked for a policy violation"),
        (
            100,
            Some(1_713_230),
            "Meta error 100/1713230: the audience is flagged, and cannot be edited",
        ),
        (294, None, "Meta error 294: the access token lacks permission"),
        (2635, None, "Meta error 2635: this api_version has been retired"),
    ] {
        rig.world().script(Meta, [Fault::Answer(Reply::meta_error(code, subcode))]);
        assert_eq!(rig.try_sync().await.error.unwrap(), expected);
        assert_eq!(rig.report("Pro", "ads").await.unwrap().error, expected);
    }
    assert_eq!(rig.world().uploads.len(), 5);
}

#[tokio::test]
async fn additions_go_on_when_the_audience_is_too_small_for_removals() {
    let rig = Rig::start(Meta, "").await;
    rig.join(&["ana"]).await;
    rig.sync().await;
    rig.leave("ana").await;
    rig.join(&["bo"]).await;

    rig.world().script(Meta, [Fault::Answer(Reply::meta_error(200, Some(1_870_047)))]);
    assert!(rig.try_sync().await.error.unwrap().contains("too small"));
    assert_eq!(rig.audience(Meta), emails(&["ana", "bo"]));
    assert_eq!(rig.sync().await, [removed(&email("ana"))]);
}

#[tokio::test]
async fn a_token_in_a_file_can_be_replaced_while_the_job_runs() {
    let rig = Rig::start(Meta, "").await;
    let destination = rig.destination("ads", Meta, AUDIENCE, "");
    rig.configure(&destination.replace(r#""test-token""#, r#"{ file = "token" }"#));
    rig.join(&["ana"]).await;
    let mut job = rig.job();
    let mut error = async || job.run_once().await.unwrap().remove(0).error;

    assert!(error().await.unwrap().contains("cannot read the file of access_token"));
    std::fs::write(rig.directory.path().join("token"), "expired\n").unwrap();
    assert!(error().await.unwrap().contains("Meta error 190"));
    std::fs::write(rig.directory.path().join("token"), "test-token\n").unwrap();
    assert_eq!(error().await, None);
}

#[tokio::test]
async fn turning_on_limited_data_use_uploads_everyone_again() {
    let rig = Rig::start(Meta, "").await;
    rig.join(&["ana"]).await;
    rig.sync().await;
    rig.configure(&rig.destination("ads", Meta, AUDIENCE, "meta.limited_data_use = true"));

    rig.sync().await;

    let rows = rig.world().uploads[0].body["payload"]["data"].clone();
    assert_eq!(rows, json!([[email("ana"), "", "", ["LDU"]]]));
    assert_eq!(rig.sync().await, NOTHING);
}
