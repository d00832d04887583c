//! A day's traffic in small: checks, writes, events, lists, previews and watchers together.

use std::time::Duration;

use rand::prelude::*;
use segmentd::traffic::Workload;

use super::events::Event;
use super::skew::Skew;
use super::{requests, rules};
use crate::drive::Call;

pub const CALLS_PER_SECOND: u32 = 2_000;
const WATCHERS: u32 = 4;
const BATCH_CHECK_CONTACTS: usize = 100;

/// Calls that arrive independently of each other, at `per_second` on average.
pub fn calls(workload: Workload, per_second: f64, span: Duration) -> impl Iterator<Item = Call> {
    // Between them, the watchers follow every segment once.
    let watchers = (0..WATCHERS).map(|watcher| Call {
        offset: Duration::ZERO,
        request: requests::watch(rules::ALL.filter(move |segment| segment % WATCHERS == watcher)),
    });

    let (mut random, mut seconds) = (super::random(workload.seed, "mix"), 0.0);
    let skew = Skew::of_calls(workload.contacts);
    let rest = std::iter::from_fn(move || {
        let random = &mut random;
        seconds -= (1.0 - random.random::<f64>()).ln() / per_second;
        let (contact, segment) = (skew.draw(random), random.random_range(rules::ALL));
        let request = match random.random_range(0..10_000) {
            0..7_000 => requests::check(segment, contact),
            7_000..7_200 => {
                let contacts = [(); BATCH_CHECK_CONTACTS].map(|()| skew.draw(random));
                requests::batch_check(segment, &contacts)
            }
            7_200..7_980 => requests::contact_segments(contact),
            7_980..7_995 => requests::page(segment, String::new()),
            7_995..8_000 => requests::preview(segment),
            8_000..8_800 => {
                requests::upsert(vec![requests::update(contact, requests::changes(random))])
            }
            _ => requests::track(vec![requests::event(Event::draw(contact, random))]),
        };
        (seconds < span.as_secs_f64())
            .then(|| Call { offset: Duration::from_secs_f64(seconds), request })
    });
    watchers.chain(rest)
}
