//! SQL text, and the values that travel beside it.

use serde::Serialize;

use super::{ContactSet, Time};

/// ClickHouse refuses a parameter over 128 KiB, and escaping can double a text's length.
const PARAM_BYTES: usize = 60 << 10;

/// A ClickHouse statement whose values are all server-side parameters.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Statement {
    pub text: String,
    pub params: Params,
}

/// The values of one statement. The value at position `n` is the parameter `pn`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Params(Vec<Param>);

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Param {
    Text(String),
    Integer(i64),
    Texts(Vec<String>),
    Integers(Vec<i64>),
}

impl Params {
    /// Returns the placeholder for `value`, which ClickHouse reads as `sql_type`.
    pub fn bind(&mut self, sql_type: &str, value: Param) -> String {
        self.0.push(value);
        format!("{{p{}:{sql_type}}}", self.0.len() - 1)
    }

    pub fn text(&mut self, value: impl ToString) -> String {
        self.bind("String", Param::Text(value.to_string()))
    }

    pub fn integer(&mut self, value: impl TryInto<i64>) -> String {
        self.bind("Int64", Param::Integer(value.try_into().unwrap_or(i64::MAX)))
    }

    pub fn time(&mut self, value: Time) -> String {
        let storable = value.clamp(*Time::STORABLE.start(), *Time::STORABLE.end());
        format!("fromUnixTimestamp64Milli({}, 'UTC')", self.integer(storable.0))
    }

    /// A condition that `column` is one of `values`, however many there are.
    pub fn among_texts(
        &mut self,
        column: &str,
        values: impl IntoIterator<Item = String>,
    ) -> String {
        let chunks = chunk(values, |text| text.len() + 3).into_iter().map(Param::Texts);
        self.among(column, "Array(String)", chunks)
    }

    /// A condition that `column` is the ordinal of one of `contacts`.
    pub fn among_contacts(&mut self, column: &str, contacts: &ContactSet) -> String {
        let chunks = chunk(contacts.iter().map(i64::from), |_| 6).into_iter().map(Param::Integers);
        self.among(column, "Array(UInt32)", chunks)
    }

    fn among(
        &mut self,
        column: &str,
        sql_type: &str,
        chunks: impl Iterator<Item = Param>,
    ) -> String {
        let tests: Vec<_> =
            chunks.map(|chunk| format!("{column} IN {}", self.bind(sql_type, chunk))).collect();
        if tests.is_empty() { "false".to_owned() } else { format!("({})", tests.join(" OR ")) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (String, &Param)> {
        self.0.iter().enumerate().map(|(position, value)| (format!("p{position}"), value))
    }

    pub fn statement(self, text: String) -> Statement {
        Statement { text, params: self }
    }
}

impl From<String> for Statement {
    fn from(text: String) -> Self {
        Params::default().statement(text)
    }
}

/// Splits `values` into runs that each fit in one parameter.
pub fn chunk<T>(values: impl IntoIterator<Item = T>, size: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
    let mut chunks: Vec<Vec<T>> = Vec::new();
    let mut used = 0;
    for value in values {
        let needed = size(&value);
        match chunks.last_mut() {
            Some(last) if used + needed <= PARAM_BYTES => last.push(value),
            _ => {
                chunks.push(vec![value]);
                used = 0;
            }
        }
        used += needed;
    }
    chunks
}
