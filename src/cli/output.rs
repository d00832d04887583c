//! Writing to the terminal, where no text that users wrote may pass for a control sequence.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use comfy_table::presets::NOTHING;
use comfy_table::{CellAlignment, Table};
use serde_json::Value as Json;

/// Control characters, and those that reorder or break the line around them.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape<E: Display>(
    text: &str,
    is_escaped: impl Fn(char) -> bool,
    spell: impl Fn(char) -> E,
) -> Cow<'_, str> {
    if !text.contains(&is_escaped) {
        return text.into();
    }
    text.chars().map(|c| if is_escaped(c) { spell(c).to_string() } else { c.into() }).collect()
}

/// `text` on one line, with escapes such as `\n` and `\u{1b}`.
pub fn printable(text: &str) -> Cow<'_, str> {
    escape(text, is_unprintable, char::escape_default)
}

/// Like [`printable`], but keeps line ends and tabs.
pub fn printable_lines(text: &str) -> Cow<'_, str> {
    escape(text, |c| is_unprintable(c) && !matches!(c, '\n' | '\t'), char::escape_default)
}

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", printable(name))
}

/// JSON itself requires escapes only for the first 32 control characters.
pub fn json_line(value: &Json) -> String {
    escape(&value.to_string(), is_unprintable, |c| format!("\\u{:04x}", u32::from(c))).into_owned()
}

/// Prints a command's result. A reader that has left does not change how the command ends.
pub fn print(text: &str) -> io::Result<()> {
    if text.is_empty() {
        return Ok(());
    }
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

/// Unlike `eprintln!`, this does not panic once standard error is closed.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable_lines(&text.to_string()));
}

pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// As in "1 member" and "2 members".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// To a tenth of a percent, which is not allowed to hide that there are some, or not all.
pub fn percent(share: f64) -> String {
    match share {
        _ if 0.0 < share && share < 0.001 => "<0.1%".to_owned(),
        _ if 0.999 < share && share < 1.0 => ">99.9%".to_owned(),
        _ => format!("{:.1}%", share * 100.0),
    }
}

pub fn lines(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().collect::<Vec<_>>().join("\n")
}

/// Aligned columns with no borders, so that `grep` and `cut` work. Empty cells show as `-`.
pub fn table<Row: IntoIterator<Item = String>>(
    header: &[&str],
    rows: impl IntoIterator<Item = Row>,
) -> String {
    let cell = |text: String| if text.is_empty() { "-".to_owned() } else { text };
    let rows: Vec<Vec<_>> =
        rows.into_iter().map(|row| row.into_iter().map(cell).collect()).collect();
    let holds_numbers = |column: usize| {
        let cells = || rows.iter().filter_map(|row| row.get(column)).filter(|cell| *cell != "-");
        let is_number = |cell: &String| cell.trim_matches(['<', '>', '%']).parse::<f64>().is_ok();
        column > 0 && cells().next().is_some() && cells().all(is_number)
    };
    let header = header.iter().map(|title| (*title).to_owned()).collect();
    let mut table = grid(std::iter::once(&header).chain(&rows));
    for column in table.column_iter_mut().filter(|column| holds_numbers(column.index)) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.trim_fmt()
}

/// Labels with their values. Those with no value are left out.
pub fn sheet<'a>(entries: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let entries = entries.into_iter().filter(|(_, value)| !value.is_empty());
    grid(&entries.map(|(label, value)| vec![label.to_owned(), value]).collect::<Vec<_>>())
        .trim_fmt()
}

fn grid<'a>(rows: impl IntoIterator<Item = &'a Vec<String>>) -> Table {
    let mut table = Table::new();
    table.load_style(NOTHING);
    for row in rows {
        table.add_row(row.iter().map(|cell| printable(cell)).collect::<Vec<_>>());
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelled_out() {
        let text = "é\n\u{1b}[2J\u{9b}\u{202e}";
        assert_eq!(printable(text), r"é\n\u{1b}[2J\u{9b}\u{202e}");
        assert_eq!(json_line(&text.into()), r#""é\n\u001b[2J\u009b\u202e""#);
    }

    #[test]
    fn rounding_hides_nobody() {
        assert_eq!(
            [0.0, 0.000_01, 0.5, 0.999_99, 1.0].map(percent),
            ["0.0%", "<0.1%", "50.0%", ">99.9%", "100.0%"]
        );
    }
}
