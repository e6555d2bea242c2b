//! Checks on the kinds of value that many routes take.

use std::collections::BTreeSet;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use serde_json::{Map, Value};
use tenantry_protocol::Pattern;

use crate::error::{Code, Error, Result};

const MAX_OBJECT_BYTES: usize = 16 << 10;
/// Answers and backups wrap it further, and the parser that reads them stops at 128 levels.
const MAX_OBJECT_DEPTH: usize = 64;

/// The first 80 characters of user input, quoted for an error message.
pub fn shown(text: &str) -> String {
    format!("{:?}", text.chars().take(80).collect::<String>())
}

/// A name that operators type and scripts pass around, such as a cluster's, a region's or a label. Capitals are folded.
pub fn plain_name(what: &str, text: &str) -> Result<String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=".contains(&byte));
    if is_plain && text.len() <= 63 && text.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(text.to_ascii_lowercase());
    }
    let rule = "use 1 to 63 of a-z, 0-9 and - _ . : =, starting with a letter or a digit";
    Err(Error::invalid("bad_name", format!("{} is not a valid {what}: {rule}", shown(text))))
}

/// Validates and trims one line of text, of 1 to `most` characters.
pub fn line(what: &str, text: &str, most: usize) -> Result<String> {
    let text = text.trim();
    if text.is_empty() || text.chars().count() > most || text.chars().any(char::is_control) {
        return Err(Error::invalid("bad_name", format!("{what} has 1 to {most} characters, on one line")));
    }
    Ok(text.to_owned())
}

/// A short code, such as `NRD` or a customer number. It keeps its capitals, and is compared without them.
pub fn short_code(text: &str) -> Result<String> {
    let code = text.trim();
    if (1..=32).contains(&code.len())
        && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte))
    {
        return Ok(code.to_owned());
    }
    Err(Error::invalid("bad_code", format!("{} is not a valid code: use 1 to 32 of A-Z, 0-9 and - _ . /", shown(text))))
}

/// Checks a value that may be absent, which leaves it as it is, or empty, which clears it.
pub fn clearable(text: &Option<String>, check: impl FnOnce(&str) -> Result<String>) -> Result<Option<String>> {
    text.as_deref().map(|text| if text.trim().is_empty() { Ok(String::new()) } else { check(text) }).transpose()
}

/// Checks the size and depth of a free-form JSON object, such as settings.
pub fn object(what: &str, object: &Option<Map<String, Value>>) -> Result<Option<Value>> {
    // Checks the size before cloning: serialising fails once the buffer is full.
    if object.as_ref().is_some_and(|object| serde_json::to_writer(&mut vec![0; MAX_OBJECT_BYTES][..], object).is_err())
    {
        return Err(Error::invalid(Code::TooLarge, format!("{what} may take at most 16 kB of JSON")));
    }
    let value = object.clone().map(Value::Object);
    if value.as_ref().is_some_and(|value| depth(value) > MAX_OBJECT_DEPTH) {
        return Err(Error::invalid(Code::TooLarge, format!("{what} may nest at most {MAX_OBJECT_DEPTH} levels deep")));
    }
    Ok(value)
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

pub fn at_most(count: impl TryInto<usize>, most: usize, what: &str) -> Result<()> {
    if count.try_into().is_ok_and(|count| count <= most) {
        return Ok(());
    }
    Err(Error::invalid("too_many", format!("there may be at most {most} {what}")))
}

pub fn parse_patterns(texts: &[String]) -> Result<Vec<Pattern>> {
    texts.iter().map(|text| text.parse().map_err(|problem| Error::invalid("bad_pattern", problem))).collect()
}

/// Patterns as they are stored: in lower case, in order, and once each.
pub fn valid_patterns(texts: &[String]) -> Result<Vec<String>> {
    at_most(texts.len(), 1000, "patterns in one list")?;
    Ok(parse_patterns(texts)?.iter().map(Pattern::to_string).collect::<BTreeSet<_>>().into_iter().collect())
}

/// Validates an email address and lower-cases it.
pub fn valid_email(text: &str) -> Result<String> {
    let email = text.trim().to_lowercase();
    let is_plain = email.len() <= 254
        && !email.contains(|letter: char| letter.is_whitespace() || letter.is_control() || letter == '"');
    if is_plain && email.parse::<lettre::Address>().is_ok() {
        return Ok(email);
    }
    Err(Error::invalid("bad_email", format!("{} is not an email address", shown(text))))
}

/// Validates a phone number and normalises it to E.164.
pub fn valid_phone(text: &str) -> Result<String> {
    let bare: String = text
        .replace("(0)", "")
        .chars()
        .filter(|letter| !letter.is_whitespace() && !"-.()'/".contains(*letter))
        .collect();
    let digits = bare.strip_prefix('+').or_else(|| bare.strip_prefix("00"));
    let digits = digits.filter(|digits| {
        (7..=15).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit()) && !digits.starts_with('0')
    });
    digits.map(|digits| format!("+{digits}")).ok_or_else(|| {
        Error::invalid(
            "bad_phone",
            format!("{} is not a phone number with its country code, such as +37120000000", shown(text)),
        )
    })
}

/// A moment up to `now`, to the microsecond: RFC 3339, a time as psql or tenantry prints it, or `10m ago`.
pub fn past_moment(text: &str, now: DateTime<Utc>) -> Result<DateTime<Utc>> {
    let read = |text: &str| match text.strip_suffix(" ago") {
        Some(age) => now.checked_sub_signed(TimeDelta::from_std(humantime::parse_duration(age).ok()?).ok()?),
        None => {
            let text = text.to_uppercase().replace(" UTC", "Z").replacen('T', " ", 1);
            DateTime::parse_from_str(&text, "%Y-%m-%d %H:%M:%S%.f%#z").ok().map(|time| time.to_utc())
        }
    };
    match Some(text.trim()).filter(|text| text.len() <= 64).and_then(read).map(|time| time.trunc_subsecs(6)) {
        Some(time) if time <= now => Ok(time),
        Some(_) => {
            let now = now.format("%Y-%m-%d %H:%M:%S UTC");
            Err(Error::invalid("bad_time", format!("{} is in the future: it is {now}", shown(text))))
        }
        None => Err(Error::invalid("bad_time", format!("{} is not a time with its zone", shown(text)))
            .help("write it as 2026-03-01T14:04:00Z, as `2026-03-01 16:04:00+02`, or as `10m ago`")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_folded_to_lower_case_and_anything_else_is_refused() {
        assert_eq!(plain_name("region", "EU-West.1").unwrap(), "eu-west.1");
        for text in ["", "-eu", "eu west", "é", &"a".repeat(64)] {
            assert!(plain_name("region", text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_phone_number_is_read_as_people_write_it_but_needs_its_country() {
        for text in ["+371 20 000 000", "00371-20000000", "+371 (0)20000000"] {
            assert_eq!(valid_phone(text).unwrap(), "+37120000000", "{text}");
        }
        for text in ["20000000", "+0371200", "+371 2000 000x"] {
            assert!(valid_phone(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_moment_needs_its_zone_and_keeps_its_microseconds() {
        let now: DateTime<Utc> = "2026-03-01T14:14:00.000005Z".parse().unwrap();
        for text in [
            "2026-03-01T14:04:00.000005Z",
            "2026-03-01t14:04:00.000005999z",
            "2026-03-01 16:04:00.000005+02",
            "2026-03-01T19:34:00.000005+05:30",
            "2026-03-01 14:04:00.000005 UTC",
            " 10m ago",
        ] {
            assert_eq!(past_moment(text, now).unwrap(), now - TimeDelta::minutes(10), "{text}");
        }
        for text in ["", "2026-03-01", "2026-03-01 14:04:00", "2026-03-01T14:15:00Z", "10m", "-1m ago", "999999y ago"] {
            assert!(past_moment(text, now).is_err(), "{text}");
        }
    }

    #[test]
    fn an_email_cannot_carry_a_second_header() {
        assert_eq!(valid_email(" Ann@Example.com ").unwrap(), "ann@example.com");
        assert!(valid_email("ann@example.com\nBcc: eve@example.com").is_err());
    }

    #[test]
    fn patterns_are_stored_in_order_and_once_each() {
        let patterns = ["Orders.*", "*.view", "orders.*"].map(str::to_owned);
        assert_eq!(valid_patterns(&patterns).unwrap(), ["*.view", "orders.*"]);
    }
}
