//! The time from a cause to its delta at a watcher.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use prost_types::Struct;
use segmentd::client::Client;
use segmentd::proto::*;
use tokio::task::JoinSet;

use crate::stack::Stack;
use crate::{create, data};

const SAMPLES: u32 = 500;
/// Writes go out at this pace however slow the answers are, so that a stall shows in full.
const PACE: Duration = Duration::from_millis(20);
/// How long after its write a window closes or a pin ends.
const LIFE: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
enum Cause {
    Attribute,
    Event,
    WindowEdge,
    Expiry,
}

pub async fn measure(stack: &Stack, contacts: u32) -> Result<()> {
    for (cause, rule, change) in [
        (Cause::Attribute, r#"plan = "probe""#, delta::Change::Enter),
        (Cause::Event, "count(purchase within 30d where probe = true) >= 1", delta::Change::Enter),
        (Cause::WindowEdge, "did(ping within 1h)", delta::Change::Leave),
        (Cause::Expiry, "", delta::Change::Leave),
    ] {
        let (client, segment) = (&stack.client, format!("{cause:?}"));
        create(stack, &segment, rule, Wait::Clickhouse).await?;
        let mut watch =
            client.watch(WatchRequest { segments: vec![segment], ..Default::default() }).await?;

        let (mut writes, mut causes, start) =
            (JoinSet::new(), HashMap::new(), SystemTime::now() + PACE);
        for sample in 0..SAMPLES {
            let (contact, sent) =
                (data::contact_id(sample * (contacts / SAMPLES)), start + PACE * sample);
            let due = if change == delta::Change::Enter { sent } else { sent + LIFE };
            causes.insert(contact.clone(), due);
            let client = client.clone();
            writes.spawn(async move {
                tokio::time::sleep(sent.duration_since(SystemTime::now()).unwrap_or_default())
                    .await;
                write(&client, cause, contact, due).await
            });
        }

        let mut delays = Vec::new();
        let listen = async {
            while !causes.is_empty() {
                let deltas = watch.next().await?.context("the stream ended")?.deltas;
                let dues = deltas
                    .iter()
                    .filter(|delta| delta.change() == change)
                    .filter_map(|delta| causes.remove(&delta.contact_id));
                delays.extend(dues.map(|due| due.elapsed().unwrap_or_default()));
            }
            anyhow::Ok(())
        };
        tokio::time::timeout(PATIENCE, listen).await.context("some deltas never came")??;
        writes.join_all().await.into_iter().collect::<Result<()>>()?;
        delays.sort();
        let at = |percent: usize| delays[(delays.len() * percent).div_ceil(100) - 1].as_millis();
        println!(
            "{cause:?} to delta: median {} ms, p99 {} ms, most {} ms",
            at(50),
            at(99),
            at(100)
        );
    }
    Ok(())
}

/// Makes a write whose delta becomes due at `due`.
async fn write(client: &Client, cause: Cause, contact_id: String, due: SystemTime) -> Result<()> {
    let workspace = client.workspace();
    let one = |name: &str, value: prost_types::Value| {
        Some(Struct { fields: [(name.to_owned(), value)].into() })
    };
    let event = match cause {
        Cause::Attribute => {
            let contacts = vec![ContactUpdate {
                id: contact_id,
                fields: one("plan", "probe".into()),
                as_of: None,
            }];
            client
                .contacts()
                .upsert_contacts(UpsertContactsRequest {
                    workspace,
                    contacts,
                    ..Default::default()
                })
                .await?;
            return Ok(());
        }
        Cause::Expiry => {
            let expiration = Some(add_members_request::Expiration::ExpireTime(due.into()));
            let (segment, contact_ids) = (format!("{cause:?}"), vec![contact_id]);
            client
                .memberships()
                .add_members(AddMembersRequest {
                    workspace,
                    segment,
                    contact_ids,
                    expiration,
                    ..Default::default()
                })
                .await?;
            return Ok(());
        }
        Cause::Event => Event {
            contact_id,
            name: "purchase".into(),
            properties: one("probe", true.into()),
            ..Default::default()
        },
        Cause::WindowEdge => Event {
            contact_id,
            name: "ping".into(),
            time: Some((due - Duration::from_secs(3600)).into()),
            ..Default::default()
        },
    };
    client
        .contacts()
        .track_events(TrackEventsRequest { workspace, events: vec![event], ..Default::default() })
        .await?;
    Ok(())
}
