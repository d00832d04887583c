//! A watcher that keeps hanging up, at any delta, and folds what it hears.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::prelude::*;
use segmentd::client::{Client, is_transient};
use segmentd::proto::watch_request::Start;
use segmentd::proto::{WatchRequest, delta};
use tokio_util::task::AbortOnDropHandle;

use crate::harness::eventually;

#[derive(Default)]
struct Heard {
    /// Segment id and contact id.
    members: BTreeSet<(String, String)>,
    revision: u64,
}

pub struct Consumer {
    heard: Arc<Mutex<Heard>>,
    task: AbortOnDropHandle<()>,
}

impl Consumer {
    /// Starts from a snapshot of all segments.
    pub fn start(url: &str, seed: u64) -> Self {
        let heard = Arc::<Mutex<Heard>>::default();
        let task = tokio::spawn(consume(
            Client::new(url, "default").unwrap(),
            StdRng::seed_from_u64(seed),
            heard.clone(),
        ));
        Self { heard, task: AbortOnDropHandle::new(task) }
    }

    /// The segment's members, once the consumer has heard everything up to `revision`.
    pub async fn members(&self, segment_id: &str, revision: u64) -> Vec<String> {
        eventually(async || {
            assert!(!self.task.is_finished(), "the consumer has failed");
            let heard = self.heard.lock();
            let members = heard.members.iter().filter(|(segment, _)| segment == segment_id);
            (heard.revision >= revision)
                .then(|| members.map(|(_, contact)| contact.clone()).collect())
        })
        .await
    }
}

async fn consume(client: Client, mut random: StdRng, heard: Arc<Mutex<Heard>>) {
    let mut start = Start::Snapshot(true);
    loop {
        let request = WatchRequest {
            workspace: client.workspace(),
            start: Some(start.clone()),
            token_per_delta: true,
            ..Default::default()
        };
        let listen = async {
            let mut stream = client.memberships().watch(request).await?.into_inner();
            while let Some(message) = stream.message().await? {
                let mut heard = heard.lock();
                for delta in message.deltas {
                    let (is_enter, member) = (
                        delta.change() == delta::Change::Enter,
                        (delta.segment_id, delta.contact_id),
                    );
                    let is_news = if is_enter {
                        heard.members.insert(member.clone())
                    } else {
                        heard.members.remove(&member)
                    };
                    assert!(
                        is_news,
                        "a gap or a repeat for {member:?} at revision {}",
                        delta.revision
                    );
                    start = Start::ResumeToken(delta.resume_token);
                    if random.random_bool(0.1) {
                        return Ok(());
                    }
                }
                (start, heard.revision) =
                    (Start::ResumeToken(message.resume_token), message.revision);
            }
            panic!("a stream of all segments has no end");
        };
        if let Err(status) = listen.await {
            assert!(is_transient(&status), "{status:?}");
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }
}
