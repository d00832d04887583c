//! Generated contacts, events and segments, for a first look.

use anyhow::{Result, bail};
use prost_types::value::Kind;
use prost_types::{ListValue, Struct, Timestamp};
use rand::prelude::*;

use crate::client::Client;
use crate::proto::*;

const CONTACTS: usize = 2_000;
const DAY: i64 = 24 * 3600;

/// The contact of [`COMMANDS`]: a large, quiet one on the pro plan, who is one write from being at risk.
const EXAMPLE_CONTACT: &str = "c0001";

const SEGMENTS: [(&str, &str); 5] = [
    ("Enterprise", r#"plan = "enterprise""#),
    ("New in North America", r#"created_at within 30d and country in ["US", "CA"]"#),
    ("Repeat buyers", "count(purchase within 30d) >= 2"),
    ("Quiet", "not did(login within 14d)"),
    ("At risk", r#"in segment "Enterprise" and seats >= 25 and not did(login within 14d)"#),
];

pub const COMMANDS: [&str; 8] = [
    "segment list",
    "segment show 'At risk'",
    "members 'At risk' --fields email,plan,seats",
    "preview 'sum(purchase.amount within 90d) > 500' --fields email,plan",
    "explain 'At risk' c0001",
    "watch Enterprise 'At risk' &",
    "contact set c0001 plan=enterprise",
    "sql 'SELECT segment, count() FROM current_members GROUP BY segment'",
];

pub async fn is_loaded(client: &Client) -> bool {
    let request = GetSegmentRequest {
        workspace: client.workspace(),
        segment: "At risk".to_owned(),
        ..Default::default()
    };
    client.segments().get_segment(request).await.is_ok()
}

pub async fn load(client: &Client) -> Result<()> {
    let mut generator =
        Generator { random: StdRng::seed_from_u64(1), now: jiff::Timestamp::now().as_second() };
    let contacts: Vec<_> = (1..=CONTACTS).map(|number| generator.contact(number)).collect();
    let events: Vec<_> =
        contacts.iter().flat_map(|contact| generator.events(&contact.id)).collect();

    let request =
        UpsertContactsRequest { workspace: client.workspace(), contacts, ..Default::default() };
    let mut results = client.contacts().upsert_contacts(request).await?.into_inner().results;
    for batch in events.chunks(5_000) {
        let request = TrackEventsRequest {
            workspace: client.workspace(),
            events: batch.to_vec(),
            ..Default::default()
        };
        results.extend(client.contacts().track_events(request).await?.into_inner().results);
    }
    if let Some(refused) = results.iter().find(|result| !result.error.is_empty()) {
        bail!("the sample data was refused: {}", refused.error);
    }
    for (name, rule) in SEGMENTS {
        let definition = SegmentDefinition {
            name: name.to_owned(),
            rule_text: rule.to_owned(),
            ..Default::default()
        };
        let request = CreateSegmentRequest {
            workspace: client.workspace(),
            definition: Some(definition),
            ..Default::default()
        };
        client.segments().create_segment(request).await?;
    }
    let request = AwaitRevisionRequest {
        workspace: client.workspace(),
        wait: Wait::Clickhouse.into(),
        ..Default::default()
    };
    client.workspaces().await_revision(request).await?;
    Ok(())
}

struct Generator {
    random: StdRng,
    now: i64,
}

impl Generator {
    fn contact(&mut self, number: usize) -> ContactUpdate {
        let id = format!("c{number:04}");
        let created_at = jiff::Timestamp::from_second(self.within_days(720)).unwrap_or_default();
        let birthday = format!(
            "{}-{:02}-{:02}",
            self.random.random_range(1960..2005),
            self.random.random_range(1..=12),
            self.random.random_range(1..=28)
        );
        let tags =
            ["newsletter", "beta", "webinar"].into_iter().filter(|_| self.random.random_bool(0.3));
        let tags = ListValue { values: tags.map(|tag| text(tag).into()).collect() };
        let (plan, seats) = match &*id {
            EXAMPLE_CONTACT => (text("pro"), 120),
            _ => (
                self.one_of(&["free", "free", "free", "pro", "pro", "enterprise"]),
                self.random.random_range(1..15_u32).pow(2),
            ),
        };
        // Numbers from 555-0100 to 555-0199 belong to nobody.
        let phone = self.random.random_bool(0.4).then(|| format!("+120255501{:02}", number % 100));
        let fields = [
            ("email", text(format!("{id}@example.com"))),
            ("phone", text(phone.unwrap_or_default())),
            ("plan", plan),
            ("country", self.one_of(&["US", "US", "CA", "GB", "DE", "IN", "BR"])),
            ("seats", Kind::NumberValue(seats.into())),
            ("birthday", text(birthday)),
            ("tags", Kind::ListValue(tags)),
            ("created_at", text(created_at.to_string())),
        ];
        ContactUpdate { id, fields: Some(object(fields)), as_of: None }
    }

    fn events(&mut self, contact_id: &str) -> Vec<Event> {
        let logins =
            if contact_id == EXAMPLE_CONTACT { 0 } else { self.random.random_range(0..10) };
        let purchases = self.random.random_range(0..5);
        let names =
            std::iter::repeat_n("login", logins).chain(std::iter::repeat_n("purchase", purchases));
        let event = |name: &str| Event {
            contact_id: contact_id.to_owned(),
            name: name.to_owned(),
            time: Some(Timestamp { seconds: self.within_days(90), nanos: 0 }),
            id: String::new(),
            properties: (name == "purchase").then(|| {
                let amount =
                    Kind::NumberValue(f64::from(self.random.random_range(500..30_000)) / 100.0);
                object([
                    ("amount", amount),
                    ("category", self.one_of(&["shoes", "books", "garden"])),
                ])
            }),
        };
        names.map(event).collect()
    }

    fn within_days(&mut self, days: i64) -> i64 {
        self.now - self.random.random_range(0..days * DAY)
    }

    fn one_of(&mut self, choices: &[&str]) -> Kind {
        text(choices.choose(&mut self.random).copied().unwrap_or_default())
    }
}

fn text(text: impl Into<String>) -> Kind {
    Kind::StringValue(text.into())
}

fn object<const N: usize>(fields: [(&str, Kind); N]) -> Struct {
    Struct {
        fields: fields.into_iter().map(|(name, kind)| (name.to_owned(), kind.into())).collect(),
    }
}
