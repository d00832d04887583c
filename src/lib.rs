//! Customer segmentation on a commit log.
//!
//! Imports point one way: `api` → `engine` → `store` and `rule` → `model`. The command line is a
//! [`client`] of the gRPC API like anyone else's.
//!
//! Only [`client`] and [`proto`] are meant for other crates. The rest is public for the binary and
//! the tests, and may change in any release.

pub mod client;
pub mod proto;
mod values;

#[doc(hidden)]
pub mod api;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod import;
#[doc(hidden)]
pub mod local;
#[doc(hidden)]
pub mod model;
#[doc(hidden)]
pub mod rule;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod sync;
#[doc(hidden)]
pub mod traffic;
#[doc(hidden)]
pub mod trust;
