//! The rows of a CSV file or a sheet that are data: not the title, the header or the totals.

use anyhow::{Context, Result, bail, ensure};

use super::header::{self, HeaderFinder};
use super::row::{Row, Rows};
use crate::import::cell::{Cell, number, quoted};
use crate::import::options::FileOptions;

pub struct Table {
    pub headers: Vec<String>,
    /// 0 if the file has no header.
    pub header_line: u64,
}

impl Table {
    /// Lines up to `preamble` are known not to be part of the table.
    pub fn find(
        rows: &mut dyn Rows,
        preamble: u64,
        options: &FileOptions,
        finder: HeaderFinder<'_>,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        if !options.columns.is_empty() {
            return Ok(Self { headers: options.columns.clone(), header_line: preamble });
        }
        if let Some(line) = options.header_line {
            let mut row = Row::default();
            while rows.read(&mut row)? && row.line < line {}
            ensure!(row.line == line, "--header-line is {line}, and no row starts on that line");
            return Self::under(&row);
        }

        let mut head = Vec::new();
        header::read_head(rows, &mut head)?;
        head.retain(|row| row.line > preamble);
        let at = finder.find(&head).context("it is empty")?;
        let (first, row) = (&head[0], &head[at]);
        if at > 0 {
            warnings.push(format!(
                "line {} is read as the header, and what is above it ({}) as a title; if that is \
                 wrong, pass --header-line",
                row.line,
                quoted(first.filled().next().unwrap_or_default())
            ));
        }
        match row.filled().find(|text| header::is_address(text)) {
            None => {
                if 2 * row.filled().filter(|text| header::is_data(text)).count() >= row.width() {
                    warnings.push(format!(
                        "line {} is read as the header, but looks like data; if the file has no \
                         header, name the columns with --columns",
                        row.line
                    ));
                }
                Self::under(row)
            }
            Some(_) if row.filled().count() == 1 && !row.cell(0).is_empty() => {
                Ok(Self { headers: vec!["email".into()], header_line: row.line - 1 })
            }
            Some(address) => bail!(
                "line {} should name the columns, but holds {}; if the file has no header, name \
                 the columns with --columns, or else pass --header-line",
                row.line,
                quoted(address)
            ),
        }
    }

    fn under(row: &Row) -> Result<Self> {
        if let Some(fault) = &row.fault {
            bail!("the header on line {} {fault}", row.line);
        }
        let headers = row.cells().map(|cell| cell.unguarded(false).text.to_owned());
        Ok(Self { headers: headers.collect(), header_line: row.line })
    }

    /// Visits the rows of data, and returns warnings. A sheet's rows stop at their last value, so
    /// only text can have rows that are `cut_short`.
    pub fn each_row(
        &self,
        rows: &mut dyn Rows,
        may_be_cut_short: bool,
        visit: &mut dyn FnMut(&mut Row) -> Result<()>,
    ) -> Result<Vec<String>> {
        let named_width = self.headers.iter().rposition(|header| !header.is_empty());
        let (mut row, mut totals) = (Row::default(), None::<Row>);
        let (mut short_rows, mut first_short_line) = (0_u64, None);
        while rows.read(&mut row)? {
            if row.line <= self.header_line || !self.is_data(&row) {
                continue;
            }
            // Only the last row can be the totals.
            if let Some(mut earlier) = totals.take() {
                visit(&mut earlier)?;
            }
            if (self.headers.len()..row.width()).any(|column| !row.cell(column).is_empty()) {
                row.fault = Some(format!(
                    "has {} cells, and the header {}; a cell that holds the delimiter needs \
                     quotation marks",
                    row.width(),
                    self.headers.len()
                ));
            } else if may_be_cut_short && Some(row.width()) <= named_width {
                short_rows += 1;
                first_short_line.get_or_insert(row.line);
            }
            if is_totals(&row) {
                totals = Some(row.clone());
            } else {
                visit(&mut row)?;
            }
        }
        let short = first_short_line.map(|line| {
            format!(
                "{short_rows} of the rows have fewer cells than the header, the first on line \
                 {line}; the cells missing at the end are read as blank"
            )
        });
        let totals = totals.map(|row| format!("line {} holds totals, and is left out", row.line));
        Ok(short.into_iter().chain(totals).collect())
    }

    fn is_data(&self, row: &Row) -> bool {
        // Files that were joined end to end repeat their header.
        let is_same = |(cell, header): (Cell<'_>, &String)| cell.text == header;
        let is_header = self.headers.len() > 1
            && row.width() == self.headers.len()
            && row.cells().zip(&self.headers).all(is_same);
        row.filled().next().is_some() && !is_header && !header::is_code_fence(row)
    }
}

fn is_totals(row: &Row) -> bool {
    const LABELS: [&str; 6] = ["total", "totals", "grand total", "sum", "summe", "gesamt"];
    let mut cells = row.filled().peekable();
    let label = cells.next().unwrap_or_default().trim_end_matches(':');
    LABELS.iter().any(|known| label.eq_ignore_ascii_case(known))
        && cells.peek().is_some()
        && cells.all(number::is_number)
}
