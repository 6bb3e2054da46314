//! What a member may call itself, and when two names could be taken for each other.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

const MAX_CHARS: usize = 32;
/// Tables show this many digits of an ID.
const SHORT_ID: usize = 8;
/// This many are enough to mislead at a glance.
const GLANCED_ID: usize = 6;
/// No brackets or commas, since those set a table's own remarks apart.
const PUNCTUATION: &str = " -_.'’&+#@";

/// A name that is fit to be shown: visible letters, digits and a little punctuation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberName {
    text: String,
    /// Of the text and of its lower case, since a capital may resemble what its small letter does not.
    skeletons: [String; 2],
}

/// Why a text cannot be a name. It never repeats the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    #[error("a name has 1 to {MAX_CHARS} characters")]
    Length,
    #[error(
        "a name cannot hold U+{:04X}; use letters with their accents built in, digits, spaces and - _ . ' & + # @",
        u32::from(*.0)
    )]
    Character(char),
    #[error("a name starts with a letter or a digit, and has single spaces between its words")]
    Spacing,
    #[error("a word of a name is in one alphabet")]
    MixedAlphabets,
    #[error("a name with right-to-left letters starts with one, and has no left-to-right ones")]
    MixedDirections,
    #[error("a name must not look like an ID")]
    LikeAnId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Alphabet {
    Latin,
    Greek,
    Cyrillic,
    Armenian,
    Georgian,
    Hebrew,
    Arabic,
    /// By its block.
    Indic(u32),
    Thai,
    EastAsian,
}

impl Alphabet {
    /// Only letters in everyday use, which `look_alikes.txt` covers. None is invisible, or steers other text.
    fn of(c: char) -> Option<Self> {
        let code = u32::from(c);
        let alphabet = match code {
            0x41..=0x7a | 0xc0..=0x17e | 0x1a0..=0x1a1 | 0x1af..=0x1b0 | 0x218..=0x21b | 0x1ea0..=0x1ef9 => Self::Latin,
            0x386..=0x3ce => Self::Greek,
            0x400..=0x45f | 0x490..=0x4ff => Self::Cyrillic,
            0x531..=0x586 => Self::Armenian,
            0x5d0..=0x5ea => Self::Hebrew,
            0x621..=0x63f | 0x641..=0x64a | 0x671..=0x6d3 => Self::Arabic,
            0x900..=0xd7f => Self::Indic(code >> 7),
            0xe01..=0xe4e => Self::Thai,
            0x10d0..=0x10f0 => Self::Georgian,
            0x3005 | 0x3041..=0x30fe | 0x4e00..=0x9fff | 0xac00..=0xd7a3 => Self::EastAsian,
            _ => return None,
        };
        // Nuktas, viramas and tone marks are no letters to Unicode, and words need them.
        let is_mark = match alphabet {
            Self::Indic(_) => matches!(code & 0x7f, 0x3c | 0x4d),
            _ => (0xe47..=0xe4e).contains(&code),
        };
        (c.is_alphabetic() || is_mark).then_some(alphabet)
    }

    fn is_right_to_left(self) -> bool {
        matches!(self, Self::Hebrew | Self::Arabic)
    }
}

/// What is left of a text when all that the eye may miss is taken away.
fn skeleton(text: &str) -> String {
    static LOOK_ALIKES: LazyLock<BTreeMap<char, &str>> = LazyLock::new(|| {
        let lines = include_str!("look_alikes.txt").lines().filter(|line| !line.starts_with('#'));
        let entries = lines.flat_map(|line| line.split(' ')).filter_map(|entry| entry.split_once('='));
        entries.flat_map(|(skeleton, characters)| characters.chars().map(move |c| (c, skeleton))).collect()
    });
    let mut skeleton = String::new();
    for c in text.chars().filter(|&c| !PUNCTUATION.contains(c)) {
        match LOOK_ALIKES.get(&c) {
            Some(like) => skeleton.push_str(like),
            None => skeleton.extend(c.to_lowercase()),
        }
    }
    // A capital I is like an l, and case does not count.
    skeleton.replace('i', "l").replace("vv", "w")
}

fn mixes_alphabets(word: &str) -> bool {
    // East Asian writing has no spaces to set a Latin word apart with.
    let joined = |alphabet| if alphabet == Alphabet::EastAsian { Alphabet::Latin } else { alphabet };
    let mut alphabets = word.chars().filter_map(Alphabet::of).map(joined);
    alphabets.next().is_some_and(|first| alphabets.any(|other| other != first))
}

/// Such a name could be shown in the same order as another that is spelt differently.
fn mixes_directions(text: &str) -> bool {
    let starts_right = text.chars().next().and_then(Alphabet::of).is_some_and(Alphabet::is_right_to_left);
    text.chars().filter_map(Alphabet::of).any(|alphabet| alphabet.is_right_to_left() != starts_right)
}

fn is_like_an_id(word: &str) -> bool {
    let has_digit = word.chars().any(|c| c.is_ascii_digit());
    let is_hex = |c: char| c.is_ascii_hexdigit() || (has_digit && matches!(c, 'o' | 'l'));
    let skeleton = skeleton(word);
    skeleton.len() >= SHORT_ID && skeleton.chars().all(is_hex)
}

impl FromStr for MemberName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if text.is_empty() || text.chars().nth(MAX_CHARS).is_some() {
            return Err(NameError::Length);
        }
        let is_allowed = |c: char| c.is_ascii_digit() || PUNCTUATION.contains(c) || Alphabet::of(c).is_some();
        if let Some(refused) = text.chars().find(|&c| !is_allowed(c)) {
            return Err(NameError::Character(refused));
        }
        let first = &text[..text.ceil_char_boundary(1)];
        if skeleton(first).is_empty() || text.ends_with(' ') || text.contains("  ") {
            return Err(NameError::Spacing);
        }
        let words = || text.split(|c| PUNCTUATION.contains(c));
        if words().any(mixes_alphabets) {
            return Err(NameError::MixedAlphabets);
        }
        if mixes_directions(text) {
            return Err(NameError::MixedDirections);
        }
        if words().any(is_like_an_id) {
            return Err(NameError::LikeAnId);
        }
        Ok(Self { text: text.to_owned(), skeletons: [skeleton(text), skeleton(&text.to_lowercase())] })
    }
}

impl fmt::Display for MemberName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

/// All that a member is known by.
pub(super) struct Likeness<'a> {
    id_start: String,
    name: Option<&'a MemberName>,
}

impl<'a> Likeness<'a> {
    pub(super) fn new(id: &str, name: Option<&'a MemberName>) -> Self {
        Self { id_start: skeleton(&format!("{id:.GLANCED_ID$}")), name }
    }

    /// Whether `name`, on another member, could be taken for this one.
    pub(super) fn is_evoked_by(&self, name: &MemberName) -> bool {
        let is_like = |skeleton: &String| self.name.is_some_and(|own| own.skeletons.contains(skeleton));
        name.skeletons.iter().any(|skeleton| is_like(skeleton) || skeleton.contains(&self.id_start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn evokes(name: &str, other: &str) -> bool {
        Likeness::new("3fa05f641234", Some(&other.parse().unwrap())).is_evoked_by(&name.parse().unwrap())
    }

    #[test]
    fn names_in_many_alphabets_are_kept_as_they_are() {
        let names = "Zoë’s node #2,Rebecca,node20241,Nguyễn,Олег's Pi,Σοφία,\
                     東京のnode,민준,לאה 2,ليلى,लक्ष्मी,น้อง,7,Coldfeed";
        for name in names.split(',') {
            assert_eq!(name.parse::<MemberName>().map(|it| it.to_string()).as_deref(), Ok(name));
        }
    }

    #[test]
    fn what_is_invisible_or_steers_other_text_is_refused() {
        let unseen =
            "\u{200b}\u{200d}\u{202e}\u{2066}\u{200f}\u{61c}\u{ad}\u{a0}\u{3164}\u{115f}\u{fe0f}\u{e0041}\u{301}";
        for c in unseen.chars().chain("\n\t\u{1b}\u{9b}<>\"`(,\\ａ𝐚".chars()) {
            assert_eq!(format!("a{c}b").parse::<MemberName>(), Err(NameError::Character(c)));
        }
    }

    #[test]
    fn a_name_that_would_mislead_by_itself_is_refused() {
        for (name, error) in [
            ("", NameError::Length),
            (&"x".repeat(33), NameError::Length),
            ("-", NameError::Spacing),
            ("\u{94d}a", NameError::Spacing),
            ("attic  online", NameError::Spacing),
            ("attic ", NameError::Spacing),
            ("\u{430}ttic", NameError::MixedAlphabets),
            ("1 לאה", NameError::MixedDirections),
            ("לאה attic", NameError::MixedDirections),
            ("3fa85f64", NameError::LikeAnId),
            ("deadbeef", NameError::LikeAnId),
            ("attic 3FA8Ol64", NameError::LikeAnId),
            ("3\u{430}\u{441}85\u{435}64", NameError::LikeAnId),
        ] {
            assert_eq!(name.parse::<MemberName>(), Err(error), "{name:?}");
        }
    }

    #[test]
    fn names_are_alike_whatever_their_case_accents_alphabet_and_punctuation() {
        for (name, other) in [
            ("attic", "attic"),
            ("ATTIC", "attic"),
            ("att\u{ed}c.", "attic"),
            ("0ffice", "Office"),
            ("rack l", "rack-1"),
            ("horne", "home"),
            ("\u{441}\u{43e}\u{440}\u{435}", "cope"),
            ("\u{41d}\u{41e}\u{41c}\u{415}", "home"),
            ("Борис", "борис"),
            ("エロ", "工口"),
        ] {
            assert!(evokes(name, other) && evokes(other, name), "{name} {other}");
        }
        assert!(!evokes("rack-1", "rack-2") && !evokes("attic", "attic 2") && !evokes("東京", "京都"));
    }

    #[test]
    fn a_name_that_spells_out_the_start_of_an_id_evokes_its_member() {
        assert!(evokes("3fa0 5f64", "attic") && evokes("I am 3FAO5F", "attic") && !evokes("3fa0", "attic"));
    }
}
