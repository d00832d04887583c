//! Checks that the rules, the index, `segment_members` and the history name the same contacts.

use std::sync::Arc;

use super::evaluator::{Options, Target};
use super::index::Entry;
use super::{Result, SegmentName, Tenant, Wait};
use crate::model::{ContactSet, Membership, Revision, SegmentId};
use crate::store::clickhouse::Lane;

const EXAMPLES: usize = 5;
/// An answer that is only on its way is gone at the next look. One that is wrong stays.
const LOOKS_AT_A_RULE: usize = 4;

pub struct Verification {
    pub revision: Revision,
    pub contacts: u64,
    pub segments: usize,
    /// The segments that were compared with their rules. The others are not meant to match theirs.
    pub rules: usize,
    pub mismatches: Vec<Mismatch>,
}

/// One way in which something differs from the index.
pub struct Mismatch {
    pub segment: Option<SegmentName>,
    pub problem: &'static str,
    pub contacts: u64,
    pub examples: Vec<String>,
}

impl Tenant {
    /// Safe to run under writes: whoever changes meanwhile is left out of the comparison.
    pub async fn verify(self: &Arc<Self>) -> Result<Verification> {
        self.as_writer(self.compare_everything()).await
    }

    async fn compare_everything(&self) -> Result<Verification> {
        let (revision, _) = self.settle(self.revision(), Wait::Segments).await;
        let segments: Vec<_> = self.index.read().entries().map(Entry::id).collect();
        let mut report = Verification {
            revision,
            contacts: self.contact_count(),
            segments: segments.len(),
            rules: 0,
            mismatches: Vec::new(),
        };
        self.note(
            &mut report,
            None,
            "the contacts table differs from the index",
            self.verify_contacts().await?,
        );
        for id in segments {
            if let Some(wrong) = self.verify_rule(id).await? {
                report.rules += 1;
                self.note(&mut report, Some(id), "the rule differs from the index", wrong);
            }
            for (problem, wrong) in self.verify_tables(id).await? {
                self.note(&mut report, Some(id), problem, wrong);
            }
        }
        Ok(report)
    }

    fn note(
        &self,
        report: &mut Verification,
        segment: Option<SegmentId>,
        problem: &'static str,
        wrong: ContactSet,
    ) {
        if !wrong.is_empty() {
            let index = self.index.read();
            let name = |contact| {
                Some(index.contacts.id(contact).to_owned())
                    .filter(|id| !id.is_empty())
                    .unwrap_or(format!("#{contact}"))
            };
            let examples = wrong.iter().take(EXAMPLES).map(name).collect();
            let segment = segment.and_then(|id| index.entry(id)).map(SegmentName::of);
            report.mismatches.push(Mismatch { segment, problem, contacts: wrong.len(), examples });
        }
    }

    async fn verify_contacts(&self) -> Result<ContactSet> {
        let (revision, before, next_ordinal) = {
            let index = self.index.read();
            (index.revision, index.contacts.living().clone(), index.next_ordinal)
        };
        self.flushed(Lane::Contacts, revision).await?;
        let (mut stored, mut misnamed) = (ContactSet::new(), ContactSet::new());
        let compare = |contact, id: Option<&str>, _: &str| {
            let Some(id) = id else { return };
            stored.insert(contact);
            if before.contains(contact) && self.index.read().contacts.id(contact) != id {
                misnamed.insert(contact);
            }
        };
        self.clickhouse().contact_ids(&self.workspace(), compare).await?;
        let index = self.index.read();
        let mut surplus = &stored - &before;
        surplus.remove_range(next_ordinal..);
        Ok((((before - stored) | misnamed) & index.contacts.living()) | surplus)
    }

    /// `None` unless the segment is following its rule.
    async fn verify_rule(&self, id: SegmentId) -> Result<Option<ContactSet>> {
        let mut suspects: Option<ContactSet> = None;
        for _ in 0..LOOKS_AT_A_RULE {
            let target =
                self.index.read().entry(id).filter(|entry| entry.is_following()).map(Target::of);
            let Some(target) = target.transpose()? else { return Ok(None) };
            let mut pass = self
                .pass(&[target], Options { scope: suspects.as_ref(), ..Options::default() })
                .await?;
            self.settle(pass.revision, Wait::Segments).await;
            let index = self.index.read();
            let Some(entry) = index.entry(id) else { return Ok(None) };
            let differing =
                pass.matched.pop().transpose()?.unwrap_or_default() ^ &entry.membership.matched;
            let wrong = (differing & pass.scope & index.contacts.living()) - pass.tracker.written();
            if wrong.is_empty() {
                return Ok(Some(wrong));
            }
            suspects = Some(wrong);
        }
        Ok(suspects)
    }

    async fn verify_tables(&self, id: SegmentId) -> Result<Vec<(&'static str, ContactSet)>> {
        let (revision, membership, size) = {
            let index = self.index.read();
            let Some(entry) = index.entry(id) else { return Ok(Vec::new()) };
            (index.revision, entry.membership.clone(), entry.size)
        };
        self.flushed(Lane::Memberships, revision).await?;
        let members = membership.members();
        let (mut stored, mut listed, mut newer) =
            (Membership::default(), ContactSet::new(), ContactSet::new());
        self.clickhouse()
            .standings((self.id, id), |row| {
                if row.revision > revision {
                    newer.insert(row.contact_ordinal);
                }
                if row.is_member {
                    listed.insert(row.contact_ordinal);
                }
                stored.set_standing(row.contact_ordinal, row.standing());
            })
            .await?;
        // The row of a member deleted meanwhile may have gone to its id's next owner.
        newer |= membership.everyone() - self.index.read().contacts.living() - stored.everyone();
        let rows = (stored.differences(&membership) | (listed ^ &members)) - newer;

        let start = self.workspace().history_start.revision;
        let [entered, left, repeated] =
            self.clickhouse().fold_history((self.id, id), start, revision).await?;
        let is_whole = self.workspace().history_start.revision == 0;
        let unexplained = if is_whole { &members - &entered } else { left & &members };
        let miscounted = if size == members.len() { ContactSet::new() } else { members.clone() };
        Ok(vec![
            ("segment_members differs from the index", rows),
            ("the history differs from the index", (entered - members) | unexplained),
            ("enters and leaves do not alternate", repeated),
            ("the count differs from the members", miscounted),
        ])
    }
}
