//! Keeping ClickHouse's contacts and events at a revision for a short while. That is the only way
//! to have several queries read the same state.

use std::time::Duration;

use tokio::time::Instant;

use crate::engine::Tenant;
use crate::model::Revision;
use crate::store::clickhouse::Lane;

/// The longest that an evaluation can keep a reader waiting for the flusher.
const FIRM_LIMIT: Duration = Duration::from_secs(1);
/// The longest that it can keep analysts from seeing new writes.
const LIMIT: Duration = Duration::from_secs(5);

pub struct Hold<'a> {
    tenant: &'a Tenant,
    terms: Terms,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Terms {
    pub revision: Revision,
    since: Instant,
    is_firm: bool,
}

impl<'a> Hold<'a> {
    /// The caller holds the index, which is at `revision`. A hold gives way to whoever needs the
    /// flusher: at once, or if it `is_firm`, after a second.
    pub fn new(tenant: &'a Tenant, revision: Revision, is_firm: bool) -> Self {
        let terms = Terms { revision, since: Instant::now(), is_firm };
        tenant.backlog.lock().holds.push(terms);
        Self { tenant, terms }
    }
}

impl Terms {
    /// Up to `wanted`, someone is waiting for the flusher.
    pub fn binds(&self, wanted: Revision) -> bool {
        let age = self.since.elapsed();
        (self.is_firm && age < FIRM_LIMIT) || (wanted <= self.revision && age < LIMIT)
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        let mut backlog = self.tenant.backlog.lock();
        if let Some(at) = backlog.holds.iter().position(|terms| *terms == self.terms) {
            backlog.holds.swap_remove(at);
        }
        if backlog.lane(Lane::Contacts).is_urgent() {
            self.tenant.notify();
        }
    }
}
