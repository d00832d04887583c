//! When the next request may go.

use std::time::Duration;

use parking_lot::Mutex;

use super::clock::Clock;
use super::config::Timing;
use crate::model::Time;

/// Spaces out the requests of all the destinations that draw on one quota.
#[derive(Default)]
pub struct Pacer {
    next_turn: Mutex<Time>,
}

impl Pacer {
    /// Waits for a turn, and keeps the next one `gap` away. Turns go in the order of asking.
    pub async fn take_turn(&self, clock: &dyn Clock, gap: Duration) {
        let now = clock.now();
        let turn = {
            let mut next_turn = self.next_turn.lock();
            let turn = now.max(*next_turn);
            *next_turn = turn + gap;
            turn
        };
        if turn > now {
            clock.sleep(turn.since(now)).await;
        }
    }
}

/// Waits that double with each failure in a row.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// Counts a failure, and says how long to wait after it.
    pub fn fail(&mut self, timing: Timing) -> Duration {
        let doubled = timing.first_retry.saturating_mul(2u32.saturating_pow(self.failures));
        self.failures = self.failures.saturating_add(1);
        // Jitter keeps destinations that failed together from coming back together.
        doubled.min(timing.longest_retry).mul_f64(rand::random_range(0.5..=1.0))
    }
}
