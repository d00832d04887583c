//! From a member's fields to what one destination may be sent.

use prost_types::Struct;
use prost_types::value::Kind;
use serde::{Deserialize, Serialize};

use super::identifier::{Dialect, Identifier, Region};
use crate::model::text::fold_name;

/// Where an identifier comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Email,
    Phone,
    MobileAdId,
    ContactId,
}

/// All the settings that decide a member's profile. If any changes, every member is read again.
#[derive(Clone, Serialize)]
pub struct Recipe {
    pub dialect: Dialect,
    pub sources: Vec<Source>,
    pub region: Option<Region>,
    pub consent_field: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// Empty for a member who is left out.
    pub identifiers: Vec<Identifier>,
    pub lacks_consent: bool,
    /// The values that were set, but made no identifier.
    pub unusable: u8,
}

impl Source {
    fn field(self) -> Option<&'static str> {
        match self {
            Source::Email => Some("email"),
            Source::Phone => Some("phone"),
            Source::MobileAdId => Some("mobile_ad_id"),
            Source::ContactId => None,
        }
    }
}

impl Recipe {
    /// The fields to watch.
    pub fn fields(&self) -> Vec<String> {
        let sources = self.sources.iter().filter_map(|source| source.field());
        sources.chain(self.consent_field.as_deref()).map(str::to_owned).collect()
    }

    pub fn profile(&self, contact_id: &str, fields: Option<&Struct>) -> Profile {
        if self.consent_field.as_ref().is_some_and(|name| !is_consent(value(fields, name))) {
            return Profile { lacks_consent: true, ..Profile::default() };
        }
        let mut profile = Profile::default();
        for source in &self.sources {
            let text = match source.field().map(|name| value(fields, name)) {
                None => contact_id,
                Some(Some(Kind::StringValue(text))) if !text.trim().is_empty() => text,
                Some(_) => continue,
            };
            let identifier = match source {
                Source::Email => Identifier::email(text, self.dialect),
                Source::Phone => Identifier::phone(text, self.region, self.dialect),
                Source::MobileAdId => Identifier::mobile_ad_id(text),
                Source::ContactId => Identifier::contact_id(text),
            };
            profile.unusable += u8::from(identifier.is_none());
            profile.identifiers.extend(identifier);
        }
        profile
    }
}

/// The service takes a field's name in any case, and answers with its own spelling.
fn value<'a>(fields: Option<&'a Struct>, name: &str) -> Option<&'a Kind> {
    let fields = &fields?.fields;
    let respelt = || fields.iter().find(|(key, _)| fold_name(key) == fold_name(name));
    fields.get(name).or_else(|| Some(respelt()?.1))?.kind.as_ref()
}

/// Anything short of a plain yes is a no.
fn is_consent(value: Option<&Kind>) -> bool {
    match value {
        Some(Kind::BoolValue(given)) => *given,
        Some(Kind::NumberValue(number)) => *number == 1.0,
        Some(Kind::StringValue(text)) => {
            ["true", "yes", "granted", "1"].iter().any(|yes| text.trim().eq_ignore_ascii_case(yes))
        }
        _ => false,
    }
}
