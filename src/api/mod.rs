//! The gRPC API.

pub mod convert;
