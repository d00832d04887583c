//! Measures a `segmentd dev` of its own, on loopback: `cargo bench`, or `cargo bench -- --help`.
//! It fails if an answer is wrong, however fast it came.

mod data;
mod freshness;
mod stack;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use segmentd::proto::watch_request::Start;
use segmentd::proto::*;

use self::stack::Stack;

#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 1_000_000)]
    contacts: u32,
    #[arg(long, default_value_t = 1_000_000)]
    events: u32,
    /// Stop after the import and the first segment
    #[arg(long)]
    brief: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

const IDLE: Duration = Duration::from_secs(60);
/// The first round comes this long after the start, and the next only an hour later.
const FIRST_UPKEEP: Duration = Duration::from_secs(60);

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    let dir = tempfile::tempdir()?;
    let (contacts, events) = (dir.path().join("contacts.csv"), dir.path().join("events.csv"));
    let expected = data::write_contacts(&contacts, options.contacts)?;
    let stack = Stack::start(dir.path()).await?;
    let opened = Instant::now();

    let started = Instant::now();
    let peak = stack.run(&["import", "contacts", &contacts.to_string_lossy()]).await?;
    report("import contacts", started, &format!("{} rows; importer peak {peak}", options.contacts));
    build_and_stream(&stack, expected).await?;
    println!("service peak {}", stack.peak_memory());
    if options.brief {
        return Ok(());
    }

    let started = Instant::now();
    for (name, rule) in data::segments() {
        create(&stack, &name, &rule, Wait::Unspecified).await?;
    }
    settle(&stack).await?;
    report("create 100 live segments", started, "");
    tokio::time::sleep_until((opened + FIRST_UPKEEP).into()).await;
    println!("queries in an idle minute: {}", queries_while_idle(&stack).await?);

    data::write_events(&events, options.events, options.contacts)?;
    let started = Instant::now();
    let peak = stack.run(&["import", "events", &events.to_string_lossy()]).await?;
    report("import events", started, &format!("{} rows; importer peak {peak}", options.events));
    println!(
        "queries in a minute without writes, as windows close: {}",
        queries_while_idle(&stack).await?
    );
    freshness::measure(&stack, options.contacts).await?;

    let started = Instant::now();
    stack.run(&["verify"]).await?;
    report("verify", started, "");
    println!("service peak {}", stack.peak_memory());
    Ok(())
}

fn report(what: &str, started: Instant, detail: &str) {
    println!("{what:<36}{:>8.2} s  {detail}", started.elapsed().as_secs_f64());
}

async fn create(stack: &Stack, name: &str, rule: &str, wait: Wait) -> Result<Segment> {
    let client = &stack.client;
    let definition =
        Some(SegmentDefinition { name: name.into(), rule_text: rule.into(), ..Default::default() });
    let request = CreateSegmentRequest {
        workspace: client.workspace(),
        definition,
        wait: wait.into(),
        ..Default::default()
    };
    client.segments().create_segment(request).await?.into_inner().segment.context("no segment")
}

async fn settle(stack: &Stack) -> Result<()> {
    let client = &stack.client;
    let request = AwaitRevisionRequest {
        workspace: client.workspace(),
        wait: Wait::Clickhouse.into(),
        ..Default::default()
    };
    loop {
        let outstanding = client
            .workspaces()
            .await_revision(request.clone())
            .await?
            .into_inner()
            .outstanding
            .unwrap_or_default();
        if !outstanding.timed_out {
            ensure!(outstanding.segments.is_empty(), "{outstanding:?}");
            return Ok(());
        }
    }
}

/// Builds a segment that has to have `expected` members, then one of everyone, and streams that.
async fn build_and_stream(stack: &Stack, expected: u64) -> Result<()> {
    let client = &stack.client;
    let before =
        client.watch(WatchRequest::default()).await?.next().await?.context("no checkpoint")?;
    let mut total = 0;
    for (name, rule) in [("three conditions", data::RULE), ("everyone", "everyone")] {
        let started = Instant::now();
        let members = create(stack, name, rule, Wait::Segments)
            .await?
            .member_count
            .context("it is not built")?;
        report(&format!("build {name}"), started, &format!("{members} members"));
        settle(stack).await?;
        report("  until segment_members has it", started, "");
        ensure!(rule != data::RULE || members == expected, "the file has {expected} such contacts");
        total += members;
    }

    for (what, start) in
        [("snapshot", Start::Snapshot(true)), ("replay", Start::ResumeToken(before.resume_token))]
    {
        let (started, mut deltas) = (Instant::now(), 0);
        let mut watch =
            client.watch(WatchRequest { start: Some(start), ..Default::default() }).await?;
        while let Some(message) = watch.next().await? {
            deltas += message.deltas.len() as u64;
            if message.caught_up {
                break;
            }
        }
        ensure!(deltas == total, "the {what} has {deltas} deltas, not {total}");
        report(&format!("{what} to one watcher"), started, &format!("{deltas} deltas"));
    }
    Ok(())
}

/// Everything that ClickHouse is asked, by its own count.
async fn queries_while_idle(stack: &Stack) -> Result<u64> {
    const COUNT: &str = "SELECT value FROM system.events WHERE event = 'Query'";
    // Lets the log be trimmed and checkpoints be written.
    tokio::time::sleep(Duration::from_secs(10)).await;
    let (first, second) = (stack.number(COUNT).await?, stack.number(COUNT).await?);
    tokio::time::sleep(IDLE).await;
    Ok((stack.number(COUNT).await? - second).saturating_sub(second - first))
}
