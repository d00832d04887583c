//! Integration tests, against real ClickHouse, MongoDB and Redis.

// `clippy.toml` exempts only `#[test]` functions, not the helpers that they call.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod analysts;
mod cli;
mod harness;
mod import;
mod local_stack;
mod rules;
mod stores;
mod stories;
mod sync;
