//! Queries for the moments at which edges fall due.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::checks::{all, any, time_between};
use crate::model::sql::{Param, Params, Statement};
use crate::model::{Day, FieldType, Time, Workspace};
use crate::rule::time::first_day_from;
use crate::rule::{Edge, EdgeSource};

const EDGES_PER_STATEMENT: usize = 200;
/// Their starts have to fit in one parameter.
const DAYS_PER_STATEMENT: usize = 4_000;

/// An edge's position among those asked about, and its offset.
type Numbered = (usize, i64);

/// Statements that find when `edges` fall due in `(after, through]`. A row is an edge's position in
/// `edges` (`UInt32`), a contact's ordinal (`UInt32`) and the moment (`Int64` milliseconds). One
/// statement repeats no row.
pub fn edge_scans(
    edges: &[Edge],
    workspace: &Workspace,
    after: Time,
    through: Time,
) -> Vec<Statement> {
    let mut by_source: BTreeMap<&EdgeSource, Vec<Numbered>> = BTreeMap::new();
    for (position, edge) in edges.iter().enumerate() {
        by_source.entry(&edge.source).or_default().push((position, edge.offset_ms));
    }
    let mut statements = Vec::new();
    for (source, edges) in by_source {
        let Some(rows) = Rows::of(source, workspace) else { continue };
        let search = Search { rows, workspace, after, through };
        if let Some(millis) = &search.rows.millis {
            let batches = edges.chunks(EDGES_PER_STATEMENT);
            statements.extend(batches.map(|edges| search.instants(millis, edges)));
        }
        if let Some(day) = &search.rows.day {
            statements.extend(edges.iter().flat_map(|edge| search.days(day, *edge)));
        }
    }
    statements
}

/// Where an edge's source is stored.
struct Rows {
    params: Params,
    ordinal: &'static str,
    table: String,
    filter: String,
    /// The source as an instant: whether a row has one, and its milliseconds.
    millis: Option<(String, String)>,
    /// The source as a date: whether a row has one, and its number.
    day: Option<(String, String)>,
    is_event_time: bool,
}

impl Rows {
    fn of(source: &EdgeSource, workspace: &Workspace) -> Option<Self> {
        let mut params = Params::default();
        let (event, property) = match source {
            EdgeSource::Event(event) => (event, None),
            EdgeSource::Property { event, name } => (event, Some(params.text(name))),
            EdgeSource::Field(id) => {
                let field = workspace.fields.get(*id)?;
                let column = field.column();
                let read = |kind, convert| {
                    let value = format!("{convert}(assumeNotNull({column}))");
                    (field.kind == kind).then(|| (format!("isNotNull({column})"), value))
                };
                return Some(Self {
                    params,
                    ordinal: "ordinal",
                    table: format!("{} FINAL", workspace.contacts_table()),
                    filter: "NOT is_deleted".to_owned(),
                    millis: read(FieldType::Timestamp, "toUnixTimestamp64Milli"),
                    day: read(FieldType::Date, "toInt32"),
                    is_event_time: false,
                });
            }
        };
        let mut filter = vec![format!("workspace_id = {}", params.text(workspace.id))];
        filter.extend(event.iter().map(|name| format!("name = {}", params.text(name))));
        let read = |map, convert| {
            let name = property.as_ref()?;
            Some((format!("has({map}, {name})"), format!("{convert}({map}[{name}])")))
        };
        let own_time = || ("true".to_owned(), "toUnixTimestamp64Milli(time)".to_owned());
        Some(Self {
            params,
            ordinal: "contact_ordinal",
            // Every version of an event has the same time, so that needs no deduplication.
            table: if property.is_some() { "events FINAL" } else { "events" }.to_owned(),
            filter: all(filter),
            millis: Some(
                read("time_properties", "toUnixTimestamp64Milli").unwrap_or_else(own_time),
            ),
            day: read("date_properties", "toInt32"),
            is_event_time: property.is_none(),
        })
    }
}

struct Search<'a> {
    rows: Rows,
    workspace: &'a Workspace,
    after: Time,
    through: Time,
}

impl Search<'_> {
    /// The sources whose edge at `offset` falls in the span searched.
    fn sources(&self, offset: i64) -> RangeInclusive<Time> {
        Time(self.after.0.saturating_sub(offset).saturating_add(1))
            ..=Time(self.through.0.saturating_sub(offset))
    }

    fn instants(&self, (is_set, millis): &(String, String), edges: &[Numbered]) -> Statement {
        let mut params = self.rows.params.clone();
        let in_span = any(edges.iter().map(|(_, offset)| self.sources(*offset)).map(|times| {
            if self.rows.is_event_time {
                time_between(&times, &mut params)
            } else {
                params.between(millis, times.start().0, times.end().0)
            }
        }));
        let edges: Vec<_> = edges.iter().map(|(at, offset)| format!("({at}, {offset})")).collect();
        let edge = format!(
            "(arrayJoin(arrayFilter(each -> {millis} + each.2 BETWEEN {} AND {}, \
             CAST([{}] AS Array(Tuple(UInt32, Int64))))) AS falling).1",
            self.after.0.saturating_add(1),
            self.through.0,
            edges.join(", ")
        );
        let due = format!("{millis} + falling.2");
        self.statement(params, &edge, &due, [is_set.clone(), in_span])
    }

    /// There are no statements unless a day's start, plus `offset`, falls in the span.
    fn days(
        &self,
        (is_set, day): &(String, String),
        (position, offset): Numbered,
    ) -> Vec<Statement> {
        let (zone, sources) = (&self.workspace.settings.time_zone, self.sources(offset));
        let first = first_day_from(*sources.start(), zone).max(*Day::STORABLE.start());
        let days: Vec<_> = (first.0..=Day::STORABLE.end().0)
            .map(|day| (day, zone.start_of(Day(day))))
            .take_while(|(_, start)| start <= sources.end())
            .collect();
        let statements = days.chunks(DAYS_PER_STATEMENT).filter_map(|days| {
            let (first, last) = (days.first()?.0, days.last()?.0);
            let mut params = self.rows.params.clone();
            let dues = days.iter().map(|(_, start)| start.0.saturating_add(offset)).collect();
            let dues = params.bind("Array(Int64)", Param::Integers(dues));
            let due = format!("{dues}[{day} - ({first}) + 1]");
            let in_span = format!("{day} BETWEEN {first} AND {last}");
            Some(self.statement(
                params,
                &format!("toUInt32({position})"),
                &due,
                [is_set.clone(), in_span],
            ))
        });
        statements.collect()
    }

    fn statement(
        &self,
        params: Params,
        edge: &str,
        due: &str,
        conditions: [String; 2],
    ) -> Statement {
        let Rows { ordinal, table, filter, .. } = &self.rows;
        let filter = all([filter.clone()].into_iter().chain(conditions));
        params.statement(format!(
            "SELECT DISTINCT {edge} AS edge, {ordinal} AS contact, {due} AS due\nFROM {table}\nWHERE {filter}"
        ))
    }
}
