//! What each column is for, and what it is called, from the headers and the flags alone.

use anyhow::{Context, Result, bail};
use foldhash::HashSet;

use super::{Column, Identity, Role};
use crate::import::cell::{Reading, quoted};
use crate::import::names::{self, Hint, Spellings, field_name};
use crate::import::options::{ColumnOptions, Subject};
use crate::import::schema::Schema;
use crate::model::{limits, text};

/// Headers listed in a message.
const LISTED: usize = 30;

pub struct Roles<'a> {
    pub columns: Vec<Column>,
    schema: &'a Schema,
    /// The columns whose names a flag gave.
    renamed: HashSet<usize>,
}

impl<'a> Roles<'a> {
    pub fn assign(
        headers: &[String],
        subject: &Subject,
        options: &ColumnOptions,
        schema: &'a Schema,
    ) -> Result<(Vec<Column>, Identity)> {
        let mut roles = Self { columns: Vec::new(), schema, renamed: HashSet::default() };
        for (index, header) in headers.iter().enumerate() {
            let name = roles.name_for(header, index);
            // Analytics tools nest an event's properties, as the API does.
            let property = name.strip_prefix("properties.").filter(|_| subject.is_events());
            roles.columns.push(Column::new(header, property.unwrap_or(&name)));
        }
        for (column, name) in &options.renames {
            let index = roles.require(column, "--rename")?;
            roles.columns[index].name = roles.name_for(name, index);
            roles.renamed.insert(index);
        }
        for column in &options.skip {
            let index = roles.require(column, "--skip")?;
            roles.columns[index].role = Role::Skipped("--skip");
        }
        let identity = match subject {
            Subject::Contacts(contacts) => roles.of_contacts(subject, contacts.id_from_line)?,
            Subject::Events(_) => roles.of_events(subject)?,
        };
        roles.keep_only(&options.only, identity)?;
        roles.make_names_distinct();
        for (column, kind) in &options.types {
            let index = roles.require(column, "--type")?;
            roles.columns[index].given_type = Some(*kind);
        }
        Ok((roles.columns, identity))
    }

    /// A field that was registered under an odd name, such as `first name`, keeps it.
    fn name_for(&self, header: &str, index: usize) -> String {
        let exact = text::fold_name(header);
        match field_name(header) {
            _ if self.schema.fields.contains_key(&exact) => exact,
            name if name.is_empty() => format!("column_{}", index + 1),
            name => name,
        }
    }

    fn of_contacts(&mut self, subject: &Subject, id_from_line: bool) -> Result<Identity> {
        let refused_line = self.skip_refusal_columns();
        for spellings in &names::STANDARD_FIELDS {
            self.give_standard_name(spellings);
        }
        let identity = if id_from_line {
            Identity::Line { column: refused_line }
        } else {
            self.identity(subject, &names::ID, "pass --id COLUMN or --id-from-line")?
        };
        for (index, column) in self.columns.iter_mut().enumerate() {
            let is_field = column.name != "id" && self.schema.fields.contains_key(&column.name);
            if identity == Identity::Column(index) && !is_field {
                (column.role, column.name) = (Role::ContactId, "id".into());
            } else if column.role == Role::Value && column.name == "updated_at" {
                column.role = Role::Skipped(Role::SET_BY_SERVICE);
            } else if column.role == Role::Value && column.name == "id" {
                column.displaced = Some(std::mem::replace(&mut column.name, "imported_id".into()));
            }
        }
        Ok(identity)
    }

    fn of_events(&mut self, subject: &Subject) -> Result<Identity> {
        self.skip_refusal_columns();
        let identity = self.identity(subject, &names::EVENT_CONTACT, "pass --id COLUMN")?;
        if let Some(index) = identity.column() {
            self.columns[index].role = Role::ContactId;
            self.columns[index].name = names::EVENT_CONTACT.0.into();
        }
        for (spellings, role) in [
            (names::EVENT_NAME, Role::EventName),
            (names::EVENT_TIME, Role::EventTime),
            (names::EVENT_ID, Role::EventId),
        ] {
            if let Some(index) = self.likeliest(&spellings) {
                (self.columns[index].role, self.columns[index].name) = (role, spellings.0.into());
            }
        }
        let lacks = |role| !self.columns.iter().any(|column| column.role == role);
        match subject {
            Subject::Events(events) if events.event.is_none() && lacks(Role::EventName) => bail!(
                "no column names the event; pass --rename COLUMN=event, or --event NAME for all \
                 rows. {}",
                self.listing()
            ),
            Subject::Events(events) if events.time.is_none() && lacks(Role::EventTime) => bail!(
                "no column has the event's time; pass --rename COLUMN=time, or --time TIME for \
                 all rows. {}",
                self.listing()
            ),
            _ => Ok(identity),
        }
    }

    /// Returns the column of line numbers, in a file of refused rows.
    fn skip_refusal_columns(&mut self) -> Option<usize> {
        for column in &mut self.columns {
            if [names::REFUSED_LINE, names::REFUSED_BECAUSE].contains(&column.name.as_str()) {
                column.role = Role::Skipped("from an earlier import");
            }
        }
        self.columns.iter().position(|column| column.name == names::REFUSED_LINE)
    }

    fn give_standard_name(&mut self, spellings: &Spellings) {
        let is_free = |index: &usize| {
            !self.renamed.contains(index)
                && !self.schema.fields.contains_key(&self.columns[*index].name)
        };
        if let Some(index) = self.likeliest(spellings).filter(is_free) {
            self.columns[index].name = spellings.0.into();
        }
    }

    fn identity(&self, subject: &Subject, ids: &Spellings, remedy: &str) -> Result<Identity> {
        let index = match subject.id_column() {
            Some(column) => self.require(column, "--id")?,
            None => (self.likeliest(ids).or_else(|| self.likeliest(&names::EMAIL))).with_context(
                || format!("no column is an id or an email; {remedy}. {}", self.listing()),
            )?,
        };
        let is_email = names::EMAIL.rank(&self.columns[index].name).is_some();
        Ok(if is_email { Identity::Email(index) } else { Identity::Column(index) })
    }

    fn likeliest(&self, spellings: &Spellings) -> Option<usize> {
        let free = self.columns.iter().enumerate().filter(|(_, column)| column.role == Role::Value);
        let ranked = free.filter_map(|(index, column)| {
            Some((spellings.rank(&column.name)?, !self.renamed.contains(&index), index))
        });
        ranked.min().map(|(.., index)| index)
    }

    fn keep_only(&mut self, only: &[String], identity: Identity) -> Result<()> {
        let kept = only.iter().map(|column| self.require(column, "--only"));
        let kept = kept.collect::<Result<Vec<_>>>()?;
        for (index, column) in self.columns.iter_mut().enumerate() {
            let is_kept =
                only.is_empty() || kept.contains(&index) || identity.column() == Some(index);
            if column.role == Role::Value && !is_kept {
                column.role = Role::Skipped("--only");
            }
        }
        Ok(())
    }

    /// Of two columns with one name, the later is numbered, unless a flag gave it the name.
    fn make_names_distinct(&mut self) {
        let mut order: Vec<_> = (0..self.columns.len()).collect();
        order.retain(|index| self.columns[*index].role == Role::Value);
        order.sort_by_key(|index| !self.renamed.contains(index));
        let wanted: HashSet<_> = self.columns.iter().map(|column| column.name.clone()).collect();
        let mut taken = HashSet::default();
        for index in order {
            let column = &mut self.columns[index];
            if taken.contains(&column.name) {
                let stem: String = column.name.chars().take(limits::NAME_CHARS - 5).collect();
                let mut numbered = (2..).map(|number| format!("{stem}_{number}"));
                let free = numbered.find(|name| !taken.contains(name) && !wanted.contains(name));
                column.displaced = free.map(|free| std::mem::replace(&mut column.name, free));
            }
            taken.insert(column.name.clone());
        }
    }

    /// The column that a flag means: by its header, or else by the name that it is imported under.
    fn require(&self, wanted: &str, flag: &str) -> Result<usize> {
        let name = field_name(wanted);
        let find = |is_it: &dyn Fn(&Column) -> bool| self.columns.iter().position(is_it);
        find(&|column| column.header == wanted.trim())
            .or_else(|| find(&|column| field_name(&column.header) == name))
            .or_else(|| find(&|column| column.name == name))
            .with_context(|| {
                format!("{flag} names {wanted:?}, which is not a column. {}", self.listing())
            })
    }

    fn listing(&self) -> String {
        let headers = self.columns.iter().take(LISTED).map(|column| quoted(&column.header));
        let more = if self.columns.len() > LISTED { " and more" } else { "" };
        format!("The columns are {}{more}", headers.collect::<Vec<_>>().join(", "))
    }
}

impl Column {
    fn new(header: &str, name: &str) -> Self {
        Self {
            header: header.to_owned(),
            name: name.to_owned(),
            role: Role::Value,
            is_new_field: false,
            example: None,
            reading: Reading::TEXT,
            given_type: None,
            displaced: None,
        }
    }

    /// The header may still have the capitals that separate its words.
    pub(super) fn hint(&self) -> Hint {
        match Hint::of(&self.name) {
            Hint::None if field_name(&self.header) == self.name => Hint::of(&self.header),
            hint => hint,
        }
    }
}
