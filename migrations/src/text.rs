//! Text files as editors save them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The first line of a file that could not be read as text.
#[derive(Debug, PartialEq, Eq)]
pub struct NotText {
    pub line: u32,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    decode_verbatim(bytes).map(|text| normalise(&text))
}

/// As [`decode`], but leaves the line ends as they are.
pub(crate) fn decode_verbatim(bytes: &[u8]) -> Result<String, NotText> {
    let (encoding, skip) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked_encoding(bytes), 0));
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[skip..]);
    match text.find(|character| character == '\0' || (malformed && character == char::REPLACEMENT_CHARACTER)) {
        Some(offset) => Err(NotText { line: 1 + newlines(&normalise(&text[..offset])) }),
        None => Ok(text.into_owned()),
    }
}

/// As [`decode`], but takes anything else for Windows-1252, which is what spreadsheets write.
pub fn decode_or_windows_1252(bytes: &[u8]) -> Result<String, NotText> {
    decode(bytes).or_else(|error| match Encoding::for_bom(bytes) {
        None if !bytes.contains(&0) => Ok(normalise(&WINDOWS_1252.decode_without_bom_handling(bytes).0)),
        _ => Err(error),
    })
}

/// No byte-order mark, and `\n` for every line end.
pub(crate) fn normalise(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}');
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.to_owned() }
}

pub(crate) fn newlines(text: &str) -> u32 {
    text.bytes().filter(|byte| *byte == b'\n').count() as u32
}

/// In UTF-16, every other byte of ASCII text is zero.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    let sample = &bytes[..bytes.len().min(512)];
    let mostly_zero =
        |start: usize| sample.iter().skip(start).step_by(2).filter(|byte| **byte == 0).count() * 4 > sample.len();
    match (mostly_zero(0), mostly_zero(1)) {
        (false, true) => UTF_16LE,
        (true, false) => UTF_16BE,
        _ => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_the_same() {
        for saved in ["é;\nb", "\u{feff}é;\r\nb", "é;\rb"] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "é;\nb");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line_unless_asked_for() {
        assert_eq!(decode(b"a\r\nb\r\ncaf\xe9"), Err(NotText { line: 3 }));
        assert_eq!(decode_or_windows_1252(b"caf\xe9 \x80").unwrap(), "café €");
        assert!(decode_or_windows_1252(b"PK\x03\x04\0\0\xff\x01\x02\x03\x04").is_err());
    }
}
