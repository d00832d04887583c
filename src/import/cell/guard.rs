//! The leading apostrophe that tells a spreadsheet to leave a cell alone. Exports add it, and
//! imports take it off, but not from a name like `'t Hooft`.

use std::borrow::Cow;

use super::{boolean, is_padding, list, moment, number};

const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

pub fn is_formula(text: &str) -> bool {
    text.starts_with(FORMULA_STARTS)
}

/// Whether a spreadsheet would run `text`, or an import would change it.
pub fn is_needed(text: &str) -> bool {
    is_formula(text) || text.starts_with('\'') || text.starts_with(is_padding) || ends_padded(text)
}

/// Whether an import could take `text` for something other than text.
pub fn looks_typed(text: &str) -> bool {
    number::is_number(text)
        || boolean::parse(text).is_some()
        || moment::parse(text).iter().any(Option::is_some)
        || list::from_json(text).is_some()
}

/// Padding at the end gets a closing apostrophe too, or it would be trimmed.
pub fn add(text: &str) -> String {
    if ends_padded(text) { format!("'{text}'") } else { format!("'{text}") }
}

pub fn add_if(is_needed: bool, text: &str) -> Cow<'_, str> {
    if is_needed { add(text).into() } else { text.into() }
}

/// The text behind the guard, if `cell` has one.
pub fn remove(cell: &str, is_identifier: bool) -> Option<&str> {
    let Some(rest) = cell.strip_prefix('\'') else {
        // The other way to keep zeros from a spreadsheet: ="01234".
        let inner = cell.strip_prefix("=\"")?.strip_suffix('"')?;
        return (!inner.contains('"')).then_some(inner);
    };
    if let Some(inner) = rest.strip_suffix('\'').filter(|inner| ends_padded(inner)) {
        return Some(inner);
    }
    let is_code = is_identifier || !rest.contains(char::is_alphabetic);
    let is_quotation = rest.is_empty() || rest.ends_with('\'');
    (is_needed(rest) || looks_typed(rest) || (is_code && !is_quotation)).then_some(rest)
}

fn ends_padded(text: &str) -> bool {
    text.trim_end_matches('\'').ends_with(is_padding)
}

#[cfg(test)]
mod tests {
    use super::super::Cell;
    use super::*;

    #[test]
    fn every_short_text_comes_back_as_it_was() {
        let alphabet = ["", "'", " ", "=", "\"", "a", "1", "\t"];
        for code in 0..alphabet.len().pow(5) {
            let letter = |place| alphabet[code / alphabet.len().pow(place) % alphabet.len()];
            let text: String = (0..5).map(letter).collect();
            let written = add_if(is_needed(&text), &text);
            assert!(!is_formula(&written));
            for is_identifier in [false, true] {
                assert_eq!(Cell::plain(&written).unguarded(is_identifier).text, text);
            }
        }
    }

    #[test]
    fn an_apostrophe_that_belongs_to_the_text_stays() {
        for text in ["'t Hooft", "'90s music", "'quoted'", "'"] {
            assert_eq!(remove(text, false), None);
        }
        assert_eq!(remove("'N2L 6C2", true), Some("N2L 6C2"));
    }
}
