//! What the service ought to hold, worked out in the plainest way and with none of its code.

use std::collections::{BTreeMap, BTreeSet};

pub const HOUR: i64 = 3_600_000;
pub const DAY: i64 = 24 * HOUR;

#[derive(Clone, Debug)]
pub enum Rule {
    Plan(&'static str),
    /// The same contacts as `Plan`, but never inline.
    PlanMatches(&'static str),
    SeatsOver(u32),
    SeenWithin(i64),
    SeenToday,
    AtLeast(usize, &'static str, i64),
    Ever(&'static str),
    In(usize),
    Not(Box<Rule>),
    And(Box<Rule>, Box<Rule>),
    Or(Box<Rule>, Box<Rule>),
}

impl Rule {
    pub fn text(&self) -> String {
        match self {
            Rule::Plan(plan) => format!("plan = '{plan}'"),
            Rule::PlanMatches(plan) => format!("plan matches '^{plan}$'"),
            Rule::SeatsOver(seats) => format!("seats > {seats}"),
            Rule::SeenWithin(hours) => format!("seen within {hours}h"),
            Rule::SeenToday => "seen on today".into(),
            Rule::AtLeast(count, event, hours) => {
                format!("count({event} within {hours}h) >= {count}")
            }
            Rule::Ever(event) => format!("did({event})"),
            Rule::In(segment) => format!("in segment 's{segment}'"),
            Rule::Not(rule) => format!("not ({})", rule.text()),
            Rule::And(a, b) => format!("({}) and ({})", a.text(), b.text()),
            Rule::Or(a, b) => format!("({}) or ({})", a.text(), b.text()),
        }
    }
}

#[derive(Default)]
pub struct Contact {
    pub plan: Option<&'static str>,
    pub seats: Option<u32>,
    pub seen: Option<i64>,
    /// Name, time and id.
    pub events: BTreeSet<(&'static str, i64, u32)>,
    /// By segment: pinned in until this time, or out if `None`.
    pub pins: BTreeMap<usize, Option<i64>>,
    pub imported: BTreeSet<usize>,
}

pub struct World {
    pub now: i64,
    /// The time zone's offset from UTC.
    pub offset: i64,
    pub contacts: BTreeMap<String, Contact>,
    pub rules: Vec<Option<Rule>>,
}

impl World {
    pub fn members(&self, segment: usize) -> Vec<String> {
        self.contacts
            .iter()
            .filter(|(_, contact)| self.is_member(segment, contact))
            .map(|(id, _)| id.clone())
            .collect()
    }

    fn is_member(&self, segment: usize, contact: &Contact) -> bool {
        match contact.pins.get(&segment) {
            Some(None) => false,
            Some(Some(until)) if self.now < *until => true,
            _ => {
                contact.imported.contains(&segment)
                    || self.rules[segment].as_ref().is_some_and(|rule| self.holds(rule, contact))
            }
        }
    }

    fn holds(&self, rule: &Rule, contact: &Contact) -> bool {
        let within = |time: i64, hours: i64| self.now - hours * HOUR < time && time <= self.now;
        let day = |time: i64| (time + self.offset).div_euclid(DAY);
        match rule {
            Rule::Plan(plan) | Rule::PlanMatches(plan) => contact.plan == Some(plan),
            Rule::SeatsOver(least) => contact.seats.is_some_and(|seats| seats > *least),
            Rule::SeenWithin(hours) => contact.seen.is_some_and(|seen| within(seen, *hours)),
            Rule::SeenToday => contact.seen.is_some_and(|seen| day(seen) == day(self.now)),
            Rule::AtLeast(count, event, hours) => {
                contact
                    .events
                    .iter()
                    .filter(|(name, time, _)| name == event && within(*time, *hours))
                    .count()
                    >= *count
            }
            Rule::Ever(event) => {
                contact.events.iter().any(|(name, time, _)| name == event && *time <= self.now)
            }
            Rule::In(segment) => self.is_member(*segment, contact),
            Rule::Not(rule) => !self.holds(rule, contact),
            Rule::And(a, b) => self.holds(a, contact) && self.holds(b, contact),
            Rule::Or(a, b) => self.holds(a, contact) || self.holds(b, contact),
        }
    }
}
