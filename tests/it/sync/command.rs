//! The command itself: what it prints, and how it ends.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value as Json;
use tokio::process::Command;

use super::rig::*;
use super::stand_ins::Platform::{Google, Meta, Webhook};
use super::stand_ins::{Fault, Reply};
use crate::harness::*;

pub fn sync_command(rig: &Rig, flags: &[&str]) -> Command {
    let mut command = rig.service.command(&["sync", "--config"]);
    command.arg(rig.config_path()).args(flags);
    command
}

#[tokio::test]
async fn a_dry_run_says_what_would_be_sent_and_changes_nothing() {
    let rig = Rig::in_real_time(0).await;
    let destination = rig.destination("ads", Meta, AUDIENCE, "requests_per_hour = 3600000");
    rig.configure(&destination.replace(r#""test-token""#, r#"{ env = "META_TOKEN" }"#));
    rig.create("Pro", r#"plan = "pro""#, &["ads"]).await;
    rig.join(&["ana", "bo"]).await;
    let sync = async |flags| {
        let output = run(sync_command(&rig, flags).env("META_TOKEN", "test-token"), b"").await;
        assert_eq!(output.code, Some(0), "{}", output.stderr);
        output.stdout
    };

    assert_eq!(
        sync(&["--dry-run"]).await,
        "ads: Pro\n  \
         members      2 eligible, 0 without consent, 0 without a usable identifier\n  \
         identifiers  would add 2, would remove 0; 0 unusable, 0 rejected\n"
    );
    assert!(rig.world().uploads.is_empty());
    assert_eq!((rig.report("Pro", "ads").await, rig.consumers().await), (None, vec![]));
    assert!(sync(&["--once"]).await.contains("2 added, 0 removed"));

    rig.leave("ana").await;
    assert!(sync(&["--dry-run"]).await.contains("would add 0, would remove 1"));
    let summary: Json = serde_json::from_str(&sync(&["--once", "--json"]).await).unwrap();
    assert_eq!((&summary["removed"], &summary["error"]), (&1.into(), &Json::Null));

    let without_token = run(&mut sync_command(&rig, &["--dry-run"]), b"").await;
    assert_eq!(without_token.code, Some(1));
    assert!(without_token.stdout.contains("the environment variable of access_token is not set"));
}

#[tokio::test]
async fn a_refusal_fails_a_single_run_but_no_other_destination() {
    let rig = Rig::in_real_time(0).await;
    let (ads, crm) =
        (rig.destination("ads", Meta, AUDIENCE, ""), rig.destination("crm", Webhook, AUDIENCE, ""));
    rig.configure(&(ads + &crm));
    rig.create("Pro", r#"plan = "pro""#, &["ads", "crm", "typo"]).await;
    rig.join(&["ana"]).await;
    rig.world().script(Meta, [Fault::Answer(Reply::meta_error(190, None))]);

    let output = run(&mut sync_command(&rig, &["--once"]), b"").await;

    assert_eq!(output.code, Some(1));
    assert!(output.stdout.contains("Meta error 190"), "{output:?}");
    assert!(output.stderr.contains("1 of 2 destinations failed"), "{output:?}");
    assert!(output.stderr.contains(r#"not in the configuration destination="typo""#), "{output:?}");
    assert_eq!(rig.audience(Webhook), ["ana".into()].into());
}

#[tokio::test]
async fn a_destination_that_hangs_delays_neither_another_nor_the_stop() {
    let rig = Rig::in_real_time(0).await;
    let (ads, crm) = (
        rig.destination("ads", Google, AUDIENCE, ""),
        rig.destination("crm", Webhook, AUDIENCE, ""),
    );
    rig.configure(&format!("poll_interval = '20ms'\n{ads}{crm}"));
    rig.create("Pro", r#"plan = "pro""#, &["ads"]).await;
    rig.join(&["ana"]).await;
    rig.world().hang_in = Some(0);
    let mut job = sync_command(&rig, &["--log-level", "error"]).spawn().unwrap();
    eventually(async || rig.world().is_hanging.then_some(())).await;

    rig.mark("Pro", &["ads", "crm"]).await;
    eventually(async || rig.report("Pro", "crm").await.filter(|it| it.uploaded_count == 1)).await;
    assert_eq!(rig.report("Pro", "ads").await.map_or(0, |it| it.uploaded_count), 0);

    kill_process(Pid::from_raw(job.id().unwrap().cast_signed()).unwrap(), Signal::TERM).unwrap();
    assert_eq!(job.wait().await.unwrap().code(), Some(0));
}
