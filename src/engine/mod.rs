//! The running service, without its wire format: one [`Tenant`] for each open workspace.
//!
//! ```text
//!  writes ─► writer ─► log (MongoDB) ─┬─► index ──► checks, counts
//!              ▲                      ├─► watch ──► delta streams
//!              │                      └─► flusher ─► ClickHouse ─► lists, history, analysts
//!              └──── evaluator ◄── clock               │
//!                        ▲───────── compiled SQL ──────┘
//! ```
//!
//! Only the writer changes anything. Everything else either follows its commits or asks it for one.

mod clock;
mod contacts;
mod describe;
mod error;
mod evaluator;
mod flusher;
mod followers;
mod history;
mod index;
mod janitor;
mod members;
mod metrics;
mod overrides;
mod preview;
mod registry;
mod runs;
mod segments;
mod settings;
mod settle;
mod tenant;
mod time_source;
mod verify;
mod watch;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

pub use self::contacts::Projection;
pub use self::describe::{Described, Overlap, Reach, SegmentFilter, SegmentName};
pub use self::error::{Error, Result};
pub use self::followers::ConsumerStatus;
pub use self::history::{PastMembership, SizeHistory};
pub use self::index::Tier;
pub use self::members::{
    Checks, ContactSegments, Export, Holding, MemberPage, Pinned, ReadOptions,
};
pub use self::metrics::Metrics;
pub use self::overrides::{ImportMode, MemberImport, Override};
pub use self::preview::{Estimate, Explanation, Preview, UnsavedRule, Validated};
pub use self::registry::Engine;
pub use self::runs::RunStatus;
pub use self::segments::SegmentEdit;
pub use self::settle::{Outstanding, Wait};
pub use self::tenant::Tenant;
pub use self::time_source::TimeSource;
pub use self::verify::{Mismatch, Verification};
pub use self::watch::{Batch, Notice, Start, WatchRequest, Watcher};
pub use self::writer::{Outcome, Records, RequestKey, Written};
use crate::store::Stores;
pub use crate::store::clickhouse::{Budget, MemberOrder};

#[derive(Clone, Debug)]
pub struct Config {
    /// What one query of a rule may cost.
    pub rule_budget: Budget,
    /// Rebuilds that run at once, over all workspaces.
    pub rebuild_slots: usize,
    /// How often each live segment is rebuilt, to check that it has not drifted.
    pub audit_interval: Option<Duration>,
    /// How often deleted contacts are erased and old history is dropped.
    pub upkeep_interval: Duration,
    /// How long a dead replica keeps others from taking over its workspaces.
    pub lease_term: Duration,
    /// A segment gets a new checkpoint once at least this many of its rows are newer than the last.
    pub checkpoint_rows: u64,
    /// The memory for each workspace's recent deltas. Watchers further behind read ClickHouse.
    pub feed_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            rule_budget: Budget { time: Duration::from_secs(120), memory_bytes: 4 << 30 },
            rebuild_slots: 4,
            audit_interval: Some(Duration::from_secs(24 * 3600)),
            upkeep_interval: Duration::from_secs(3600),
            lease_term: Duration::from_secs(5),
            checkpoint_rows: 50_000,
            feed_bytes: 16 << 20,
        }
    }
}

/// What all workspaces share.
struct Services {
    stores: Stores,
    config: Config,
    time: TimeSource,
    metrics: Arc<Metrics>,
    /// Served first come, first served, and no workspace queues for more than two.
    rebuild_slots: Semaphore,
    /// This process, as leases name it.
    replica: String,
}
