//! Making a file's contacts the imported members of a segment, in one commit.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use anyhow::{Result, ensure};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use super::retry::persistently;
use crate::client::Client;
use crate::model::{limits, text};
use crate::proto::import_members_request::Mode;
use crate::proto::{
    CreateSegmentRequest, GetSegmentRequest, ImportMembersRequest, ImportMembersResponse,
    SegmentDefinition, SegmentStatus, refresh,
};

pub struct SegmentTarget {
    pub name: String,
    pub mode: Mode,
    /// Replace even though rows were refused, whose contacts then leave.
    pub despite_refusals: bool,
}

pub enum SegmentChange {
    Made {
        is_new: bool,
        response: ImportMembersResponse,
    },
    /// Replacing would have dropped the members whose rows were refused.
    Withheld,
}

/// The ids so far, one a line in a temporary file. No id has a control character.
pub struct Members {
    target: SegmentTarget,
    exists: bool,
    ids: BufWriter<File>,
}

impl Members {
    /// Fails now, before any contact is written, if the segment could not take them.
    pub async fn begin(client: &Client, target: SegmentTarget) -> Result<Self> {
        let name = &target.name;
        text::check_name("--segment", name, limits::SEGMENT_NAME_CHARS)?;
        let (workspace, segment) = (client.workspace(), name.clone());
        let request = GetSegmentRequest { workspace, segment, ..Default::default() };
        let definition = match client.segments().get_segment(request).await {
            Err(status) if status.code() == Code::NotFound => None,
            response => response?.into_inner().segment.and_then(|segment| segment.definition),
        };
        if let Some(definition) = &definition {
            let is_on_demand =
                |refresh: &crate::proto::Refresh| refresh.mode() == refresh::Mode::OnDemand;
            ensure!(
                definition.status() == SegmentStatus::Active
                    && !definition.refresh.as_ref().is_some_and(is_on_demand),
                "segment {name:?} is archived, a draft or on_demand, and so takes no members"
            );
        }
        let ids = BufWriter::new(tempfile::tempfile()?);
        Ok(Self { target, exists: definition.is_some(), ids })
    }

    pub fn add(&mut self, id: &str) -> io::Result<()> {
        writeln!(self.ids, "{id}")
    }

    pub async fn commit(self, client: &Client, has_refusals: bool) -> Result<SegmentChange> {
        let Self { target, exists, ids } = self;
        if target.mode == Mode::Replace && exists && has_refusals && !target.despite_refusals {
            return Ok(SegmentChange::Withheld);
        }
        let is_new = !exists && create_list(client, &target.name).await?;
        let ids = ids.into_inner()?;
        let attempt = async |request_id| {
            let (workspace, segment, mode) =
                (client.workspace(), target.name.clone(), target.mode.into());
            let first =
                ImportMembersRequest { workspace, segment, mode, request_id, ..Default::default() };
            stream(client, first, &ids).await
        };
        Ok(SegmentChange::Made { is_new, response: persistently(attempt).await? })
    }
}

/// Returns false if someone else has just done so.
async fn create_list(client: &Client, name: &str) -> Result<bool, Status> {
    let create = async |request_id| {
        let definition = Some(SegmentDefinition { name: name.into(), ..Default::default() });
        let workspace = client.workspace();
        let request =
            CreateSegmentRequest { workspace, definition, request_id, ..Default::default() };
        client.segments().create_segment(request).await
    };
    match persistently(create).await {
        Err(status) if status.code() == Code::AlreadyExists => Ok(false),
        created => created.map(|_| true),
    }
}

async fn stream(
    client: &Client,
    first: ImportMembersRequest,
    mut ids: &File,
) -> Result<ImportMembersResponse, Status> {
    let (sender, receiver) = mpsc::channel(1);
    // If this fails, the stream ends without `complete`, and so changes nothing.
    let feed = async move {
        ids.rewind()?;
        let (mut lines, mut message) = (BufReader::new(ids).lines(), first);
        loop {
            let next = lines.by_ref().take(limits::BATCH_RECORDS);
            message.contact_ids = next.collect::<io::Result<_>>()?;
            let is_last = message.contact_ids.len() < limits::BATCH_RECORDS;
            message.complete = is_last;
            if sender.send(std::mem::take(&mut message)).await.is_err() || is_last {
                return Ok(());
            }
        }
    };
    let mut memberships = client.memberships();
    let call = memberships.import_members(ReceiverStream::new(receiver));
    let unreadable =
        |error: io::Error| Status::aborted(format!("cannot read back the ids: {error}"));
    let ((), response) = tokio::try_join!(async { feed.await.map_err(unreadable) }, call)?;
    Ok(response.into_inner())
}
