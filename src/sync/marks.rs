//! Which segments are marked with which destinations.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::sync::Mutex;
use tonic::Status;

use super::error::in_time;
use crate::client::Client;
use crate::model::Time;
use crate::proto::{ListSegmentsRequest, SegmentStatus};

const PAGE_SIZE: u32 = 500;

/// A segment that names a destination.
#[derive(Clone)]
pub struct Mark {
    pub segment_id: String,
    pub segment_name: String,
    /// A draft, or a segment that is still pending, has no members to read.
    pub is_built: bool,
}

type Listing = BTreeMap<String, Vec<Mark>>;

/// One listing of the segments serves all the workers for a while.
pub struct Marks {
    client: Client,
    configured: BTreeSet<String>,
    lifetime: Duration,
    latest: Mutex<Option<(Time, Listing)>>,
}

impl Marks {
    pub fn new(client: Client, configured: BTreeSet<String>, lifetime: Duration) -> Self {
        Self { client, configured, lifetime, latest: Mutex::default() }
    }

    pub async fn of(&self, destination: &str, now: Time) -> Result<Vec<Mark>, Status> {
        let mut latest = self.latest.lock().await;
        let listing = match &mut *latest {
            Some((listed_at, listing)) if now < *listed_at + self.lifetime => listing,
            stale => {
                let listing = self.list().await?;
                for name in listing.keys().filter(|name| !self.configured.contains(*name)) {
                    // Not reported to the service: another job may be serving it.
                    if stale.as_ref().is_none_or(|(_, before)| !before.contains_key(name)) {
                        tracing::warn!(destination = name, "marked, but not in the configuration");
                    }
                }
                &stale.insert((now, listing)).1
            }
        };
        Ok(listing.get(destination).cloned().unwrap_or_default())
    }

    async fn list(&self) -> Result<Listing, Status> {
        // Pages go by name, so a segment renamed between two of them can be missed, and would be
        // taken for unmarked. Two listings running do not miss the same one.
        let (mut segments, pages) = self.list_once().await?;
        if pages > 1 {
            segments.extend(self.list_once().await?.0);
        }
        let mut listing = Listing::new();
        for (mark, destinations) in segments.into_values() {
            for destination in destinations {
                listing.entry(destination).or_default().push(mark.clone());
            }
        }
        Ok(listing)
    }

    /// The marked segments by id, and the number of pages read.
    async fn list_once(&self) -> Result<(BTreeMap<String, (Mark, Vec<String>)>, usize), Status> {
        let statuses = [SegmentStatus::Draft, SegmentStatus::Active, SegmentStatus::Archived];
        let mut request = ListSegmentsRequest {
            workspace: self.client.workspace(),
            statuses: statuses.map(Into::into).to_vec(),
            page_size: PAGE_SIZE,
            ..Default::default()
        };
        let (mut marked, mut pages) = (BTreeMap::new(), 0);
        loop {
            let page = in_time(self.client.segments().list_segments(request.clone())).await?;
            let page = page.into_inner();
            pages += 1;
            for segment in page.segments {
                let definition = segment.definition.unwrap_or_default();
                let mark = Mark {
                    segment_id: segment.id.clone(),
                    segment_name: definition.name,
                    is_built: segment.member_count.is_some(),
                };
                if !definition.destinations.is_empty() {
                    marked.insert(segment.id, (mark, definition.destinations));
                }
            }
            if page.next_page_token.is_empty() {
                return Ok((marked, pages));
            }
            request.page_token = page.next_page_token;
        }
    }
}
