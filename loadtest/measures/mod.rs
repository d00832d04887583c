//! The measures of the standard run. `docs/load-testing.md` gives each one's method.

mod checks;
mod deltas;
pub mod import;
pub mod probe;
mod questions;
mod reads;
mod rebuilds;
mod streams;
pub mod sustained;

use std::sync::Arc;

use anyhow::Result;
use clap::ValueEnum;

use self::deltas::Cause;
pub use self::deltas::TOO_LATE;
use self::sustained::Load;
use crate::baselines::Baseline;
use crate::baselines::clickhouse::ClickHouse;
use crate::baselines::postgres::Postgres;
use crate::options::Standard;
use crate::report::Report;
use crate::rig::Rig;
use crate::workload::mix;

/// In the order in which they are taken: those that only read come before those that write.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Measure {
    /// `segmentd import contacts`, beside ClickHouse's insert
    ImportContacts,
    /// `segmentd import events`, likewise
    ImportEvents,
    /// Check's throughput beside its baselines, and its latency at half of that
    Check,
    /// BatchCheck, beside SMISMEMBER
    BatchCheck,
    /// Building one segment, beside ClickHouse's count and PostgreSQL's rebuild
    Rebuild,
    /// Rebuilding the 60 attribute segments, beside one
    RebuildMany,
    /// ListMembers
    Page,
    /// ListContactSegments
    ContactSegments,
    /// Preview
    Preview,
    /// A snapshot and a replay to one watcher
    Watch,
    /// From a write to its delta, for a rule on attributes: at first, and with the contacts cached
    DeltaAttribute,
    /// From an event to its delta
    DeltaEvent,
    /// delta-attribute, while rebuilds run
    DeltaAttributeRebuilding,
    /// delta-event, while rebuilds run
    DeltaEventRebuilding,
    /// From a window's edge to its delta
    WindowEdge,
    /// From an expiry to its delta
    Expiry,
    /// The calls of `generate`
    Mixed,
    /// Batches of partial updates, with the workload's skew
    Updates,
    /// The same, spread evenly over the contacts
    UpdatesUniform,
    /// Batches of events
    Events,
    /// From `kill -9` to the first answer, and then a replay out of ClickHouse
    Restart,
}

impl Measure {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn is_import(self) -> bool {
        matches!(self, Self::ImportContacts | Self::ImportEvents)
    }

    pub async fn take(self, bench: &mut Bench<'_>) -> Result<()> {
        let name = &self.name();
        match self {
            Self::ImportContacts | Self::ImportEvents => {
                import::measure(bench, &[self], false).await
            }
            Self::Check => checks::single(bench).await,
            Self::BatchCheck => checks::batched(bench).await,
            Self::Rebuild => rebuilds::one(bench).await,
            Self::RebuildMany => rebuilds::many(bench).await,
            Self::Page => reads::pages(bench, name).await,
            Self::ContactSegments => reads::contact_segments(bench, name).await,
            Self::Preview => reads::previews(bench, name).await,
            Self::Watch => streams::watch(bench).await,
            Self::DeltaAttribute => {
                deltas::until_cached(bench).await?;
                deltas::alone(bench, name, Cause::Attribute).await
            }
            Self::DeltaEvent => deltas::alone(bench, name, Cause::Event).await,
            Self::DeltaAttributeRebuilding => {
                deltas::rebuilding(bench, name, Cause::Attribute).await
            }
            Self::DeltaEventRebuilding => deltas::rebuilding(bench, name, Cause::Event).await,
            Self::WindowEdge => deltas::alone(bench, name, Cause::WindowEdge).await,
            Self::Expiry => deltas::alone(bench, name, Cause::Expiry).await,
            Self::Mixed => mixed(bench, name).await,
            Self::Updates => sustained::measure(bench, name, Load::SkewedUpdates).await,
            Self::UpdatesUniform => sustained::measure(bench, name, Load::UniformUpdates).await,
            Self::Events => sustained::measure(bench, name, Load::Events).await,
            Self::Restart => streams::restart(bench).await,
        }
    }
}

/// What a measure works with.
pub struct Bench<'a> {
    pub options: &'a Standard,
    pub rig: Rig,
    pub report: &'a mut Report,
}

impl Bench<'_> {
    /// `None` if that baseline is left out.
    fn clickhouse(&self) -> Result<Option<ClickHouse>> {
        let is_wanted = self.options.compares_with(Baseline::ClickHouse);
        is_wanted.then(|| ClickHouse::new(&self.rig.stores.urls().clickhouse)).transpose()
    }

    /// Starts it on first use. `None` if it is left out or not installed.
    async fn postgres(&mut self) -> Result<Option<Arc<Postgres>>> {
        if self.rig.postgres.is_some() || !self.options.compares_with(Baseline::Postgres) {
            return Ok(self.rig.postgres.clone());
        }
        let Some(programs) = Postgres::find() else {
            self.report.note("PostgreSQL is not measured: its server is not installed.".into());
            return Ok(None);
        };
        let postgres = Arc::new(Postgres::start(&programs).await?);
        self.report.note(format!("The baseline is PostgreSQL {}.", postgres.version().await?));
        postgres.load_members(&questions::members(&self.rig.api).await?).await?;
        self.rig.postgres = Some(postgres.clone());
        Ok(Some(postgres))
    }

    /// Differs from run to run on kept stores, which would otherwise be sent the values they have.
    async fn fresh_seed(&self) -> Result<u64> {
        let written = self.rig.knowledge.as_ref().ok().map(|ledger| ledger.runs);
        let runs = match written {
            Some(runs) => runs,
            None => self.rig.api.workspace().await?.revision,
        };
        Ok(self.rig.dataset.seed.wrapping_add(runs << 32))
    }
}

async fn mixed(bench: &mut Bench<'_>, name: &str) -> Result<()> {
    let options = bench.options;
    let seed = bench.fresh_seed().await?;
    let workload = segmentd::traffic::Workload { seed, ..options.size.workload() };
    let per_second = f64::from(mix::CALLS_PER_SECOND) * options.pace;
    let calls = mix::calls(workload, per_second, options.span(1.0)).collect();

    let meter = bench.rig.meter(name);
    let run = bench.rig.write(calls).await?;
    let mut measurement = meter.finish().with("offered_per_second", per_second);
    run.describe(&mut measurement)?;
    bench.report.add(measurement);
    Ok(())
}
