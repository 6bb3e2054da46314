//! Turns a text file, as editors and spreadsheets really save it, into a clean string.

/// Why a file's bytes are not text that can be read without guessing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// A legacy code page, which the bytes alone cannot name.
    #[error("line {line}: byte 0x{byte:02X} is not UTF-8, so the file is in another encoding; save it as UTF-8")]
    NotUtf8 { line: usize, byte: u8 },
    /// UTF-16 that is cut short or holds half of a surrogate pair.
    #[error("line {line}: the UTF-16 text is damaged or cut short; save the file again, as UTF-8")]
    BrokenUtf16 { line: usize },
    /// UTF-32, known by its byte-order mark.
    #[error("line 1: the file is in UTF-32; save it as UTF-8")]
    Utf32,
    /// A workbook, an archive or some other file that is not text.
    #[error("line {line}: the file holds a zero byte, so it is not plain text; save it as UTF-8 text")]
    Binary { line: usize },
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Every line of the result ends in `\n` alone.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return Err(DecodeError::Utf32),
        [0xFF, 0xFE, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match unmarked_utf16(bytes) {
            Some(unit) => utf16(bytes, unit)?,
            None => utf8(bytes)?,
        },
    };
    if let Some(at) = text.find('\0') {
        return Err(DecodeError::Binary { line: line_after(&text[..at]) });
    }
    // A file that was converted twice carries two marks.
    let body = text.trim_start_matches('\u{FEFF}');
    Ok(if body.len() == text.len() && !body.contains('\r') { text } else { unix_line_ends(body) })
}

type ReadUnit = fn([u8; 2]) -> u16;

/// In UTF-16 every ASCII character has a zero byte, always on the same side. UTF-8 text has none.
fn unmarked_utf16(bytes: &[u8]) -> Option<ReadUnit> {
    let units = bytes[..bytes.len().min(4096)].as_chunks::<2>().0;
    let little = units.iter().filter(|[first, second]| *first != 0 && *second == 0).count();
    let big = units.iter().filter(|[first, second]| *first == 0 && *second != 0).count();
    let dominates = |side: usize, other: usize| side * 4 > units.len() && side > other * 8;
    if dominates(little, big) {
        Some(u16::from_le_bytes)
    } else if dominates(big, little) {
        Some(u16::from_be_bytes)
    } else {
        None
    }
}

fn utf8(bytes: &[u8]) -> Result<String, DecodeError> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line_at = |at: usize| line_after(&String::from_utf8_lossy(&bytes[..at]));
        match bytes.iter().position(|&byte| byte == 0) {
            Some(zero) => DecodeError::Binary { line: line_at(zero) },
            None => DecodeError::NotUtf8 { line: line_at(error.valid_up_to()), byte: bytes[error.valid_up_to()] },
        }
    })
}

fn utf16(bytes: &[u8], unit: ReadUnit) -> Result<String, DecodeError> {
    let (units, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(units.len());
    for character in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(character.map_err(|_| DecodeError::BrokenUtf16 { line: line_after(&text) })?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(DecodeError::BrokenUtf16 { line: line_after(&text) }) }
}

fn unix_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The number of the line on which `text` ends.
fn line_after(text: &str) -> usize {
    1 + unix_line_ends(text).matches('\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "host,Zürich\n東京,🙂 1.5\n";

    fn as_utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn every_encoding_mark_and_line_end_reads_like_the_clean_file() {
        for end in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{FEFF}", "\u{FEFF}\u{FEFF}"] {
                let saved = format!("{mark}{}", CLEAN.replace('\n', end));
                for bytes in [as_utf16(&saved, u16::to_le_bytes), as_utf16(&saved, u16::to_be_bytes), saved.into()] {
                    assert_eq!(decode(&bytes).as_deref(), Ok(CLEAN), "{bytes:?}");
                }
            }
        }
        assert_eq!(decode(b"").as_deref(), Ok(""));
    }

    #[test]
    fn other_encodings_are_refused_with_their_line() {
        assert_eq!(decode(b"a\r\nb\rZ\xFCrich"), Err(DecodeError::NotUtf8 { line: 3, byte: 0xFC }));
        assert_eq!(decode(b"\xFF\xFE\0\0a\0\0\0"), Err(DecodeError::Utf32));
        assert_eq!(decode(b"\xFF\xFEa\0\n\0b"), Err(DecodeError::BrokenUtf16 { line: 2 }));
        assert_eq!(decode(b"\xFF\xFEa\0\x00\xD8a\0"), Err(DecodeError::BrokenUtf16 { line: 1 }));
        assert_eq!(decode(b"PK\x03\x04\x14\0\0\0\x08\x08\xE9\x91"), Err(DecodeError::Binary { line: 1 }));
    }
}
