//! Where the job's "now" comes from.

use std::time::Duration;

use futures::future::BoxFuture;

use crate::model::Time;

/// Every wait and deadline of the job goes through this, apart from network timeouts.
pub trait Clock: Send + Sync {
    fn now(&self) -> Time;
    fn sleep(&self, duration: Duration) -> BoxFuture<'_, ()>;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Time {
        jiff::Timestamp::now().into()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'_, ()> {
        Box::pin(tokio::time::sleep(duration))
    }
}
