//! What "ignoring case" means.
//!
//! Each character becomes the lower case of its upper case, which also unites `σ` with `ς`, `k`
//! with the Kelvin sign, and `i` with Turkish `İ` and `ı`. `ß` becomes `ss`. ClickHouse is told
//! these mappings rather than asked for its own, so the two evaluators cannot drift apart with
//! their versions of Unicode.

use std::collections::BTreeSet;
use std::sync::LazyLock;

/// The letters that fold to `ss`.
pub const SHARP_S: [char; 2] = ['ß', 'ẞ'];

/// No later plane of Unicode has letters with case.
const LAST_CASED: char = '\u{1FFFF}';

/// The characters outside ASCII that folding turns into one other character.
static CHANGES: LazyLock<Vec<(char, char)>> = LazyLock::new(|| {
    ('\u{80}'..=LAST_CASED)
        .map(|c| (c, fold_char(c)))
        .filter(|(from, to)| from != to && !SHARP_S.contains(from))
        .collect()
});

pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    fold_into(text, &mut folded);
    folded
}

/// Overwrites `folded`.
pub fn fold_into(text: &str, folded: &mut String) {
    folded.clear();
    if text.is_ascii() {
        folded.push_str(text);
        folded.make_ascii_lowercase();
        return;
    }
    for c in text.chars() {
        if SHARP_S.contains(&c) {
            folded.push_str("ss");
        } else {
            folded.push(fold_char(c));
        }
    }
}

fn fold_char(c: char) -> char {
    let mut upper = c.to_uppercase();
    let upper = if upper.len() == 1 { upper.next().unwrap_or(c) } else { c };
    upper.to_lowercase().next().unwrap_or(upper)
}

/// The characters outside ASCII that fold into `alphabet`, and what each becomes. A search for text
/// written in that alphabet gives the same answer whether or not any others are folded.
pub fn changes_into(alphabet: &BTreeSet<char>) -> (String, String) {
    CHANGES.iter().copied().filter(|(_, to)| alphabet.contains(to)).unzip()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unites_the_cases_of_every_script() {
        for (one, other) in [
            ("MÜNCHEN", "münchen"),
            ("STRASSE", "Straße"),
            ("ẞ", "ß"),
            ("DİYARBAKIR", "Diyarbakır"),
            ("ΟΔΟΣ", "οδος"),
            ("\u{212A}", "k"),
            ("ǅ", "ǆ"),
            ("𐐀", "𐐨"),
        ] {
            assert_eq!(fold(one), fold(other));
        }
        assert_ne!(fold("é"), fold("e"));
    }

    /// `changes_into` relies on both.
    #[test]
    fn folded_characters_stay_as_they_are_and_the_table_misses_none() {
        for c in char::MIN..=char::MAX {
            let folded = fold_char(c);
            assert_eq!(fold_char(folded), folded, "{c:?}");
            assert!(c <= LAST_CASED || folded == c, "{c:?}");
        }
    }
}
