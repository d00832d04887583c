//! The stores that the tests share. Each test keeps to a database of its own.

use std::sync::OnceLock;

use segmentd::local::{LocalStack, StoreUrls};

/// Starts the stores on first use. They end, and their data goes, when the test binary exits.
pub fn stores() -> &'static StoreUrls {
    // A failure is kept too, so that every test reports it without trying again.
    static STACK: OnceLock<Result<LocalStack, String>> = OnceLock::new();
    let start = || LocalStack::start_temporary(&|line| eprintln!("{line}"));
    match STACK.get_or_init(|| start().map_err(|error| error.to_string())) {
        Ok(stack) => stack.urls(),
        Err(error) => panic!("{error}"),
    }
}
