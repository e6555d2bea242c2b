//! Percent-encodes what curl sends raw in a URL and hyper refuses, such as the arrow of `select=data->name`.
//!
//! It follows HTTP/1's framing only to tell request lines from bodies. What is malformed is left for hyper to refuse.

/// Enough of a header, or of a chunk's first line, to read a length from it.
const KEPT_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Part {
    #[default]
    RequestLine,
    /// Or trailers.
    Headers,
    ChunkSize,
    /// With so many bytes to come.
    Data(u64),
    /// HTTP/2, a WebSocket, or framing that is not understood.
    Unknown,
}

#[derive(Default)]
pub(super) struct Escaper {
    part: Part,
    /// The start of the present line.
    line: Vec<u8>,
    length: u64,
    is_chunked: bool,
}

impl Escaper {
    /// Takes the next bytes of a connection, and returns what should stand for them if that differs.
    pub(super) fn escape(&mut self, input: &[u8]) -> Option<Vec<u8>> {
        let mut output = Vec::new();
        let mut copied = 0;
        let mut at = 0;
        while at < input.len() && self.part != Part::Unknown {
            let rest = &input[at..];
            if let Part::Data(missing) = self.part {
                let taken = missing.min(rest.len() as u64);
                self.expect_data(missing - taken);
                at += taken as usize;
                continue;
            }
            let line = first_line(rest);
            if self.part == Part::RequestLine {
                for (place, byte) in (at..).zip(line).filter(|(_, byte)| matches!(byte, b'"' | b'<' | b'>' | b'`')) {
                    output.extend_from_slice(&input[copied..place]);
                    output.extend_from_slice(format!("%{byte:02X}").as_bytes());
                    copied = place + 1;
                }
            }
            self.line.extend_from_slice(&line[..line.len().min(KEPT_BYTES - self.line.len())]);
            if line.ends_with(b"\n") {
                self.end_line();
                self.line.clear();
            }
            at += line.len();
        }
        (copied > 0).then(|| [&output, &input[copied..]].concat())
    }

    fn expect_data(&mut self, length: u64) {
        self.part = match length {
            0 if self.is_chunked => Part::ChunkSize,
            0 => Part::RequestLine,
            _ => Part::Data(length),
        };
    }

    fn end_line(&mut self) {
        let line = self.line.trim_ascii();
        let is_whole = self.line.ends_with(b"\n");
        let number = |digits: &[u8], radix| u64::from_str_radix(str::from_utf8(digits.trim_ascii()).ok()?, radix).ok();
        let header =
            |name: &[u8]| line.split_at_checked(name.len()).filter(|(start, _)| start.eq_ignore_ascii_case(name));
        match self.part {
            Part::RequestLine if line.is_empty() => {}
            Part::RequestLine if line.starts_with(b"PRI * ") => self.part = Part::Unknown,
            Part::RequestLine => self.part = Part::Headers,
            Part::Headers if line.is_empty() => {
                let length = std::mem::take(&mut self.length);
                self.expect_data(if self.is_chunked { 0 } else { length });
            }
            // curl offers `h2c` with ordinary requests, and that is never taken up.
            Part::Headers if header(b"upgrade:").is_some_and(|(_, protocol)| protocol.trim_ascii() != b"h2c") => {
                self.part = Part::Unknown;
            }
            Part::Headers => {
                self.is_chunked |= header(b"transfer-encoding:").is_some();
                match header(b"content-length:").map(|(_, digits)| number(digits, 10).filter(|_| is_whole)) {
                    Some(Some(length)) => self.length = length,
                    Some(None) => self.part = Part::Unknown,
                    None => {}
                }
            }
            Part::ChunkSize => {
                let digits = line.iter().position(|byte| *byte == b';').map(|end| &line[..end]);
                match digits.or(is_whole.then_some(line)).and_then(|digits| number(digits, 16)) {
                    Some(0) => (self.part, self.is_chunked) = (Part::Headers, false),
                    // With the line break that follows it.
                    Some(size) => self.part = Part::Data(size.saturating_add(2)),
                    None => self.part = Part::Unknown,
                }
            }
            Part::Data(_) | Part::Unknown => {}
        }
    }
}

/// The first line, with its line feed if it has one. `BufRead` is used for its fast search.
fn first_line(text: &[u8]) -> &[u8] {
    &text[..std::io::BufRead::skip_until(&mut &*text, b'\n').unwrap_or(text.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_request_lines_change_however_the_bytes_arrive() {
        let requests = |arrow: &str| {
            format!(
                "POST /a?j-{arrow}a HTTP/1.1\r\nX: \"<>\"\r\ncontent-LENGTH: 11\r\n\r\n\r\n\r\nGET >\r\n\r\n\
                 POST /b?j-{arrow}b HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nA;x=\">\"\r\n0\r\n\r\nGET >\r\n0\r\nY: >\r\n\r\n\
                 GET /c?j-{arrow}{arrow}c HTTP/1.1\r\n\r\nPRI * HTTP/2.0\r\n\r\nSM\r\n\r\n>\r\n"
            )
        };
        let sent = requests(">");
        for size in 1..=sent.len() {
            let mut escaper = Escaper::default();
            let seen = sent.as_bytes().chunks(size).flat_map(|part| escaper.escape(part).unwrap_or(part.to_vec()));
            assert_eq!(String::from_utf8(seen.collect()).unwrap(), requests("%3E"), "{size}");
        }
    }

    #[test]
    fn nothing_changes_after_the_opening_of_a_websocket() {
        let sent = |protocol| format!("GET / HTTP/1.1\r\nUpgrade: {protocol}\r\n\r\nGET /> HTTP/1.1\r\n");
        assert!(Escaper::default().escape(sent("WebSocket").as_bytes()).is_none());
        assert!(Escaper::default().escape(sent("h2c").as_bytes()).is_some());
    }
}
