//! Cuts a JSON array into its elements without parsing them, so that a batch takes no memory for each call.

use std::io;

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};

use crate::gateway::content::PIECE_LEN;

/// Finds the outermost array's brackets and commas, in text that may come in chunks.
#[derive(Default)]
struct Scanner {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
}

impl Scanner {
    /// Cuts off the text before the next of them, and drops the mark itself. `None` if `text` ends first.
    fn cut(&mut self, text: &mut Bytes) -> Option<Bytes> {
        let index = text.iter().position(|byte| self.is_mark(*byte))?;
        Some(text.split_to(index + 1).split_to(index))
    }

    fn is_mark(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'"' => self.is_in_string = !self.is_in_string,
            _ if self.is_in_string => self.is_escaped = byte == b'\\',
            b'[' | b'{' => {
                self.depth += 1;
                return self.depth == 1;
            }
            b']' | b'}' => {
                self.depth = self.depth.saturating_sub(1);
                return self.depth == 0;
            }
            b',' => return self.depth == 1,
            _ => {}
        }
        false
    }
}

pub(super) fn is_array(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"[")
}

pub(super) fn of(mut array: Bytes) -> impl Iterator<Item = Bytes> + Send + use<> {
    let mut scanner = Scanner::default();
    std::iter::from_fn(move || scanner.cut(&mut array)).skip(1).filter(|element| !element.trim_ascii().is_empty())
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Fragment {
    /// A whole element, or the start of one that is longer than a piece.
    First(Bytes),
    More(Bytes),
}

/// The elements of an array that is too long to hold. It fails if the array does not end.
pub(super) fn streamed(
    chunks: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
) -> impl Stream<Item = io::Result<Fragment>> + Send {
    let start = (chunks, Scanner::default(), Bytes::new(), false);
    stream::try_unfold(start, async |(mut chunks, mut scanner, mut rest, is_midway)| {
        let mut text = Vec::new();
        let is_cut_short = loop {
            let is_inside = scanner.depth > 0;
            match scanner.cut(&mut rest) {
                Some(_) if !is_inside => continue,
                Some(end) => {
                    text.extend_from_slice(&end);
                    break false;
                }
                None => text.extend_from_slice(&std::mem::take(&mut rest)),
            }
            if text.len() > PIECE_LEN {
                break true;
            }
            rest = match chunks.try_next().await? {
                Some(chunk) => chunk,
                None if scanner.depth == 0 => return Ok(None),
                None => return Err(io::ErrorKind::UnexpectedEof.into()),
            };
        };
        let fragment = if is_midway { Fragment::More(text.into()) } else { Fragment::First(text.into()) };
        Ok(Some((fragment, (chunks, scanner, rest, is_cut_short))))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn elements_are_the_same_however_the_text_is_cut() {
        let long = format!(r#"["{}"]"#, r#"\"],"#.repeat(PIECE_LEN));
        let expected = [r#"{"a":[1,{"b":"}],\\"}]}"#, "7", &long, r#""\",""#];
        let array = Bytes::from(format!("[{}]\n", expected.join(",")));
        assert_eq!(of(array.clone()).collect::<Vec<_>>(), expected);
        assert_eq!(of(" [ ] ".into()).count(), 0);
        for chunk_len in [1, 7, PIECE_LEN] {
            let chunks = |text: &[u8]| {
                stream::iter(text.chunks(chunk_len).map(Bytes::copy_from_slice).map(Ok).collect::<Vec<_>>())
            };
            let mut found: Vec<Vec<u8>> = Vec::new();
            for fragment in streamed(chunks(&array)).try_collect::<Vec<_>>().await.unwrap() {
                match fragment {
                    Fragment::First(text) => found.push(text.into()),
                    Fragment::More(text) => found.last_mut().unwrap().extend(text),
                }
            }
            assert_eq!(found, expected.map(str::as_bytes));
            assert!(streamed(chunks(&array[..30])).try_collect::<Vec<_>>().await.is_err());
        }
    }
}
