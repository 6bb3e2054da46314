//! Block heights as people type them.

use tfr::Height;

/// Takes `840000`, and digits in threes such as `840_000`, `840,000` or `840 000`.
pub(crate) fn height(text: &str) -> Result<Height, String> {
    let groups: Vec<&str> = text.trim().split(['_', ',', ' ', '\'', '\u{a0}', '\u{202f}']).collect();
    let in_threes = !groups[0].is_empty() && groups[1..].iter().all(|group| group.len() == 3);
    let number = groups.concat().parse().ok().filter(|_| in_threes);
    number.map(Height).ok_or_else(|| "write a height as a whole number, such as 840000 or 840_000".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_may_come_in_threes_and_nothing_is_guessed() {
        for text in ["840000", " 840_000 ", "840,000", "840 000", "840\u{202f}000"] {
            assert_eq!(height(text), Ok(Height(840_000)), "{text}");
        }
        for text in ["", "840.000", "1,5", "_840", "-1", "840k", "4294967296"] {
            assert!(height(text).is_err(), "{text}");
        }
    }
}
