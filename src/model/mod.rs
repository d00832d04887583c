//! Plain data shared by every layer, and the rules that keep it valid. No I/O happens here.

mod commit;
mod contact;
mod deadlines;
mod event;
mod field;
mod ids;
mod invalid;
pub mod limits;
mod membership;
pub mod rule;
mod run;
mod segment;
pub mod sql;
pub mod text;
mod time;
mod value;
mod workspace;

pub use commit::{Cause, Commit, DeletedContact, MembershipChange, Progress, Receipt};
pub use contact::{Contact, ContactPatch, ContactRow, CorruptRecord, contact_id};
pub use deadlines::Deadlines;
pub use event::{Event, EventInput, Property};
pub use field::{Field, FieldId, FieldType, Fields};
pub use ids::{ContactSet, Ordinal, Revision, RunId, SegmentId, WorkspaceId};
pub use invalid::Invalid;
pub use membership::{Membership, Source, Standing};
pub use rule::Rule;
pub use run::{Run, RunCounts, RunState, Trigger};
pub use segment::{Build, Definition, Freshness, Refresh, Segment, Status};
pub use time::{Day, Time, Zone};
pub use value::{Input, Value};
pub use workspace::{Settings, Workspace};
