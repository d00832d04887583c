//! A time for each of some contacts.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{ContactSet, Ordinal, Time};

/// At most one time per contact, to be looked up either way round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<(Time, ContactSet)>", into = "Vec<(Time, ContactSet)>")]
pub struct Deadlines {
    by_contact: HashMap<Ordinal, Time>,
    by_time: BTreeMap<Time, ContactSet>,
}

impl Deadlines {
    pub fn get(&self, contact: Ordinal) -> Option<Time> {
        self.by_contact.get(&contact).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ordinal, Time)> {
        self.by_time
            .iter()
            .flat_map(|(time, contacts)| contacts.iter().map(|contact| (contact, *time)))
    }

    pub fn count(&self) -> usize {
        self.by_contact.len()
    }

    pub fn earliest(&self) -> Option<Time> {
        self.by_time.keys().next().copied()
    }

    /// The contacts whose time is `now` or earlier.
    pub fn due(&self, now: Time) -> ContactSet {
        roaring::MultiOps::union(self.by_time.range(..=now).map(|(_, contacts)| contacts))
    }

    pub fn set(&mut self, contact: Ordinal, time: Option<Time>) {
        let old = match time {
            Some(time) => self.by_contact.insert(contact, time),
            None => self.by_contact.remove(&contact),
        };
        if let Some(old) = old
            && let Some(contacts) = self.by_time.get_mut(&old)
        {
            contacts.remove(contact);
            if contacts.is_empty() {
                self.by_time.remove(&old);
            }
        }
        if let Some(time) = time {
            self.by_time.entry(time).or_default().insert(contact);
        }
    }

    pub fn set_all(&mut self, contacts: &ContactSet, time: Option<Time>) {
        if time.is_some() || !self.by_contact.is_empty() {
            contacts.iter().for_each(|contact| self.set(contact, time));
        }
    }

    pub fn restricted_to(&self, contacts: &ContactSet) -> Self {
        if contacts.len() < self.by_contact.len() as u64 {
            contacts.iter().filter_map(|contact| Some((contact, self.get(contact)?))).collect()
        } else {
            self.iter().filter(|(contact, _)| contacts.contains(*contact)).collect()
        }
    }

    /// The contacts whose time differs between the two, or is only in one.
    pub fn differences(&self, other: &Self) -> ContactSet {
        let differing = self.iter().chain(other.iter());
        differing.map(|(contact, _)| contact).filter(|c| self.get(*c) != other.get(*c)).collect()
    }
}

impl Extend<(Ordinal, Time)> for Deadlines {
    fn extend<I: IntoIterator<Item = (Ordinal, Time)>>(&mut self, entries: I) {
        entries.into_iter().for_each(|(contact, time)| self.set(contact, Some(time)));
    }
}

impl FromIterator<(Ordinal, Time)> for Deadlines {
    fn from_iter<I: IntoIterator<Item = (Ordinal, Time)>>(entries: I) -> Self {
        let mut deadlines = Self::default();
        deadlines.extend(entries);
        deadlines
    }
}

impl From<Vec<(Time, ContactSet)>> for Deadlines {
    fn from(groups: Vec<(Time, ContactSet)>) -> Self {
        groups.into_iter().flat_map(|(time, set)| set.into_iter().map(move |c| (c, time))).collect()
    }
}

impl From<Deadlines> for Vec<(Time, ContactSet)> {
    fn from(deadlines: Deadlines) -> Self {
        deadlines.by_time.into_iter().collect()
    }
}
