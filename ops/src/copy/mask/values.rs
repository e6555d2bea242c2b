//! Makes up values. Each comes from the HMAC of the real one, under a key that exists only here.

use std::{borrow::Cow, collections::HashMap, net::Ipv6Addr};

use aws_lc_rs::{hmac, rand::SystemRandom};

/// In a pattern `a` is any letter, `c` a consonant and `v` a vowel. A whole pattern has over 2⁶⁹ values.
const WORD: &[u8] = b"aaaaaaaaaaaaaaaa";
const NAME: &[u8] = b"Cvcvcvcvcv Cvcvcvcvcvcv";
/// It is reserved, so mail that is sent to it reaches nobody.
const DOMAIN: &[u8] = b"@example.com";
pub(super) const MIN_EMAIL_WIDTH: usize = DOMAIN.len() + 4;

/// About 70 MB. Beyond it a clash is left to chance, and fails the copy at its unique constraint.
const MAX_REMEMBERED: usize = 3_500_000;
const MAX_TRIES: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Form {
    Email,
    Name,
    /// A word, repeated to the length of the real value.
    Text,
    Word,
    Json,
    Xml,
    Bytes,
    Address,
}

/// What the columns that foreign keys or inheritance tie together can all take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Format {
    /// The same for all of them, and for no others.
    pub group: usize,
    pub form: Form,
    pub width: usize,
    /// Values that differ in case are equal.
    pub is_caseless: bool,
    /// Values that differ in trailing spaces are equal.
    pub is_padded: bool,
    pub is_unique: bool,
}

/// A unique column is too narrow for a made-up value of each of its own.
pub(super) struct TooNarrow;

pub(super) struct Inventor {
    key: hmac::Key,
    /// The short values that unique columns have been given, each with a fingerprint of the value that it stands for.
    given: HashMap<u64, u64>,
}

impl Inventor {
    pub(super) fn new() -> Self {
        let key = hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new()).expect("the system has random numbers");
        Self { key, given: HashMap::new() }
    }

    /// Appends what stands for `value`, in `COPY`'s text format.
    pub(super) fn write(&mut self, format: &Format, value: &str, out: &mut Vec<u8>) -> Result<(), TooNarrow> {
        let value = if format.is_padded { value.trim_end_matches(' ') } else { value };
        let value: Cow<'_, str> = if format.is_caseless { value.to_lowercase().into() } else { value.into() };
        if value.is_empty() {
            return Ok(());
        }
        let tag = hmac::sign(&self.key, value.as_bytes());
        let mut wrap = |before: &[u8], after: &[u8]| {
            out.extend_from_slice(before);
            spell(WORD, tag.as_ref(), out);
            out.extend_from_slice(after);
        };
        match format.form {
            Form::Word => wrap(b"", b""),
            Form::Xml => wrap(b"<masked>", b"</masked>"),
            // Keys and numbers can be as telling as strings, so only the outermost kind is kept.
            Form::Json => match value.trim_start().bytes().next() {
                Some(b'{') => wrap(br#"{"masked": ""#, br#""}"#),
                Some(b'[') if format.is_unique => wrap(b"[\"", b"\"]"),
                Some(b'[') => out.extend_from_slice(b"[]"),
                Some(b'n') => out.extend_from_slice(b"null"),
                _ => wrap(b"\"", b"\""),
            },
            Form::Bytes => {
                out.extend_from_slice(br"\\x");
                out.extend_from_slice(hex::encode(&tag.as_ref()[..format.width.min(32)]).as_bytes());
            }
            Form::Address => {
                let mut address: [u8; 16] = *tag.as_ref().first_chunk().expect("32 bytes");
                // The range for private networks.
                address[0] = 0xfd;
                out.extend_from_slice(Ipv6Addr::from(address).to_string().as_bytes());
            }
            Form::Email => {
                self.spell_within(format, (WORD, format.width - DOMAIN.len()), (&value, tag), out)?;
                out.extend_from_slice(DOMAIN);
            }
            Form::Name => self.spell_within(format, (NAME, format.width), (&value, tag), out)?,
            Form::Text => {
                let start = out.len();
                self.spell_within(format, (WORD, format.width), (&value, tag), out)?;
                if value.len().min(format.width) > WORD.len() {
                    repeat(out, start, value.chars().count().min(format.width), value.contains(' '));
                }
            }
        }
        Ok(())
    }

    /// A pattern that is cut short has so few values that two may clash, or one may be the real one. Then it tries again.
    fn spell_within(
        &mut self,
        format: &Format,
        (pattern, width): (&[u8], usize),
        (value, mut tag): (&str, hmac::Tag),
        out: &mut Vec<u8>,
    ) -> Result<(), TooNarrow> {
        if width >= pattern.len() {
            spell(pattern, tag.as_ref(), out);
            return Ok(());
        }
        let start = out.len();
        let fingerprint = u64::from_le_bytes(*tag.as_ref().last_chunk().expect("32 bytes"));
        for _ in 0..MAX_TRIES {
            spell(pattern[..width].trim_ascii_end(), tag.as_ref(), out);
            let word = &out[start..];
            if !word.eq_ignore_ascii_case(value.as_bytes())
                && (!format.is_unique || self.claim(format.group, word, fingerprint))
            {
                return Ok(());
            }
            out.truncate(start);
            tag = hmac::sign(&self.key, tag.as_ref());
        }
        Err(TooNarrow)
    }

    /// Whether `word` is free, or already stands for the value with this fingerprint.
    fn claim(&mut self, group: usize, word: &[u8], fingerprint: u64) -> bool {
        let number = word.iter().fold(group as u64, |sum, letter| sum.wrapping_mul(131).wrapping_add((*letter).into()));
        if self.given.len() < MAX_REMEMBERED {
            *self.given.entry(number).or_insert(fingerprint) == fingerprint
        } else {
            self.given.get(&number).is_none_or(|owner| *owner == fingerprint)
        }
    }
}

fn spell(pattern: &[u8], tag: &[u8], out: &mut Vec<u8>) {
    out.extend(pattern.iter().zip(tag).map(|(kind, byte)| match kind {
        b'a' => b'a' + byte % 26,
        b'c' => b"bdfgjklmnprstvwz"[usize::from(byte % 16)],
        b'C' => b"BDFGJKLMNPRSTVWZ"[usize::from(byte % 16)],
        b'v' => b"aeiou"[usize::from(byte % 5)],
        other => *other,
    }));
}

/// Repeats the word that begins at `start` until the text has `length` letters, if it has fewer.
fn repeat(out: &mut Vec<u8>, start: usize, length: usize, with_spaces: bool) {
    let end = start + length;
    if out.len() >= end {
        return;
    }
    out.extend(with_spaces.then_some(b' '));
    while out.len() < end {
        out.extend_from_within(start..start + (out.len() - start).min(end - out.len()));
    }
    if out[end - 1] == b' ' {
        out[end - 1] = b's';
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn made_up(inventor: &mut Inventor, width: usize, value: &str) -> Option<String> {
        let format =
            Format { group: 0, form: Form::Text, width, is_caseless: false, is_padded: false, is_unique: true };
        let mut out = Vec::new();
        inventor.write(&format, value, &mut out).ok().map(|()| String::from_utf8(out).unwrap())
    }

    #[test]
    fn a_narrow_unique_column_uses_each_of_its_values_once() {
        let mut inventor = Inventor::new();
        let mut all = || (0..26).map(|n| made_up(&mut inventor, 1, &n.to_string()).unwrap()).collect::<Vec<_>>();
        let first = all();
        assert_eq!(all(), first);
        assert_eq!(first.iter().collect::<HashSet<_>>().len(), 26);
        assert_eq!(made_up(&mut inventor, 1, "26"), None);
    }

    #[test]
    fn long_text_keeps_its_length_and_never_ends_in_a_space() {
        let mut inventor = Inventor::new();
        for length in 1..80_usize {
            let text = made_up(&mut inventor, 70, &format!(" {}", "é".repeat(length - 1))).unwrap();
            assert_eq!(text.trim().len(), length.clamp(16, 70));
        }
    }
}
