//! Turning bitmaps of changes into rows, a bounded number at a time.

use foldhash::HashMap;

use crate::engine::tasks::crunch;
use crate::engine::{Result, Tenant};
use crate::model::{Commit, ContactSet, MembershipChange, Ordinal, SegmentId, Time};
use crate::store::clickhouse::MembershipRows;

/// The rows made in one go, during which no commit can be applied.
const ROWS_PER_STEP: usize = 8_192;
const INSERT_BYTES: usize = 64 << 20;

impl Tenant {
    pub(super) async fn flush_memberships(&self, commits: &[&Commit]) -> Result<()> {
        let clickhouse = self.clickhouse();
        let mut entry_times = self.entry_times(commits).await?;
        let mut rows = MembershipRows::new(self.id);
        for (commit, change) in changes(commits) {
            let mut entered_at = entry_times.get_mut(&change.segment);
            let mut touched = change.touched.iter();
            while touched.len() > 0 {
                crunch(touched.len(), || {
                    let index = self.index.read();
                    let contacts = touched.by_ref().take(ROWS_PER_STEP).map(|contact| {
                        let time = entered_at.as_mut().and_then(|times| times.get_mut(&contact));
                        let time = time.map(|time| {
                            if change.entered.contains(contact) {
                                *time = commit.time;
                            }
                            *time
                        });
                        (contact, index.contacts.id(contact), time)
                    });
                    rows.add(commit, change, contacts);
                });
                if rows.size() >= INSERT_BYTES {
                    clickhouse
                        .insert_memberships(std::mem::replace(
                            &mut rows,
                            MembershipRows::new(self.id),
                        ))
                        .await?;
                }
            }
        }
        clickhouse.insert_memberships(rows).await?;
        clickhouse.insert_sizes(self.id, commits).await?;
        // Last, so that analysts never see a segment as ready before its members are there.
        Ok(clickhouse.insert_segments(self.id, commits).await?)
    }

    /// A row replaces the whole of the one before it. So for members whose rows change while they
    /// stay, this fetches the one thing that commits do not carry: when they entered.
    async fn entry_times(
        &self,
        commits: &[&Commit],
    ) -> Result<HashMap<SegmentId, HashMap<Ordinal, Time>>> {
        let mut staying: HashMap<SegmentId, (ContactSet, Time)> = HashMap::default();
        for (commit, change) in changes(commits) {
            let stayed = change.after.members() - &change.entered;
            if !stayed.is_empty() {
                staying.entry(change.segment).or_insert((ContactSet::new(), commit.time)).0 |=
                    stayed;
            }
        }
        let mut entry_times = HashMap::default();
        for (segment, (contacts, first_change)) in staying {
            // Those with no row yet enter within this batch, which then sets their time.
            let mut times: HashMap<_, _> =
                contacts.iter().map(|contact| (contact, first_change)).collect();
            let mut rest = contacts.iter();
            while rest.len() > 0 {
                let ids = {
                    let index = self.index.read();
                    rest.by_ref()
                        .take(ROWS_PER_STEP)
                        .map(|contact| index.contacts.id(contact).to_owned())
                        .collect()
                };
                times.extend(self.clickhouse().entry_times((self.id, segment), ids).await?);
            }
            entry_times.insert(segment, times);
        }
        Ok(entry_times)
    }
}

fn changes<'a>(commits: &[&'a Commit]) -> Vec<(&'a Commit, &'a MembershipChange)> {
    commits
        .iter()
        .flat_map(|commit| commit.changes.iter().map(|change| (*commit, change.as_ref())))
        .collect()
}
