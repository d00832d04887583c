//! The job is killed again and again, while contacts change and the platforms fail at random.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::unix::process::ExitStatusExt;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value as Json, json};

use super::command::sync_command;
use super::rig::*;
use super::stand_ins::Platform::{self, Google, Meta, Webhook};
use crate::harness::*;

const SEED: u64 = 7;
const KILLS: usize = 25;
const CONTACTS: usize = 120;
const DESTINATIONS: [(&str, Platform); 3] = [("meta", Meta), ("google", Google), ("hook", Webhook)];

#[tokio::test]
async fn each_audience_ends_equal_to_the_segment() {
    let rig = Rig::in_real_time(SEED).await;
    let mut population = Population { rng: StdRng::seed_from_u64(SEED), contacts: BTreeMap::new() };
    configure(&rig, "24h");
    rig.create("Pro", r#"plan = "pro""#, &DESTINATIONS.map(|(name, _)| name)).await;
    population.change(&rig.service, 2 * CONTACTS).await;
    rig.world().chaos = 0.3;
    let log_path = rig.directory.path().join("log");
    let log = File::create(&log_path).unwrap();

    for _ in 0..KILLS {
        rig.world().is_hanging = false;
        rig.world().hang_in = Some(population.rng.random_range(0..25));
        let mut job = sync_command(&rig, &[]).stderr(log.try_clone().unwrap()).spawn().unwrap();
        // One destination dies awaiting an answer, and the others wherever they happen to be.
        eventually(async || {
            assert_eq!(job.try_wait().unwrap(), None, "{:?}", std::fs::read_to_string(&log_path));
            population.change(&rig.service, 6).await;
            rig.world().is_hanging.then_some(())
        })
        .await;
        job.start_kill().unwrap();
        assert_eq!(job.wait().await.unwrap().signal(), Some(9));
        population.change(&rig.service, 10).await;
    }

    // The platforms recover, and the day passes in which a lost request may still land.
    rig.world().chaos = 0.0;
    rig.world().is_prompt = true;
    rig.world().process();
    configure(&rig, "0s");
    eventually(async || {
        let output = run(&mut sync_command(&rig, &["--once", "--json"]), b"").await;
        let is_idle = |line| serde_json::from_str::<Json>(line).unwrap()["open_requests"] == 0;
        (output.code == Some(0) && output.stdout.lines().all(is_idle)).then_some(())
    })
    .await;

    let members = rig.service.members("Pro").await;
    for (name, platform) in DESTINATIONS {
        let expected = population.identifiers(&members, platform);
        assert!(expected.len() > 20);
        assert_eq!(rig.audience(platform), expected, "{platform:?}");
        let report = rig.report("Pro", name).await.unwrap();
        assert_eq!(report.uploaded_count + report.skipped_count, members.len() as u64);
    }
    let (uploads, faults) = {
        let world = rig.world();
        (world.uploads.len(), world.faults_injected)
    };
    println!("{KILLS} kills, {uploads} uploads, {faults} faults");
    assert!(faults > KILLS);

    let log = std::fs::read_to_string(log_path).unwrap();
    assert!(log.contains("held up"));
    let hashes = rig.audience(Meta);
    for private in
        SECRETS.into_iter().chain(["@gmail", "555-01"]).chain(hashes.iter().map(String::as_str))
    {
        assert!(!log.contains(private), "{private} is in the log");
    }
}

fn configure(rig: &Rig, processing_time: &str) {
    let mut toml =
        "poll_interval = '10ms'\nfirst_retry = '10ms'\nlongest_retry = '20ms'\n".to_owned();
    for (name, platform) in DESTINATIONS {
        toml += &rig.destination(name, platform, AUDIENCE, "");
        toml += &format!(
            "region = 'US'
            consent_field = 'ads_ok'
            batch_size = 15
            batch_interval = '0s'
            requests_per_hour = 3600000
            processing_time = '{processing_time}'\n"
        );
        if platform == Google {
            toml += "google.status_delay = '10ms'\n";
        }
    }
    rig.configure(&toml);
}

/// The test's own record of the contacts. Emails and phones are drawn from few, so many are shared.
struct Population {
    rng: StdRng,
    contacts: BTreeMap<String, Person>,
}

struct Person {
    consents: bool,
    mailbox: Option<u32>,
    line: Option<u32>,
}

impl Population {
    async fn change(&mut self, service: &Service, count: usize) {
        let rng = &mut self.rng;
        let deleted = format!("c{}", rng.random_range(0..CONTACTS));
        if self.contacts.remove(&deleted).is_some() {
            service.delete_contacts(&[&deleted]).await;
        }
        let mut updates = json!({});
        for _ in 0..count {
            let id = format!("c{}", rng.random_range(0..CONTACTS));
            let person = Person {
                consents: rng.random_bool(0.8),
                mailbox: rng.random_bool(0.9).then(|| rng.random_range(0..150)),
                line: rng.random_bool(0.6).then(|| rng.random_range(0..60)),
            };
            updates[&id] = json!({
                "plan": if rng.random_bool(0.6) { "pro" } else { "free" },
                "ads_ok": person.consents,
                "email": person.mailbox.map_or("no email".into(), |n| format!("P.{n}+x@gmail.com")),
                "phone": person.line.map(|n| format!("(415) 555-01{n:02}")),
            });
            self.contacts.insert(id, person);
        }
        service.upsert(updates).await;
    }

    fn identifiers(&self, members: &[String], platform: Platform) -> BTreeSet<String> {
        let mut identifiers = BTreeSet::new();
        for id in members.iter().filter(|id| self.contacts[*id].consents) {
            let Person { mailbox, line, .. } = self.contacts[id];
            let values = match platform {
                Meta => [
                    mailbox.map(|n| sha256(&format!("p.{n}+x@gmail.com"))),
                    line.map(|n| sha256(&format!("141555501{n:02}"))),
                ],
                Google => [
                    mailbox.map(|n| sha256(&format!("p{n}@gmail.com"))),
                    line.map(|n| sha256(&format!("+141555501{n:02}"))),
                ],
                Webhook => [Some(id.clone()), None],
            };
            identifiers.extend(values.into_iter().flatten());
        }
        identifiers
    }
}
