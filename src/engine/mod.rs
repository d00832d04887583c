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
//! One replica runs all of this for a workspace; the others keep only an index and watchers.

mod cache;
mod clock;
mod consumers;
mod contacts;
mod describe;
mod error;
mod evaluator;
mod fields;
mod flusher;
mod history;
mod index;
mod janitor;
mod keys;
mod members;
mod metrics;
mod overlap;
mod overrides;
mod patrol;
mod preview;
mod rates;
mod registry;
mod role;
mod runs;
mod segments;
mod settings;
mod settle;
mod tasks;
mod tenant;
mod time_source;
mod tombstones;
mod verify;
mod watch;
mod workspaces;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub use self::consumers::ConsumerStatus;
pub use self::contacts::Projection;
pub use self::describe::{Described, SegmentFilter, SegmentName};
pub use self::error::{Error, Result};
pub use self::history::{PastMembership, SizeHistory};
pub use self::index::Tier;
pub use self::keys::{KEY_PREFIX, NewKey};
pub use self::members::{
    Checks, ContactSegments, Export, Holding, MemberPage, Pinned, ReadOptions,
};
pub use self::metrics::Metrics;
pub use self::overlap::{Overlap, Reach};
pub use self::overrides::{ImportMode, MemberImport, Override};
pub use self::preview::{Estimate, Explanation, Preview, UnsavedRule, Validated};
pub use self::rates::Rates;
pub use self::registry::{Destination, Engine, Need};
pub use self::role::Visit;
pub use self::runs::RunStatus;
pub use self::segments::SegmentEdit;
pub use self::settle::{Outstanding, Wait};
pub use self::tenant::Tenant;
pub use self::time_source::TimeSource;
pub use self::verify::{Mismatch, Verification};
pub use self::watch::{Batch, Notice, Start, WatchRequest, Watcher};
pub use self::writer::{Outcome, Records, RequestKey, Written};
pub use crate::store::StoreError;
use crate::store::Stores;
pub use crate::store::clickhouse::{Budget, MemberOrder};
pub use crate::store::redis::Replica;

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
    /// The memory for each workspace's contacts and events that ClickHouse does not have yet.
    pub backlog_bytes: usize,
    /// One evaluation's commit takes no further segments once it is this large. MongoDB refuses a
    /// transaction that crowds its cache.
    pub commit_bytes: usize,
    /// The room on disk for all workspaces' local copies of their contacts.
    pub cache_mib: usize,
    /// A workspace gets no such copy until its updates have waited this long for ClickHouse.
    pub cache_patience: Duration,
    /// How long flushed commits stay in the log, for followers that are behind.
    pub log_retention: Duration,
    /// A workspace that gets no call for this long is unloaded.
    pub idle_timeout: Option<Duration>,
    pub rates: Rates,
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
            backlog_bytes: 128 << 20,
            commit_bytes: 32 << 20,
            cache_mib: 8_192,
            cache_patience: Duration::from_millis(500),
            log_retention: Duration::from_secs(15),
            idle_timeout: None,
            rates: Rates::default(),
        }
    }
}

impl Config {
    /// How often a replica renews its leases and looks for news that no signal has brought.
    pub fn heartbeat(&self) -> Duration {
        self.lease_term / 4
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
    /// A permit for each MiB.
    cache_room: Arc<Semaphore>,
    /// This process, as leases name it.
    replica: Replica,
    roster: RwLock<patrol::Roster>,
    /// Cancelled once this replica has begun to shut down.
    leaving: CancellationToken,
}

impl Services {
    /// One with this replica's own URL is the process that it has replaced.
    fn is_other(&self, replica: &Replica) -> bool {
        replica.url() != self.replica.url()
    }
}
