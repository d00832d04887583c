//! Duplicating, archiving, restoring and deleting segments, and the references that prevent it.

use std::num::NonZeroU32;

use anyhow::{Result, bail};
use clap::Args;

use super::view;
use crate::cli::output::{printable, quoted};
use crate::cli::wait::{Waiting, warn_of};
use crate::cli::{Global, run};
use crate::client::Client;
use crate::proto::*;

/// Waits for the rebuild that a write has started, prints the segment, and fails if that did.
pub async fn report_built(
    global: &Global,
    client: &Client,
    waiting: Waiting,
    verb: &str,
    (segment, revision): (Option<Segment>, u64),
) -> Result<()> {
    let segment = segment.unwrap_or_default();
    if waiting.is_declined() {
        return report(global, verb, &segment);
    }
    let mut behind = waiting.outstanding(client, revision).await?;
    let problem = match &segment.run {
        Some(started) => run::problem(&run::get(client, &started.id).await?),
        None => None,
    };
    behind.retain(|other| problem.is_none() || other.id != segment.id);
    warn_of(&behind);
    report(global, verb, &super::get(client, &segment.id).await?)?;
    problem.map_or(Ok(()), |problem| bail!("{problem}"))
}

fn report(global: &Global, verb: &str, segment: &Segment) -> Result<()> {
    let definition = view::definition(segment);
    let is_behind =
        segment.readiness() == Readiness::Stale && definition.status() == SegmentStatus::Active;
    let text = format!(
        "{verb} the segment {} (version {}): {}{}",
        quoted(&definition.name),
        segment.version,
        view::size(segment),
        if is_behind { " until it is rebuilt" } else { "" },
    );
    global.print(&view::to_json(segment), &text)
}

#[derive(Args)]
pub struct Duplicate {
    /// The segment's name or id
    name: String,
    /// The copy's name [default: "Copy of" and the name]
    new_name: Option<String>,
    #[command(flatten)]
    waiting: Waiting,
}

impl Duplicate {
    pub async fn run(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = DuplicateSegmentRequest {
            workspace: client.workspace(),
            segment: self.name,
            name: self.new_name.unwrap_or_default(),
            ..Default::default()
        };
        let DuplicateSegmentResponse { segment, revision, .. } =
            client.segments().duplicate_segment(request).await?.into_inner();
        report_built(global, &client, self.waiting, "Created", (segment, revision)).await
    }
}

#[derive(Args)]
pub struct Transition {
    /// The segment's name or id
    name: String,
    /// Fail unless the segment is at this version
    #[arg(long, value_name = "VERSION")]
    expected_version: Option<NonZeroU32>,
    #[command(flatten)]
    waiting: Waiting,
}

impl Transition {
    pub async fn archive(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = ArchiveSegmentRequest {
            workspace: client.workspace(),
            segment: self.name,
            expected_version: self.expected_version.map_or(0, NonZeroU32::get),
            ..Default::default()
        };
        let response = client.segments().archive_segment(request).await?.into_inner();
        self.waiting.until_reflected(&client, response.revision).await?;
        report(global, "Archived", &response.segment.unwrap_or_default())
    }

    pub async fn restore(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = RestoreSegmentRequest {
            workspace: client.workspace(),
            segment: self.name,
            expected_version: self.expected_version.map_or(0, NonZeroU32::get),
            ..Default::default()
        };
        let RestoreSegmentResponse { segment, revision, .. } =
            client.segments().restore_segment(request).await?.into_inner();
        report_built(global, &client, self.waiting, "Restored", (segment, revision)).await
    }

    pub async fn delete(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = DeleteSegmentRequest {
            workspace: client.workspace(),
            segment: self.name.clone(),
            expected_version: self.expected_version.map_or(0, NonZeroU32::get),
            ..Default::default()
        };
        let response = client.segments().delete_segment(request).await?.into_inner();
        self.waiting.until_reflected(&client, response.revision).await?;
        global.print_deleted("segment", &self.name)
    }
}

#[derive(Args)]
pub struct Reference {
    /// The segment's name or id
    name: String,
    /// What uses it, as in campaign/spring-sale
    reference: String,
}

impl Reference {
    pub async fn add(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = AddReferenceRequest {
            workspace: client.workspace(),
            segment: self.name,
            reference: self.reference,
            ..Default::default()
        };
        let response = client.segments().add_reference(request).await?.into_inner();
        report_references(global, &response.segment.unwrap_or_default())
    }

    pub async fn remove(self, global: &Global) -> Result<()> {
        let client = global.client()?;
        let request = RemoveReferenceRequest {
            workspace: client.workspace(),
            segment: self.name,
            reference: self.reference,
            ..Default::default()
        };
        let response = client.segments().remove_reference(request).await?.into_inner();
        report_references(global, &response.segment.unwrap_or_default())
    }
}

fn report_references(global: &Global, segment: &Segment) -> Result<()> {
    let name = quoted(&view::definition(segment).name);
    let text = match &segment.references[..] {
        [] => format!("The segment {name} has no references"),
        users => format!("The segment {name} is referenced by {}", printable(&users.join(", "))),
    };
    global.print(&view::to_json(segment), &text)
}
