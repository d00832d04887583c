//! Continuous writes and a watcher, over any of several replicas, and what has to be true of them.
//!
//! Every write is sent again, with its request id, until some replica acknowledges it. So exactly
//! the acknowledged writes have happened, once each, and the deltas are known in advance.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use segmentd::client::{Client, is_transient};
use segmentd::proto::watch_request::Start;
use segmentd::proto::*;
use serde_json::json;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use crate::harness::*;

const WRITERS: usize = 3;
/// A frozen replica never answers.
const ATTEMPT: Duration = Duration::from_secs(4);

pub struct Traffic {
    shared: Arc<Shared>,
    writers: Vec<AbortOnDropHandle<()>>,
    watcher: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Shared {
    replicas: Mutex<Vec<Client>>,
    /// For each contact, how often `lit` has been flipped. An event follows each flip.
    flips: Mutex<BTreeMap<String, u64>>,
    watched: Mutex<Vec<Delta>>,
    stopping: CancellationToken,
}

impl Traffic {
    /// Makes the segments through `service`, then calls the replicas at `urls` in turn.
    pub async fn start(service: &Service, urls: &[&str]) -> Self {
        service.upsert(json!({"steady": {"lit": false}})).await;
        service.create("On", "lit = true").await;
        service.create("Busy", r#"count(flip) >= 2 and in segment "On""#).await;
        service.create("Steady", "id = 'steady'").await;
        let request = WatchRequest { segments: texts(&["On", "Busy"]), ..Default::default() };
        let first =
            service.client.watch(request.clone()).await.unwrap().next().await.unwrap().unwrap();

        let shared = Arc::new(Shared::default());
        shared.aim_at(urls);
        let spawn = |task| AbortOnDropHandle::new(tokio::spawn(task));
        let writers = (0..WRITERS).map(|writer| spawn(shared.clone().write(writer))).collect();
        let watcher =
            AbortOnDropHandle::new(tokio::spawn(shared.clone().watch(request, first.resume_token)));
        let traffic = Self { shared, writers, watcher };
        traffic.flows().await;
        traffic
    }

    pub fn aim_at(&self, urls: &[&str]) {
        self.shared.aim_at(urls);
    }

    /// Waits for more writes to be acknowledged, and more deltas to arrive.
    pub async fn flows(&self) {
        let progress =
            || (self.shared.flips.lock().values().sum::<u64>(), self.shared.watched.lock().len());
        let before = progress();
        eventually(async || {
            assert!(
                !self.watcher.is_finished()
                    && !self.writers.iter().any(|writer| writer.is_finished())
            );
            let now = progress();
            (now.0 >= before.0 + 20 && now.1 >= before.1 + 20).then_some(())
        })
        .await;
    }

    /// Stops, and checks through `service` that nothing was lost, repeated or left unfinished.
    pub async fn finish(self, service: &Service) {
        self.shared.stopping.cancel();
        for writer in self.writers {
            writer.await.unwrap();
        }
        let (workspace, wait) = (service.workspace(), Wait::Clickhouse.into());
        eventually(async || {
            let request =
                AwaitRevisionRequest { workspace: workspace.clone(), wait, ..Default::default() };
            let settled =
                service.client.workspaces().await_revision(request).await.ok()?.into_inner();
            (settled.outstanding == Some(Outstanding::default())).then_some(())
        })
        .await;
        let verify = async || {
            service
                .client
                .workspaces()
                .verify(VerifyRequest { workspace: workspace.clone(), ..Default::default() })
                .await
                .ok()
        };
        assert_eq!(eventually(verify).await.into_inner().mismatches, []);

        let mut history = service.deltas("").await;
        history.retain(|delta| delta.contact_id != "steady");
        eventually(async || (self.shared.watched.lock().len() >= history.len()).then_some(()))
            .await;
        assert_eq!(*self.shared.watched.lock(), history);

        let flips = self.shared.flips.lock().clone();
        let on = service.deltas("On").await;
        for (id, count) in &flips {
            let changes: String = on
                .iter()
                .filter(|delta| delta.contact_id == *id)
                .map(|delta| short(delta).remove(0))
                .collect();
            assert_eq!(
                changes,
                "+-".chars().cycle().take(*count as usize).collect::<String>(),
                "{id}"
            );
        }
        let busy = flips.iter().filter(|(_, count)| **count >= 2 && *count % 2 == 1);
        assert_eq!(
            service.members("Busy").await,
            busy.map(|(id, _)| id.clone()).collect::<Vec<_>>()
        );
        let events =
            service.sql("SELECT contact_id, count() FROM events FINAL GROUP BY 1 ORDER BY 1").await;
        assert_eq!(
            events,
            flips.iter().map(|(id, count)| format!("{id}\t{count}")).collect::<Vec<_>>().join("\n")
        );
    }
}

impl Shared {
    fn replica(&self, turn: usize) -> Client {
        let replicas = self.replicas.lock();
        replicas[turn % replicas.len()].clone()
    }

    fn aim_at(&self, urls: &[&str]) {
        *self.replicas.lock() =
            urls.iter().map(|url| Client::new(url, "default").unwrap()).collect();
    }

    /// Tries one replica after another. Any error but one that invites a retry fails the test.
    async fn insist<T, F: Future<Output = Result<T, Status>>>(
        &self,
        turn: &mut usize,
        call: impl Fn(Client) -> F,
    ) {
        loop {
            match tokio::time::timeout(ATTEMPT, call(self.replica(*turn))).await {
                Ok(Ok(_)) => return,
                Ok(Err(status)) => assert!(is_transient(&status), "{status:?}"),
                Err(_) => {}
            }
            *turn += 1;
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn write(self: Arc<Self>, writer: usize) {
        let mut turn = writer;
        for step in (0..100_000).take_while(|_| !self.stopping.is_cancelled()) {
            let (id, flips) = (format!("w{writer}-{}", step % 5), step / 5 + 1);
            let upsert = UpsertContactsRequest {
                workspace: "default".into(),
                contacts: updates(json!({&id: {"lit": flips % 2 == 1}})),
                request_id: format!("{id} flip {flips}"),
                ..Default::default()
            };
            self.insist(&mut turn, |client| {
                let upsert = upsert.clone();
                async move { client.contacts().upsert_contacts(upsert).await }
            })
            .await;
            let track = TrackEventsRequest {
                workspace: "default".into(),
                events: vec![Event {
                    contact_id: id.clone(),
                    name: "flip".into(),
                    ..Default::default()
                }],
                request_id: format!("{id} event {flips}"),
                ..Default::default()
            };
            self.insist(&mut turn, |client| {
                let track = track.clone();
                async move { client.contacts().track_events(track).await }
            })
            .await;
            self.flips.lock().insert(id, flips);
            // Leaves the machine to the other tests too.
            tokio::time::sleep(Duration::from_millis(30)).await;
        }
    }

    /// Moves on to the next replica whenever its stream breaks or falls silent.
    async fn watch(self: Arc<Self>, request: WatchRequest, mut token: String) {
        for turn in 0.. {
            let start = Some(Start::ResumeToken(token.clone()));
            let request = WatchRequest { workspace: "default".into(), start, ..request.clone() };
            let mut api = self.replica(turn).memberships();
            let mut opened = tokio::time::timeout(ATTEMPT, api.watch(request)).await;
            while let Ok(Ok(stream)) = &mut opened {
                match tokio::time::timeout(2 * ATTEMPT, stream.get_mut().message()).await {
                    Ok(Ok(Some(message))) => {
                        self.watched.lock().extend(message.deltas);
                        token = message.resume_token;
                    }
                    Ok(Err(status)) => opened = Ok(Err(status)),
                    _ => break,
                }
            }
            if let Ok(Err(status)) = opened {
                assert!(is_transient(&status), "{status:?}");
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
