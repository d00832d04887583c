//! Pages of members, a contact's segments and previews, each at a steady rate.

use anyhow::Result;
use prost::Message;
use segmentd::proto::ListMembersResponse;

use super::Bench;
use crate::drive::open_loop::{self, Start};
use crate::drive::{Request, paced};
use crate::workload::skew::Skew;
use crate::workload::{self, STANDARD_CONTACTS, requests, rules};

const PAGES_PER_SECOND: f64 = 20.0;
const PAGES_PER_SEGMENT: usize = 4;
const CONTACTS_PER_SECOND: f64 = 2_000.0;
const PREVIEWS_PER_SECOND: f64 = 2.0;
const LEAST_CALLS: usize = 5;

/// The first few pages of every tenth segment.
pub async fn pages(bench: &mut Bench<'_>, name: &str) -> Result<()> {
    let mut pages = Vec::new();
    for segment in rules::ALL.step_by(10) {
        let mut token = String::new();
        for _ in 0..PAGES_PER_SEGMENT {
            let page = requests::page(segment, token);
            let answer = bench.rig.api.wire.call(0, &page).await?;
            token = ListMembersResponse::decode(answer)?.next_page_token;
            pages.push(page);
        }
    }
    measure(bench, name, PAGES_PER_SECOND, 1.0, pages.into_iter().cycle()).await
}

pub async fn contact_segments(bench: &mut Bench<'_>, name: &str) -> Result<()> {
    let dataset = bench.rig.dataset;
    let (skew, mut random) =
        (Skew::of_calls(dataset.contacts), workload::random(dataset.seed, name));
    let requests = std::iter::repeat_with(|| requests::contact_segments(skew.draw(&mut random)));
    measure(bench, name, CONTACTS_PER_SECOND, 0.5, requests).await
}

/// Of the segments' own rules, of all three kinds.
pub async fn previews(bench: &mut Bench<'_>, name: &str) -> Result<()> {
    // Each scans everyone, so a larger workspace gets fewer.
    let size = (f64::from(bench.rig.dataset.contacts) / f64::from(STANDARD_CONTACTS)).max(1.0);
    let requests = (0..).map(|turn| requests::preview(mixed_segment(turn)));
    measure(bench, name, PREVIEWS_PER_SECOND / size, 1.5, requests).await
}

/// Goes through all the segments, in an order in which any few are of different kinds.
pub fn mixed_segment(turn: u32) -> u32 {
    turn % rules::ALL.end * 37 % rules::ALL.end
}

async fn measure(
    bench: &mut Bench<'_>,
    name: &str,
    per_second: f64,
    span_factor: f64,
    requests: impl Iterator<Item = Request>,
) -> Result<()> {
    let count = per_second * bench.options.pace * bench.options.span(span_factor).as_secs_f64();
    let count = (count as usize).max(LEAST_CALLS);
    let per_second = count as f64 / bench.options.span(span_factor).as_secs_f64();
    let calls = paced(per_second, requests.take(count));

    let meter = bench.rig.meter(name);
    let run = open_loop::run(&bench.rig.api.wire, Start::soon(), calls).await?;
    let mut measurement = meter.finish().with("offered_per_second", per_second);
    run.describe(&mut measurement)?;
    bench.report.add(measurement);
    Ok(())
}
