//! Integration tests, against real ClickHouse, MongoDB and Redis.

// `clippy.toml` exempts only `#[test]` functions, not the helpers that they call.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod analysts;
mod cli;
mod contacts;
mod durability;
mod harness;
mod import;
mod lifecycle;
mod local_stack;
mod questions;
mod races;
mod rules;
mod runs;
mod server;
mod simulation;
mod stores;
mod stories;
mod sync;
mod time_passing;
mod watch;
