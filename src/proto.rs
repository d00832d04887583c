//! The `segmentd.v1` messages, clients and servers, generated from `proto/`.

#![allow(clippy::large_enum_variant)]

tonic::include_proto!("segmentd.v1");

/// The encoded `FileDescriptorSet` of the API, as reflection serves it.
pub const DESCRIPTOR: &[u8] = tonic::include_file_descriptor_set!("descriptor");

/// Metadata that names the person behind a call, as UTF-8. It counts only where the service
/// runs without authentication.
pub const ACTOR_HEADER: &str = "segmentd-actor-bin";
