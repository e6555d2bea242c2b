//! Finds what the `csv` crate lets pass: it takes a quote that is never closed for a value that runs to the end of the
//! text, and it keeps a row of any width.

/// Refuses, with the number of the line, quotes that do not pair up as RFC 4180 has them, and a row that is too wide.
pub fn check_csv(text: &[u8], first_line: usize, separator: u8, most_cells: usize) -> Result<(), (usize, String)> {
    let line_of = |offset: usize| first_line + text[..offset].iter().filter(|byte| **byte == b'\n').count();
    let is_end = |byte: &u8| *byte == separator || matches!(byte, b'\r' | b'\n');
    let (mut start, mut cells) = (0, 1);
    while start < text.len() {
        let quoted = match text[start] {
            b'"' => quoted_length(&text[start..])
                .ok_or_else(|| (line_of(start), "has a quote that is never closed: close it, or remove it".into()))?,
            _ => 0,
        };
        let rest = start + quoted;
        let end = text[rest..].iter().position(is_end).map_or(text.len(), |length| rest + length);
        if quoted > 0 && !String::from_utf8_lossy(&text[rest..end]).trim().is_empty() {
            let problem = match line_of(rest) {
                line if line == line_of(start) => "has text after a closing quote".to_owned(),
                line => format!("has a quote that is not closed before the next one, in line {line}"),
            };
            return Err((line_of(start), format!("{problem}: quote the whole value, and double the quotes inside it")));
        }
        cells = if text.get(end) == Some(&separator) { cells + 1 } else { 1 };
        if cells > most_cells {
            return Err((line_of(start), format!("has more than {most_cells} cells")));
        }
        start = end + 1;
    }
    Ok(())
}

/// The length of the quoted value that `text` starts with, with both its quotes.
fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut length = 0;
    while text.get(length) == Some(&b'"') {
        length += text[length + 1..].iter().position(|byte| *byte == b'"')? + 2;
    }
    Some(length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_must_pair_up_and_rows_must_fit() {
        for sound in ["", "a,b,c\r\n\"\",\"x\"\"\",\"1,\n2\" \n", "6\" nail,b", "\"\"\"\""] {
            assert_eq!(check_csv(sound.as_bytes(), 1, b',', 3), Ok(()), "{sound}");
        }
        for (text, line, words) in [
            ("a\n\"b\nc", 2, "never closed"),
            ("a\nb,\"c\"\"", 2, "never closed"),
            ("a\n\"b\nc\n\"d, e\"", 2, "in line 4"),
            ("\"Best\" Foods", 1, "text after"),
            ("a\n\n,,,", 3, "more than 3 cells"),
        ] {
            let (found, problem) = check_csv(text.as_bytes(), 1, b',', 3).unwrap_err();
            assert!(found == line && problem.contains(words), "{text}: {found} {problem}");
        }
    }
}
