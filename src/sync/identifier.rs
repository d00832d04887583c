//! What a destination knows a contact by, normalised and hashed as that destination wants.

use std::str::FromStr;

use rlibphonenumber::{PHONE_NUMBER_UTIL, PhoneNumberFormat};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const EMAIL_BYTES: usize = 254;
const PHONE_BYTES: usize = 64;

type Hash = [u8; 32];

/// The order of the variants is part of the ledger's format.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Identifier {
    Email(Hash),
    Phone(Hash),
    /// Both platforms take these unhashed.
    MobileAdId(String),
    ContactId(String),
    /// Of an id that is itself an email or a phone number.
    HashedContactId(Hash),
}

/// Whose rules of normalisation apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Dialect {
    Meta,
    Google,
    Webhook,
}

/// The country of the phone numbers that are written without a country code.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Region(rlibphonenumber::Region);

impl Identifier {
    pub fn email(text: &str, dialect: Dialect) -> Option<Self> {
        let address = text.trim().to_lowercase();
        let (mailbox, domain) = address.split_once('@')?;
        let is_sound = address.len() <= EMAIL_BYTES
            && !address.contains(|c: char| c.is_whitespace() || c.is_control())
            && !domain.contains('@')
            && domain.contains('.')
            && !domain.split('.').any(str::is_empty);
        let mailbox = match (dialect, domain) {
            (Dialect::Google, "gmail.com" | "googlemail.com") => {
                mailbox.chars().take_while(|c| *c != '+').filter(|c| *c != '.').collect()
            }
            _ => mailbox.to_owned(),
        };
        (is_sound && !mailbox.is_empty()).then(|| Self::Email(hash(&format!("{mailbox}@{domain}"))))
    }

    pub fn phone(text: &str, region: Option<Region>, dialect: Dialect) -> Option<Self> {
        let text = text.trim();
        // The parser can panic on the parameters of a `tel:` URI, which begin with a semicolon.
        if text.len() > PHONE_BYTES || text.contains(';') {
            return None;
        }
        let parse = |text: &str| {
            let number = PHONE_NUMBER_UTIL.parse(text, region.map(|region| region.0));
            number.ok().filter(|number| number.is_valid())
        };
        // People write 00 for "+" even where the region dials abroad in another way.
        let number = parse(text).or_else(|| parse(&format!("+{}", text.strip_prefix("00")?)))?;
        let e164 = number.format_as(PhoneNumberFormat::E164);
        Some(Self::Phone(hash(match dialect {
            Dialect::Meta => e164.trim_start_matches('+'),
            Dialect::Google | Dialect::Webhook => &e164,
        })))
    }

    pub fn mobile_ad_id(text: &str) -> Option<Self> {
        let id = text.trim().to_ascii_lowercase();
        let is_uuid = id.split('-').map(str::len).eq([8, 4, 4, 4, 12])
            && id.chars().all(|c| c == '-' || c.is_ascii_hexdigit());
        // A device whose owner has opted out of tracking reports zeros.
        let is_blank = id.chars().all(|c| c == '-' || c == '0');
        (is_uuid && !is_blank).then_some(Self::MobileAdId(id))
    }

    /// `None` for a forgotten contact.
    pub fn contact_id(id: &str) -> Option<Self> {
        if id.contains('@') || id.starts_with('+') {
            return Some(Self::HashedContactId(hash(id)));
        }
        (!id.is_empty()).then(|| Self::ContactId(id.to_owned()))
    }

    /// As it goes in a request.
    pub fn value(&self) -> String {
        match self {
            Self::Email(hash) | Self::Phone(hash) | Self::HashedContactId(hash) => {
                hex::encode(hash)
            }
            Self::MobileAdId(id) | Self::ContactId(id) => id.clone(),
        }
    }
}

fn hash(text: &str) -> Hash {
    Sha256::digest(text).into()
}

impl TryFrom<String> for Region {
    type Error = &'static str;

    fn try_from(code: String) -> Result<Self, Self::Error> {
        let region = rlibphonenumber::Region::from_str(&code.to_ascii_uppercase()).ok();
        region
            .filter(|region| PHONE_NUMBER_UTIL.get_supported_regions().any(|it| it == *region))
            .map(Self)
            .ok_or("a region is a country's two-letter code, such as US or GB")
    }
}

impl Serialize for Region {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
