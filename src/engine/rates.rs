//! How often a workspace may ask for the things that scan all its contacts.

use std::time::Duration;

use super::{Error, Result, Tenant};
use crate::model::SegmentId;

const WINDOW: Duration = Duration::from_secs(60);

/// In any one minute, over all replicas. 0 is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rates {
    pub previews: u32,
    pub estimates: u32,
    /// For each segment.
    pub fresh_reads: u32,
    pub rebuilds: u32,
}

pub(super) enum Costly {
    Preview,
    Estimate,
    FreshRead(SegmentId),
    Rebuild,
}

impl Tenant {
    pub(super) async fn spend(&self, costly: Costly) -> Result<()> {
        let (rates, id) = (self.services.config.rates, self.id);
        let (allowed, what, subject) = match costly {
            Costly::Preview => (rates.previews, "previews", format!("{id}:preview")),
            Costly::Estimate => (rates.estimates, "estimates", format!("{id}:estimate")),
            Costly::Rebuild => (rates.rebuilds, "requests to rebuild", format!("{id}:rebuild")),
            Costly::FreshRead(segment) => {
                (rates.fresh_reads, "fresh reads of a segment", format!("{id}:fresh:{segment}"))
            }
        };
        if allowed == 0 {
            return Ok(());
        }
        let turn = self.services.stores.redis.spend(&subject, allowed, WINDOW, self.now()).await?;
        turn.map_err(|retry_after| Error::RateLimited { what, allowed, retry_after })
    }
}
