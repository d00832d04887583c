//! Random interleavings of everything that can change a membership, against a naive reference.
//!
//! No step waits for evaluation, so steps overlap with the work that earlier ones caused.
//! `SIMULATION_SEEDS=100..200 cargo test simulation` runs other seeds.

mod consumer;
mod world;

use rand::prelude::*;
use segmentd::model::Time;
use segmentd::proto::*;
use serde_json::json;

use self::consumer::Consumer;
use self::world::{DAY, HOUR, Rule, World};
use crate::harness::*;

const SEGMENTS: usize = 6;
const CONTACTS: usize = 12;
const ROUNDS: usize = 6;
const STEPS_PER_ROUND: usize = 25;

const PLANS: [&str; 2] = ["pro", "free"];
const EVENTS: [&str; 2] = ["buy", "login"];
/// Zones without clock changes, which the reference can treat as offsets.
const ZONES: [(&str, i64); 3] =
    [("UTC", 0), ("Asia/Tokyo", 9 * HOUR), ("Pacific/Honolulu", -10 * HOUR)];

struct Simulation {
    service: Service,
    world: World,
    random: StdRng,
    consumers: Vec<Consumer>,
    /// The steps so far, for the message of a failure.
    log: Vec<String>,
}

#[tokio::test(flavor = "multi_thread")]
async fn every_view_agrees_with_the_reference_whenever_things_settle() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..4".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut simulation = Simulation::start(seed).await;
        for round in 0..ROUNDS {
            for step in 0..STEPS_PER_ROUND {
                if step == 10 && round % 2 == 0 {
                    simulation
                        .consumers
                        .push(Consumer::start(&simulation.service.url, simulation.random.random()));
                }
                simulation.step().await;
            }
            simulation.compare().await;
        }
    }
}

impl Simulation {
    async fn start(seed: u64) -> Self {
        // Odd seeds send every watcher to the history, every start to a checkpoint, and updates to
        // the cache. With every third, an evaluation's commit has room for only one segment.
        let service = Service::start_with(|config| {
            if seed.is_multiple_of(3) {
                config.commit_bytes = 0;
            }
            if seed % 2 == 1 {
                (config.feed_bytes, config.checkpoint_rows) = (0, 1);
                config.cache_patience = std::time::Duration::ZERO;
            }
        })
        .await;
        service.set_merges(false).await;
        for (name, kind) in [
            ("plan", FieldType::Text),
            ("seats", FieldType::Number),
            ("seen", FieldType::Timestamp),
        ] {
            service.add_field(name, kind).await;
        }
        let world = World {
            now: service.now().0,
            offset: 0,
            contacts: Default::default(),
            rules: Vec::new(),
        };
        let mut simulation = Self {
            service,
            world,
            random: StdRng::seed_from_u64(seed),
            consumers: Vec::new(),
            log: vec![format!("seed {seed}")],
        };
        for segment in 0..SEGMENTS {
            let rule = simulation.rule(segment, 2);
            simulation.log.push(format!("s{segment} is {}", rule.text()));
            simulation
                .service
                .try_create(definition(&format!("s{segment}"), &rule.text()), Wait::Unspecified)
                .await
                .unwrap();
            simulation.world.rules.push(Some(rule));
        }
        simulation
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    /// A rule that names only segments before `segment`, so that there is no cycle.
    fn rule(&mut self, segment: usize, depth: u32) -> Rule {
        let inner = |this: &mut Self| Box::new(this.rule(segment, depth - 1));
        match self.random.random_range(0..if depth == 0 { 10 } else { 22 }) {
            0 => Rule::PlanMatches(self.pick(&PLANS)),
            1 => Rule::SeatsOver(self.random.random_range(0..4)),
            2 => Rule::SeenWithin(self.pick(&[1, 30])),
            3 => Rule::SeenToday,
            4 => Rule::AtLeast(
                self.random.random_range(1..3),
                self.pick(&EVENTS),
                self.pick(&[1, 30]),
            ),
            5 => Rule::Ever(self.pick(&EVENTS)),
            6..9 if segment > 0 => Rule::In(self.random.random_range(0..segment)),
            6..10 => Rule::Plan(self.pick(&PLANS)),
            10..14 => Rule::Not(inner(self)),
            14..18 => Rule::And(inner(self), inner(self)),
            _ => Rule::Or(inner(self), inner(self)),
        }
    }

    fn ids(&mut self) -> Vec<String> {
        let count = self.random.random_range(1..4);
        rand::seq::index::sample(&mut self.random, CONTACTS, count)
            .iter()
            .map(|n| format!("c{n:02}"))
            .collect()
    }

    /// Near the edges of the windows, on either side of now.
    fn nearby_time(&mut self) -> i64 {
        self.world.now
            + self.pick(&[
                0,
                0,
                -1,
                1,
                60_000,
                60_000 - HOUR,
                1 - HOUR,
                -HOUR,
                -29 * HOUR,
                2 * HOUR,
            ])
    }

    async fn step(&mut self) {
        let segment = self.random.random_range(0..SEGMENTS);
        let (name, ids) = (format!("s{segment}"), self.ids());
        let description = match self.random.random_range(0..100) {
            0..25 => self.upsert(ids).await,
            25..50 => self.track(ids).await,
            50..54 => {
                self.world.contacts.retain(|id, _| !ids.contains(id));
                let request = DeleteContactsRequest {
                    workspace: self.service.workspace(),
                    contact_ids: ids.clone(),
                    ..Default::default()
                };
                self.service.client.contacts().delete_contacts(request).await.unwrap();
                format!("delete {ids:?}")
            }
            54..64 => self.pin(segment, ids).await,
            64..67 => self.import(segment, ids).await,
            67..74 => {
                let rule = self.random.random_bool(0.9).then(|| self.rule(segment, 2));
                let text = rule.as_ref().map(Rule::text).unwrap_or_default();
                self.service
                    .try_edit(&name, &["rule"], definition("", &text), Wait::Unspecified)
                    .await
                    .unwrap();
                self.world.rules[segment] = rule;
                format!("{name} is {text}")
            }
            74..78 if self.world.rules[segment].is_some() => {
                self.service.try_rebuild(&name, Wait::Unspecified).await.unwrap();
                format!("rebuild {name}")
            }
            74..92 => {
                self.world.now +=
                    self.pick(&[1, 60_000, 60_000, HOUR - 60_000, HOUR, 11 * HOUR, DAY]);
                self.service.set_time(Time(self.world.now));
                format!("it is {}", self.service.now())
            }
            92..96 => self.configure().await,
            _ => {
                if self.random.random_bool(0.3) {
                    self.service.stop().await
                } else {
                    self.service.kill().await
                }
                self.world.now += self.pick(&[0, 0, 2 * HOUR]);
                self.service.set_time(Time(self.world.now));
                self.service.boot().await;
                format!("restart at {}", self.service.now())
            }
        };
        self.log.push(description);
    }

    async fn upsert(&mut self, ids: Vec<String>) -> String {
        let mut batch = json!({});
        for id in ids {
            let (field, is_set) = (self.random.random_range(0..3), self.random.random_bool(0.85));
            let (plan, seats, seen) =
                (self.pick(&PLANS), self.random.random_range(0..5), self.nearby_time());
            let contact = self.world.contacts.entry(id.clone()).or_default();
            batch[id] = match field {
                0 => {
                    contact.plan = is_set.then_some(plan);
                    json!({"plan": contact.plan})
                }
                1 => {
                    contact.seats = is_set.then_some(seats);
                    json!({"seats": contact.seats})
                }
                _ => {
                    contact.seen = is_set.then_some(seen);
                    json!({"seen": contact.seen.map(|seen| Time(seen).to_string())})
                }
            };
        }
        self.service.upsert_only(batch.clone()).await;
        format!("upsert {batch}")
    }

    async fn track(&mut self, ids: Vec<String>) -> String {
        let mut batch = Vec::new();
        for id in ids {
            // Few ids, so that some events are sent twice.
            let (name, time, event_id) =
                (self.pick(&EVENTS), self.nearby_time(), self.random.random_range(0..2));
            self.world
                .contacts
                .entry(id.clone())
                .or_default()
                .events
                .insert((name, time, event_id));
            batch.push(json!({"contact": id, "name": name, "time": Time(time).to_string(), "id": event_id.to_string()}));
        }
        assert_none_refused(
            &self.service.try_track(json!(batch), Wait::Unspecified).await.unwrap().results,
        );
        format!("track {}", json!(batch))
    }

    async fn pin(&mut self, segment: usize, contact_ids: Vec<String>) -> String {
        let pin =
            self.pick(&[None, Some(None), Some(Some(i64::MAX)), Some(Some(self.world.now + HOUR))]);
        for (_, contact) in
            self.world.contacts.iter_mut().filter(|(id, _)| contact_ids.contains(id))
        {
            contact.pins.remove(&segment);
            contact.pins.extend(pin.map(|pin| (segment, pin)));
        }
        let description = format!("pin {contact_ids:?} in s{segment}: {pin:?}");
        let (workspace, segment, mut memberships) =
            (self.service.workspace(), format!("s{segment}"), self.service.client.memberships());
        match pin {
            None => memberships
                .clear_overrides(ClearOverridesRequest {
                    workspace,
                    segment,
                    contact_ids,
                    ..Default::default()
                })
                .await
                .map(drop),
            Some(None) => memberships
                .remove_members(RemoveMembersRequest {
                    workspace,
                    segment,
                    contact_ids,
                    ..Default::default()
                })
                .await
                .map(drop),
            Some(Some(until)) => {
                let expiration = (until < i64::MAX)
                    .then(|| add_members_request::Expiration::ExpireTime(timestamp(Time(until))));
                memberships
                    .add_members(AddMembersRequest {
                        workspace,
                        segment,
                        contact_ids,
                        expiration,
                        ..Default::default()
                    })
                    .await
                    .map(drop)
            }
        }
        .unwrap();
        description
    }

    async fn import(&mut self, segment: usize, contact_ids: Vec<String>) -> String {
        for (id, contact) in &mut self.world.contacts {
            if contact_ids.contains(id) {
                contact.imported.insert(segment)
            } else {
                contact.imported.remove(&segment)
            };
        }
        let description = format!("import {contact_ids:?} into s{segment}");
        let (workspace, segment, mode) = (
            self.service.workspace(),
            format!("s{segment}"),
            import_members_request::Mode::Replace.into(),
        );
        let request = ImportMembersRequest {
            workspace,
            segment,
            mode,
            contact_ids,
            complete: true,
            ..Default::default()
        };
        self.service
            .client
            .memberships()
            .import_members(futures::stream::iter([request]))
            .await
            .unwrap();
        description
    }

    async fn configure(&mut self) -> String {
        let ((zone, offset), evaluation_paused) = (self.pick(&ZONES), self.random.random_bool(0.3));
        self.world.offset = offset;
        let workspace = Some(Workspace {
            name: self.service.workspace(),
            time_zone: zone.into(),
            evaluation_paused,
            ..Default::default()
        });
        let request = UpdateWorkspaceRequest {
            workspace,
            update_mask: mask(&["time_zone", "evaluation_paused"]),
            ..Default::default()
        };
        self.service.client.workspaces().update_workspace(request).await.unwrap();
        format!("zone {zone}, paused {evaluation_paused}")
    }

    async fn compare(&mut self) {
        let Self { service, world, consumers, log, .. } = self;
        service.pause(false).await;
        assert_eq!(service.settle().await.segments, [], "{}", log.join("\n"));
        let revision = service.inside(|tenant| async move { tenant.revision() }).await;
        for segment in 0..SEGMENTS {
            let (name, expected) = (format!("s{segment}"), world.members(segment));
            let context = format!("in {name}, after:\n{}", log.join("\n"));
            assert_eq!(service.members(&name).await, expected, "{context}");

            let mut folded = std::collections::BTreeSet::new();
            for delta in service.deltas(&name).await {
                let alternates = if delta.change() == delta::Change::Enter {
                    folded.insert(delta.contact_id)
                } else {
                    folded.remove(&delta.contact_id)
                };
                assert!(alternates, "{context}");
            }
            assert_eq!(Vec::from_iter(folded), expected, "the history {context}");

            let id = service.segment(&name).await.id;
            for consumer in consumers.iter() {
                assert_eq!(consumer.members(&id, revision).await, expected, "a consumer {context}");
            }
            let rows = format!(
                "SELECT contact_id FROM segment_members FINAL WHERE segment_id = '{id}' AND is_member ORDER BY 1"
            );
            assert_eq!(service.sql(&rows).await, expected.join("\n"), "segment_members {context}");
            for contact in world.contacts.keys() {
                assert_eq!(
                    service.check(&name, contact).await.unwrap(),
                    expected.contains(contact),
                    "{contact} {context}"
                );
            }
        }
        service.assert_verified().await;
        log.push("settled".into());
    }
}
