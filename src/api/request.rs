//! The arguments that many calls share.

use prost::Message;
use serde::Serialize;
use tonic::Request;

use super::token::Scope;
use crate::engine::{RequestKey, Tenant, Wait};
use crate::model::{Invalid, Revision, limits, text};
use crate::proto::{self, ACTOR_HEADER};

const DEFAULT_PAGE_SIZE: usize = 100;
/// Keeps a page under the 4 MiB that gRPC clients accept by default.
const PAGE_BYTES: usize = 3 << 20;

pub fn actor<T>(request: &Request<T>) -> Result<String, Invalid> {
    let Some(value) = request.metadata().get_bin(ACTOR_HEADER) else {
        return Ok("anonymous".to_owned());
    };
    let actor = value.to_bytes().ok().and_then(|bytes| String::from_utf8(bytes.into()).ok());
    let actor = actor.ok_or_else(|| Invalid::new(ACTOR_HEADER, "is not UTF-8"))?;
    text::check_name(ACTOR_HEADER, &actor, limits::NAME_CHARS)?;
    Ok(actor)
}

/// The key of `request`, if it has a request id.
pub fn key<M: Message>(request: &M, request_id: &str) -> Result<Option<RequestKey>, Invalid> {
    if request_id.is_empty() {
        return Ok(None);
    }
    Invalid::check_limit("request_id", request_id.len(), limits::REQUEST_ID_BYTES, "bytes")?;
    // The name tells apart requests of different calls that happen to have the same fields.
    let call = std::any::type_name::<M>().rsplit("::").next().unwrap_or_default();
    let fingerprint =
        xxhash_rust::xxh3::xxh3_64(&[call.as_bytes(), &request.encode_to_vec()].concat());
    Ok(Some(RequestKey { id: request_id.to_owned(), fingerprint }))
}

/// Waits as the caller asked, and gives the `revision` and `outstanding` of a write's response.
pub async fn settle(
    tenant: &Tenant,
    revision: Revision,
    wait: proto::Wait,
) -> (Revision, Option<proto::Outstanding>) {
    let wait = match wait {
        proto::Wait::Unspecified => return (revision, None),
        proto::Wait::Segments => Wait::Segments,
        proto::Wait::Clickhouse => Wait::ClickHouse,
    };
    let (revision, outstanding) = tenant.settle(revision, wait).await;
    let segments = outstanding.segments.into_iter().map(|(segment, reason)| {
        proto::outstanding::Segment { id: segment.id.to_string(), name: segment.name, reason }
    });
    (
        revision,
        Some(proto::Outstanding { segments: segments.collect(), timed_out: outstanding.timed_out }),
    )
}

pub fn page_size(asked: u32) -> usize {
    match asked as usize {
        0 => DEFAULT_PAGE_SIZE,
        asked => asked.min(limits::PAGE_SIZE),
    }
}

/// Makes a page of up to `size` of `items`, each a message with the position behind it. Returns
/// it with the next page's token, which is empty unless `more` follow or some did not fit.
pub fn page<M: Message, P: Serialize>(
    items: impl IntoIterator<Item = (M, P)>,
    size: usize,
    mut more: bool,
    scope: Scope,
) -> (Vec<M>, String) {
    let (mut messages, mut last, mut bytes) = (Vec::new(), None, 0);
    for (message, position) in items {
        bytes += message.encoded_len();
        if messages.len() == size || (bytes > PAGE_BYTES && !messages.is_empty()) {
            more = true;
            break;
        }
        messages.push(message);
        last = Some(position);
    }
    (messages, last.filter(|_| more).map(|position| scope.seal(&position)).unwrap_or_default())
}

/// The paths of a field mask, checked against `known`; without a mask, the known paths that are set.
pub fn masked_paths(
    mask: Option<prost_types::FieldMask>,
    known: &[(&'static str, bool)],
) -> Result<Vec<&'static str>, Invalid> {
    let paths = mask.map(|mask| mask.paths).unwrap_or_default();
    if paths.is_empty() || paths == ["*"] {
        return Ok(known
            .iter()
            .filter(|(_, is_set)| *is_set || !paths.is_empty())
            .map(|(path, _)| *path)
            .collect());
    }
    let find = |path: &String| {
        known.iter().map(|(known, _)| *known).find(|known| known == path).ok_or_else(|| {
            let choices: Vec<_> = known.iter().map(|(known, _)| *known).collect();
            Invalid::new(
                "update_mask",
                format!("has {:?}; it takes {}", text::excerpt(path), choices.join(", ")),
            )
        })
    };
    paths.iter().map(find).collect()
}

/// Protobuf cannot tell an empty text from none.
pub fn non_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

pub fn required<T>(name: &str, value: Option<T>) -> Result<T, Invalid> {
    value.ok_or_else(|| Invalid::new(name, "is required"))
}
