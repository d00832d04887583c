//! The spellings of true and false.

/// How much a spelling says about its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    /// `true` and `false`, in the languages that spreadsheets translate them to.
    Literal,
    YesNo,
    /// Could be something else, as `F` could, until its opposite turns up.
    Short,
    Digit,
}

const SPELLINGS: [(&str, &str, Spelling); 11] = [
    ("true", "false", Spelling::Literal),
    ("yes", "no", Spelling::YesNo),
    ("1", "0", Spelling::Digit),
    ("y", "n", Spelling::Short),
    ("t", "f", Spelling::Short),
    ("on", "off", Spelling::Short),
    ("ja", "nein", Spelling::Short),
    ("oui", "non", Spelling::Short),
    ("wahr", "falsch", Spelling::Literal),
    ("vrai", "faux", Spelling::Literal),
    ("verdadero", "falso", Spelling::Literal),
];

pub fn parse(text: &str) -> Option<(bool, Spelling)> {
    SPELLINGS.iter().find_map(|(yes, no, spelling)| {
        let is_true = text.eq_ignore_ascii_case(yes);
        (is_true || text.eq_ignore_ascii_case(no)).then_some((is_true, *spelling))
    })
}
