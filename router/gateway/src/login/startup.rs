//! The content of a startup message.

use std::collections::BTreeMap;

use crate::{
    error::{Result, SqlError, shown, violation},
    message::Reader,
    sql::MAX_SETTINGS,
};

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Startup {
    pub user: String,
    pub database: String,
    /// By names in lower case.
    pub settings: BTreeMap<String, String>,
    /// Options of the protocol, none of which is known here.
    pub extensions: Vec<String>,
}

impl Startup {
    /// `body` is what follows the protocol's version.
    pub(crate) fn read(body: &[u8]) -> Result<Self> {
        let mut reader = Reader(body);
        let mut text = || {
            let text = reader.text().and_then(|text| str::from_utf8(text).ok());
            text.ok_or_else(|| violation("the startup message is not a list of names and values in UTF-8"))
        };
        let mut startup = Self::default();
        let mut options = "";
        while let name = text()?
            && !name.is_empty()
        {
            match (name, text()?) {
                ("user", user) => startup.user = user.into(),
                ("database", database) => startup.database = database.into(),
                ("options", given) => options = given,
                ("replication", "false" | "off" | "no" | "0") => {}
                ("replication", _) => {
                    return Err(SqlError::new("0A000", "the gateway does not serve replication").fatal());
                }
                _ if name.starts_with("_pq_.") => startup.extensions.push(name.into()),
                (_, value) => drop(startup.settings.insert(name.to_ascii_lowercase(), value.into())),
            }
        }
        startup.settings = read_options(options)?.into_iter().chain(startup.settings).collect();
        if startup.user.is_empty() || startup.user.len() > 63 {
            return Err(SqlError::new("28000", "the startup message needs a user, of at most 63 bytes").fatal());
        }
        if startup.settings.len() >= MAX_SETTINGS {
            return Err(SqlError::new("54000", "a connection can have 99 settings").fatal());
        }
        Ok(startup)
    }
}

/// `-c name=value` and `--name=value`, between white space that no backslash escapes.
fn read_options(options: &str) -> Result<Vec<(String, String)>> {
    let mut words = vec![String::new()];
    let mut signs = options.chars();
    while let Some(sign) = signs.next() {
        match sign {
            _ if sign.is_ascii_whitespace() => words.push(String::new()),
            '\\' => words.last_mut().expect("there is one").extend(signs.next()),
            _ => words.last_mut().expect("there is one").push(sign),
        }
    }
    let mut words = words.iter().map(String::as_str).filter(|word| !word.is_empty());
    let mut settings = Vec::new();
    while let Some(word) = words.next() {
        let pair = if word == "-c" { words.next() } else { word.strip_prefix("-c").or(word.strip_prefix("--")) };
        let Some((name, value)) = pair.and_then(|pair| pair.split_once('=')) else {
            // It may be a part of a value, and a value may be a token.
            let start = shown(word.chars().take(2).collect::<String>());
            let error =
                SqlError::new("42601", format!("the startup option that begins with \"{start}\" is not a setting"));
            return Err(error.hint("Write -c name=value, with a backslash before each space in the value.").fatal());
        };
        settings.push((name.to_ascii_lowercase().replace('-', "_"), value.into()));
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_settings_and_a_parameter_of_the_same_name_goes_first() {
        let body = b"user\0u\0TimeZone\0UTC\0options\0 -c a.b=x\\ y  -ctimezone=CET --work-mem=1MB\0\0";
        let settings: Vec<_> =
            Startup::read(body).unwrap().settings.into_iter().map(|(a, b)| format!("{a}={b}")).collect();
        assert_eq!(settings, ["a.b=x y", "timezone=UTC", "work_mem=1MB"]);
    }

    #[test]
    fn what_is_no_list_of_settings_is_refused() {
        for body in [&b"user\0u\0"[..], b"user\0u\0options\0-F\0\0", b"user\0u\0replication\0database\0\0", b"\0"] {
            assert!(Startup::read(body).is_err());
        }
    }
}
