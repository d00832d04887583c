//! What things are called.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use ulid::Ulid;

/// A position in a workspace's commit log. The first commit is revision 1.
pub type Revision = u64;

/// A contact's dense number within its workspace. It is never reused, not even when a deleted
/// contact's id comes back.
pub type Ordinal = u32;

/// A set of contacts, by ordinal.
pub type ContactSet = roaring::RoaringBitmap;

macro_rules! ulid_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(Ulid);

        impl $name {
            pub fn generate() -> Self {
                Self(Ulid::generate())
            }

            pub fn to_bytes(self) -> [u8; 16] {
                self.0.to_bytes()
            }

            pub fn from_bytes(bytes: [u8; 16]) -> Self {
                Self(Ulid::from_bytes(bytes))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = ulid::DecodeError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                // The decoder drops the two bits that do not fit, which would let 26-letter
                // words pass for ids.
                if !text.starts_with(|first| ('0'..='7').contains(&first)) {
                    return Err(ulid::DecodeError::InvalidChar);
                }
                text.parse().map(Self)
            }
        }
    };
}

ulid_id! {
    /// Unique across installations, so it also tells a foreign token from one of ours.
    WorkspaceId
}
ulid_id! {
    /// Sorts as its text does, in Rust and in ClickHouse.
    SegmentId
}
ulid_id! {
    /// Names one rebuild of one segment.
    RunId
}
ulid_id! {
    /// Names an API key. It is no secret.
    KeyId
}
