//! A `postgres://` URL, taken apart and put together again.

use std::{collections::BTreeMap, path::PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{Error, Ident, Secret};

const MAX_ROOT_FILE_BYTES: u64 = 1 << 20;

/// libpq's `sslmode`, with the same meaning for each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl SslMode {
    const ALL: [Self; 6] = [Self::Disable, Self::Allow, Self::Prefer, Self::Require, Self::VerifyCa, Self::VerifyFull];

    pub fn as_str(self) -> &'static str {
        ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"][self as usize]
    }
}

/// How to reach a PostgreSQL server, whoever logs in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Server {
    /// A name, an IP address, or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    pub ssl_mode: SslMode,
    /// `sslrootcert` as it was given, for the URLs that we hand out.
    pub root_path: Option<String>,
    /// That file's certificates. They travel with the server, because other processes may not have the file.
    pub root_pem: Option<String>,
    pub require_channel_binding: bool,
    pub connect_timeout_secs: u64,
}

impl Server {
    pub fn is_unix_socket(&self) -> bool {
        self.host.starts_with('/')
    }

    /// `host:port`, for people.
    pub fn address(&self) -> String {
        if self.host.contains(':') {
            format!("[{}]:{}", self.host, self.port)
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }

    pub fn login(&self, database: Ident, user: Ident, password: Secret) -> Login {
        Login { server: self.clone(), database, user, password }
    }
}

/// Everything needed to open a connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Login {
    pub server: Server,
    pub database: Ident,
    pub user: Ident,
    pub password: Secret,
}

/// An error never repeats the URL, which holds a password.
fn bad(reason: impl std::fmt::Display) -> Error {
    Error::BadUrl(format!("the PostgreSQL URL is not usable: {reason}"))
}

impl Login {
    /// Reads a URL as libpq would, and the file that its `sslrootcert` names.
    pub fn parse(url: &str) -> Result<Self, Error> {
        let mut settings = url_settings(url)?;
        let mut take = |key: &str| settings.remove(key);

        let root_path = take("sslrootcert");
        let system_roots = root_path.as_deref() == Some("system");
        let ssl_mode = match take("sslmode") {
            None if system_roots => SslMode::VerifyFull,
            None => SslMode::Prefer,
            Some(name) => SslMode::ALL.into_iter().find(|mode| mode.as_str() == name).ok_or_else(|| {
                bad(format_args!("sslmode must be one of {}", SslMode::ALL.map(SslMode::as_str).join(", ")))
            })?,
        };
        let root_pem = match &root_path {
            _ if system_roots || ssl_mode == SslMode::Disable => None,
            Some(path) => Some(read_roots(path.into())?),
            None if ssl_mode >= SslMode::VerifyCa => default_root_file().map(read_roots).transpose()?,
            None => None,
        };
        // Any public authority will certify a stranger's server, so the system's roots prove nothing without the name.
        if (system_roots || ssl_mode == SslMode::VerifyCa) && root_pem.is_none() && ssl_mode != SslMode::VerifyFull {
            return Err(bad("give sslrootcert=FILE, or use sslmode=verify-full with the system's certificates"));
        }

        let server = Server {
            host: take("host").ok_or_else(|| bad("it names no host"))?,
            port: take("port").map_or(Ok(5432), |port| port.parse()).map_err(|_| bad("its port is not a number"))?,
            ssl_mode,
            root_path,
            root_pem,
            require_channel_binding: match take("channel_binding").as_deref() {
                None | Some("prefer" | "disable") => false,
                Some("require") => true,
                Some(_) => return Err(bad("channel_binding must be disable, prefer or require")),
            },
            connect_timeout_secs: take("connect_timeout")
                .map_or(Ok(5), |seconds| seconds.parse::<u64>())
                .map_err(|_| bad("connect_timeout is not a number of seconds"))?
                .clamp(1, 60),
        };
        let user = take("user").ok_or_else(|| bad("it names no user"))?;
        let database = take("dbname").unwrap_or_else(|| user.clone());
        let password = take("password").unwrap_or_default();
        // tenantry names its own sessions, so that it can find them again.
        take("application_name");
        if let Some(key) = settings.keys().next() {
            // A password with a bare `?` in it would end up here.
            let known = key.len() < 30 && key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
            return Err(bad(format_args!("remove `{}`, which is not supported", if known { key } else { "…" })));
        }
        Ok(server.login(Ident::new(&database)?, Ident::new(&user)?, password.into()))
    }

    /// A URL that libpq and most drivers accept.
    pub fn url(&self) -> Secret {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');
        let encode = |text: &str| utf8_percent_encode(text, RESERVED).to_string();
        let server = &self.server;
        let address = if server.is_unix_socket() {
            format!("{}:{}", encode(&server.host), server.port)
        } else {
            server.address()
        };
        let mut query = Vec::new();
        if server.ssl_mode != SslMode::Prefer {
            query.push(format!("sslmode={}", server.ssl_mode.as_str()));
        }
        query.extend(server.root_path.iter().map(|path| format!("sslrootcert={}", encode(path))));
        if server.require_channel_binding {
            query.push("channel_binding=require".into());
        }
        let [user, password, database] =
            [self.user.as_str(), self.password.expose(), self.database.as_str()].map(encode);
        let mark = if query.is_empty() { "" } else { "?" };
        format!("postgres://{user}:{password}@{address}/{database}{mark}{}", query.join("&")).into()
    }
}

/// The URL's parts under libpq's keywords. The query overrides the rest.
fn url_settings(text: &str) -> Result<BTreeMap<String, String>, Error> {
    const FORM: &str = "write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any of @ / ? # in the password \
                        percent-encoded";
    if text.len() > 4096 {
        return Err(bad("it is longer than 4,096 bytes"));
    }
    // libpq allows an empty host before `?host=/socket/folder`; the URL standard does not.
    let url = url::Url::parse(&text.trim().replacen("@/", "@localhost/", 1)).map_err(|_| bad(FORM))?;
    if !matches!(url.scheme(), "postgres" | "postgresql") || url.fragment().is_some() || url.path().contains('@') {
        return Err(bad(FORM));
    }
    let port = url.port().map(|port| port.to_string()).unwrap_or_default();
    let parts = [
        ("user", url.username()),
        ("password", url.password().unwrap_or_default()),
        ("host", url.host_str().unwrap_or_default().trim_matches(['[', ']'])),
        ("port", &port),
        ("dbname", url.path().trim_start_matches('/')),
    ];
    let query = url.query().unwrap_or_default().split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut settings = BTreeMap::new();
    for (key, value) in parts.into_iter().chain(query).filter(|(_, value)| !value.is_empty()) {
        let value = percent_decode_str(value).decode_utf8().map_err(|_| bad("it is not UTF-8"))?;
        settings.insert(key.to_owned(), value.into_owned());
    }
    if settings.get("host").is_some_and(|host| host.contains(',')) {
        return Err(bad("give one host, the address that follows the primary"));
    }
    Ok(settings)
}

fn default_root_file() -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(".postgresql/root.crt")).filter(|path| path.exists())
}

fn read_roots(path: PathBuf) -> Result<String, Error> {
    let unreadable = |cause: &dyn std::fmt::Display| bad(format_args!("sslrootcert {}: {cause}", path.display()));
    let metadata = std::fs::metadata(&path).map_err(|error| unreadable(&error))?;
    if !metadata.is_file() || metadata.len() > MAX_ROOT_FILE_BYTES {
        return Err(unreadable(&"it must be a PEM file of at most 1 MB"));
    }
    let pem = std::fs::read_to_string(&path).map_err(|error| unreadable(&error))?;
    super::tls::certificates_only(pem.trim_start_matches('\u{feff}'))
        .ok_or_else(|| unreadable(&"it holds no PEM certificate"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_survives_a_round_trip() {
        for url in [
            "postgres://ad%40min:p%2F%3F%23%25@db.example.com:6432/my%20db?sslmode=require",
            "postgres://a:b@[::1]:5432/c",
            "postgres://a:b@%2Frun%2Fpostgresql:5432/c",
        ] {
            assert_eq!(Login::parse(url).unwrap().url().expose(), url);
        }
        assert_eq!(Login::parse("postgresql://a@/c?host=/run/pg").unwrap().server.host, "/run/pg");
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (url, cause) in [
            ("mysql://a:hunter2@h/c", "postgres://USER"),
            ("postgres://a:hunter2/x@h/c", "percent-encoded"),
            ("postgres://a:hunter2@h/c?sslmode=verify", "verify-full"),
            ("postgres://a:hunter2@h/c?sslkey=k", "`sslkey`"),
            ("postgres://a:hunter2@h/c?sslmode=require&sslrootcert=system", "verify-full"),
            ("postgres://a:hunter2@h/c?sslmode=verify-ca&sslrootcert=/no/such", "/no/such"),
        ] {
            let message = Login::parse(url).unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
        }
    }
}
