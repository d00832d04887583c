//! Seeded contacts, events and rules.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use rand::prelude::*;

pub const RULE: &str = r#"plan = "pro" and country in ["US", "CA"] and seats > 10"#;

const HEADER: &str = "id,email,phone,name,plan,country,city,language,channel,industry,seats,age,score,\
    balance,visits,newsletter,verified,birthday,last_seen,tags";
const PLANS: [&str; 3] = ["free", "pro", "enterprise"];
const COUNTRIES: [&str; 5] = ["US", "CA", "GB", "DE", "IN"];
const EVENTS: [&str; 3] = ["login", "view", "purchase"];

pub fn contact_id(number: u32) -> String {
    format!("c{number:09}")
}

/// Returns how many of them match [`RULE`].
pub fn write_contacts(path: &Path, count: u32) -> Result<u64> {
    let (mut file, mut random, mut matching) =
        (BufWriter::new(File::create(path)?), SmallRng::seed_from_u64(1), 0);
    writeln!(file, "{HEADER}")?;
    for number in 0..count {
        let last_seen = recently(&mut random);
        let mut below = |end: usize| random.random_range(0..end);
        let (id, plan, country, seats) =
            (contact_id(number), PLANS[below(3)], COUNTRIES[below(5)], below(100));
        matching += u64::from(plan == "pro" && ["US", "CA"].contains(&country) && seats > 10);
        write!(
            file,
            "{id},{id}@example.com,+1555{:07},Contact {number},{plan},{country},",
            below(10_000_000)
        )?;
        write!(
            file,
            "city-{},lang-{},channel-{},industry-{},",
            below(500),
            below(12),
            below(8),
            below(40)
        )?;
        write!(
            file,
            "{seats},{},{},{}.{:02},{},",
            18 + below(60),
            below(1_000),
            below(5_000),
            below(100),
            below(300)
        )?;
        write!(
            file,
            "{},{},{}-{:02}-{:02},",
            below(2) == 0,
            below(4) > 0,
            1950 + below(55),
            1 + below(12),
            1 + below(28)
        )?;
        writeln!(file, "{last_seen},\"tag-{},tag-{}\"", below(10), 10 + below(10))?;
    }
    file.flush()?;
    Ok(matching)
}

pub fn write_events(path: &Path, count: u32, contacts: u32) -> Result<()> {
    let (mut file, mut random) = (BufWriter::new(File::create(path)?), SmallRng::seed_from_u64(2));
    writeln!(file, "contact_id,event,time,amount")?;
    for _ in 0..count {
        let (contact, event) =
            (contact_id(random.random_range(0..contacts)), EVENTS[random.random_range(0..3)]);
        writeln!(
            file,
            "{contact},{event},{},{}",
            recently(&mut random),
            random.random_range(1..300)
        )?;
    }
    Ok(file.flush()?)
}

/// Names and rules: 60 on fields, 30 on events and 10 composed.
pub fn segments() -> impl Iterator<Item = (String, String)> {
    (0..100).map(|n| {
        let rule = match n {
            0..60 => format!(
                r#"industry = "industry-{}" and score > {} and plan != "free""#,
                n % 40,
                n * 10
            ),
            60..80 => format!("count({} within {}d) >= 2", EVENTS[n % 3], n - 55),
            80..90 => format!("sum(purchase.amount within {}d) > 290", 3 * (n - 79)),
            _ => format!(r#"in segment "s{}" and not in segment "s{}""#, n - 90, n - 30),
        };
        (format!("s{n}"), rule)
    })
}

/// A whole second in the last 90 days.
fn recently(random: &mut SmallRng) -> Timestamp {
    let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
    now - SignedDuration::from_secs(random.random_range(0..90 * 24 * 3600))
}
