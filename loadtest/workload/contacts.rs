//! Contacts of 20 fields. Each value is a small number, its code, until it is written out.

use std::fmt::{self, Display};

use jiff::SignedDuration;
use jiff::civil::{DateTime, date};
use prost_types::Value;
use prost_types::value::Kind as Wire;
use rand::prelude::*;
use serde::{Deserialize, Serialize};

use super::Random;

const FIRST_BIRTHDAY: DateTime = date(1950, 1, 1).at(0, 0, 0, 0);
const FIRST_SEEN: DateTime = date(2025, 1, 1).at(0, 0, 0, 0);
const ID_DIGITS: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Field {
    Email,
    Phone,
    Name,
    Source,
    Plan,
    Country,
    City,
    Language,
    Channel,
    Industry,
    Seats,
    Age,
    Score,
    Balance,
    Visits,
    Newsletter,
    Verified,
    Birthday,
    LastSeen,
    Tags,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    OneOf(&'static [&'static str]),
    /// A text with the code between two others.
    Numbered(&'static str, &'static str),
    Number,
    Flag,
    Date,
    Time,
    /// Two tags: the code's tens, and ten more than its units.
    Tags,
}

impl Field {
    pub const ALL: [Field; 20] = {
        use Field::*;
        [
            Email, Phone, Name, Source, Plan, Country, City, Language, Channel, Industry, Seats,
            Age, Score, Balance, Visits, Newsletter, Verified, Birthday, LastSeen, Tags,
        ]
    };

    /// Its name, its kind, and the codes that it is seeded from.
    const fn definition(self) -> (&'static str, Kind, std::ops::Range<u32>) {
        match self {
            Self::Email => ("email", Kind::Numbered("person", "@example.com"), 0..u32::MAX),
            Self::Phone => ("phone", Kind::Numbered("+1555", ""), 1_000_000..10_000_000),
            Self::Name => ("name", Kind::Numbered("Person ", ""), 0..1_000_000),
            Self::Source => ("source", Kind::OneOf(&["web", "shop", "advert", "referral"]), 0..4),
            Self::Plan => ("plan", Kind::OneOf(&["free", "pro", "enterprise"]), 0..3),
            Self::Country => ("country", Kind::OneOf(&["US", "CA", "GB", "DE", "IN"]), 0..5),
            Self::City => ("city", Kind::Numbered("city-", ""), 0..500),
            Self::Language => ("language", Kind::Numbered("language-", ""), 0..12),
            Self::Channel => ("channel", Kind::Numbered("channel-", ""), 0..8),
            Self::Industry => ("industry", Kind::Numbered("industry-", ""), 0..40),
            Self::Seats => ("seats", Kind::Number, 0..100),
            Self::Age => ("age", Kind::Number, 18..78),
            Self::Score => ("score", Kind::Number, 0..1_000),
            Self::Balance => ("balance", Kind::Number, 0..5_000),
            Self::Visits => ("visits", Kind::Number, 0..300),
            Self::Newsletter => ("newsletter", Kind::Flag, 0..2),
            Self::Verified => ("verified", Kind::Flag, 0..2),
            Self::Birthday => ("birthday", Kind::Date, 0..20_000),
            Self::LastSeen => ("last_seen", Kind::Time, 0..365 * 24 * 3600),
            Self::Tags => ("tags", Kind::Tags, 0..100),
        }
    }

    pub fn name(self) -> &'static str {
        self.definition().0
    }

    pub fn kind(self) -> Kind {
        self.definition().1
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|field| field.name() == name)
    }

    pub fn draw(self, random: &mut Random) -> u32 {
        random.random_range(self.definition().2)
    }

    /// As a cell of a table has it, without quotes.
    pub fn text(self, code: u32) -> impl Display {
        let after = move |first: DateTime, unit: i64| {
            first.saturating_add(SignedDuration::from_secs(unit * i64::from(code)))
        };
        fmt::from_fn(move |out| match self.kind() {
            Kind::OneOf(texts) => out.write_str(texts[code as usize]),
            Kind::Numbered(before, behind) => write!(out, "{before}{code}{behind}"),
            Kind::Number => write!(out, "{code}"),
            Kind::Flag => write!(out, "{}", code == 1),
            Kind::Date => write!(out, "{}", after(FIRST_BIRTHDAY, 24 * 3600).date()),
            Kind::Time => write!(out, "{}", after(FIRST_SEEN, 1)),
            Kind::Tags => {
                let [first, second] = tags(code);
                write!(out, "tag-{first},tag-{second}")
            }
        })
    }

    /// As a request has it.
    pub fn value(self, code: u32) -> Value {
        match self.kind() {
            Kind::Number => code.into(),
            Kind::Flag => (code == 1).into(),
            Kind::Tags => tags(code).map(|tag| Value::from(format!("tag-{tag}"))).to_vec().into(),
            _ => self.text(code).to_string().into(),
        }
    }

    /// The reverse of [`Self::value`], for the kinds that the workload's writes change.
    pub fn code(self, value: &Value) -> Option<u32> {
        let code = match (self.kind(), value.kind.as_ref()?) {
            (Kind::Number, Wire::NumberValue(number)) => *number as u32,
            (Kind::Flag, Wire::BoolValue(flag)) => (*flag).into(),
            (Kind::OneOf(texts), Wire::StringValue(text)) => {
                texts.iter().position(|known| known == text)? as u32
            }
            (Kind::Numbered(before, behind), Wire::StringValue(text)) => {
                text.strip_prefix(before)?.strip_suffix(behind)?.parse().ok()?
            }
            _ => return None,
        };
        (self.value(code) == *value).then_some(code)
    }
}

pub fn tags(code: u32) -> [u32; 2] {
    [code / 10, 10 + code % 10]
}

/// A contact's codes as they are imported, in the order of [`Field::ALL`].
pub fn seeded(seed: u64, contact: u32) -> [u32; 20] {
    let mut random = Random::seed_from_u64(seed.rotate_left(32) ^ u64::from(contact));
    Field::ALL.map(|field| field.draw(&mut random))
}

pub fn id(contact: u32) -> String {
    format!("c{contact:0ID_DIGITS$}")
}

/// The reverse of [`id`].
pub fn number(id: &str) -> Option<u32> {
    let digits = id.strip_prefix('c')?;
    (digits.len() == ID_DIGITS && !digits.starts_with('+')).then(|| digits.parse().ok())?
}
