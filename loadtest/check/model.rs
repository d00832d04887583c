//! Who should be in each segment, worked out from the seed and the ledger alone.
//!
//! An answer is `None` where either would be right: a window closed while the members were being
//! read, or the ledger has several values for a field and they disagree.

use std::ops::RangeInclusive;

use roaring::RoaringBitmap;

use super::ledger::{Happening, Ledger, Written};
use crate::workload::events::{self, DAY_SECONDS, Event};
use crate::workload::rules::{self, Rule, Selector, Test};
use crate::workload::{Dataset, contacts};

#[derive(Clone, Default)]
pub struct Expected {
    pub members: RoaringBitmap,
    pub undecided: RoaringBitmap,
}

/// One for each segment, good for any moment of `reading`, which is in Unix seconds.
pub fn expected(ledger: &Ledger, reading: RangeInclusive<u32>) -> Vec<Expected> {
    let history = events::history(ledger.dataset);
    let history = history.map(|(event, time)| Happening { event, earliest: time, latest: time });
    let mut happenings: Vec<_> = history.chain(ledger.events.iter().copied()).collect();
    happenings.sort_unstable_by_key(|happening| happening.event.contact);
    let mut by_contact = happenings.chunk_by(|a, b| a.event.contact == b.event.contact).peekable();

    let rules: Vec<_> = rules::ALL.map(rules::rule).collect();
    let mut expected = vec![Expected::default(); rules.len()];
    for contact in 0..ledger.dataset.contacts {
        let mut person = Person {
            seeded: contacts::seeded(ledger.dataset.seed, contact),
            written: ledger.fields.get(&contact).map_or(&[], Vec::as_slice),
            happenings: by_contact.next_if(|own| own[0].event.contact == contact).unwrap_or(&[]),
            reading: reading.clone(),
            segments: Vec::with_capacity(rules.len()),
        };
        for (rule, expected) in rules.iter().zip(&mut expected) {
            let answer = person.meets(rule);
            person.segments.push(answer);
            match answer {
                Some(true) => _ = expected.members.insert(contact),
                Some(false) => {}
                None => _ = expected.undecided.insert(contact),
            }
        }
    }
    expected
}

/// How many contacts meet a rule on attributes as they are imported.
pub fn seeded_count(dataset: Dataset, rule: &Rule) -> u64 {
    let meets = |contact: &u32| {
        let seeded = contacts::seeded(dataset.seed, *contact);
        let person =
            Person { seeded, written: &[], happenings: &[], reading: 0..=0, segments: Vec::new() };
        person.meets(rule) == Some(true)
    };
    (0..dataset.contacts).filter(meets).count() as u64
}

struct Person<'a> {
    seeded: [u32; 20],
    written: &'a [Written],
    happenings: &'a [Happening],
    reading: RangeInclusive<u32>,
    /// The answers for the segments before the one in hand.
    segments: Vec<Option<bool>>,
}

impl Person<'_> {
    fn meets(&self, rule: &Rule) -> Option<bool> {
        match rule {
            Rule::Field(field, test) => {
                let Some(written) = self.written.iter().find(|written| written.field == *field)
                else {
                    return Some(passes(test, self.seeded[*field as usize]));
                };
                let mut answers = written.codes.iter().map(|code| passes(test, *code));
                answers.next().filter(|first| answers.all(|answer| answer == *first))
            }
            Rule::CountAtLeast(selector, least) => self.reaches(selector, *least, |_| 1),
            Rule::AmountAtLeast(selector, least) => {
                self.reaches(selector, *least, |event| event.amount.into())
            }
            Rule::InSegment(segment) => self.segments[*segment as usize],
            Rule::Not(rule) => self.meets(rule).map(|answer| !answer),
            Rule::All(rules) => self.settled_by(false, rules),
            Rule::Any(rules) => self.settled_by(true, rules),
        }
    }

    /// `decisive` if any of the rules gives that.
    fn settled_by(&self, decisive: bool, rules: &[Rule]) -> Option<bool> {
        let mut otherwise = Some(!decisive);
        for rule in rules {
            match self.meets(rule) {
                Some(answer) if answer == decisive => return Some(decisive),
                Some(_) => {}
                None => otherwise = None,
            }
        }
        otherwise
    }

    fn reaches(&self, selector: &Selector, least: u32, worth: fn(&Event) -> u64) -> Option<bool> {
        let window = selector.days * DAY_SECONDS;
        let (mut surely, mut at_most) = (0, 0);
        for Happening { event, earliest, latest } in self.happenings {
            if event.action == selector.action
                && selector.category.is_none_or(|category| category == event.category)
            {
                surely += worth(event) * u64::from(*earliest > self.reading.end() - window);
                at_most += worth(event) * u64::from(*latest > self.reading.start() - window);
            }
        }
        let (is_sure, is_possible) = (surely >= least.into(), at_most >= least.into());
        (is_sure == is_possible).then_some(is_sure)
    }
}

fn passes(test: &Test, code: u32) -> bool {
    match test {
        Test::Is(wanted) => code == *wanted,
        Test::In(wanted) => wanted.contains(&code),
        Test::Above(bound) => code > *bound,
        Test::Below(bound) => code < *bound,
        Test::HasTag(tag) => contacts::tags(code).contains(tag),
    }
}
