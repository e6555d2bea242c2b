//! Parses and formats `postgres://` URLs.

use std::{collections::BTreeMap, fmt, net::IpAddr, path::PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{Error, Ident, SaltedPassword, Secret};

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

/// One of the hosts that a URL lists.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// How to reach a PostgreSQL server, whoever logs in. It is stored and sent to routers, so fields are only ever added.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Server {
    /// A name, an IP address, or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    /// The hosts after the first, of which any may be the primary.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_hosts: Vec<Endpoint>,
    pub ssl_mode: SslMode,
    /// `sslrootcert` as it was given, for the URLs that we hand out.
    pub root_path: Option<String>,
    /// That file's certificates. They are stored here, because other processes may not have the file.
    pub root_pem: Option<String>,
    pub require_channel_binding: bool,
    pub connect_timeout_secs: u64,
    /// `hostaddr`: the address to connect to, in place of a DNS lookup. Only the catalog's URL may have it.
    #[serde(skip)]
    pub host_address: Option<IpAddr>,
    /// The files `sslcert` and `sslkey`, one after the other. Only the catalog's URL may have them.
    #[serde(skip)]
    pub client_pem: Option<Secret>,
}

impl Server {
    pub fn is_unix_socket(&self) -> bool {
        self.host.starts_with('/')
    }

    pub(super) fn endpoints(&self) -> Vec<Endpoint> {
        let first = Endpoint { host: self.host.clone(), port: self.port };
        std::iter::once(first).chain(self.other_hosts.iter().cloned()).collect()
    }

    /// `host:port` of each host, for messages.
    pub fn address(&self) -> String {
        self.endpoints().iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
    }

    pub fn login(&self, database: Ident, user: Ident, password: Secret) -> Login {
        Login { server: self.clone(), database, user, password, salted: None }
    }
}

/// Everything needed to open a connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Login {
    pub server: Server,
    pub database: Ident,
    pub user: Ident,
    pub password: Secret,
    /// Avoids running PBKDF2 at login, if the role has the verifier that tenantry made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub salted: Option<SaltedPassword>,
}

/// An error never repeats the URL, which holds a password.
fn bad(reason: impl fmt::Display) -> Error {
    Error::BadUrl(format!("the PostgreSQL URL is not usable: {reason}"))
}

impl Server {
    /// Removes the server's settings from those of a URL, and reads the file that `sslrootcert` names.
    pub fn take_from(settings: &mut BTreeMap<String, String>) -> Result<Self, Error> {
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
        // A public CA signs anyone's server, so the system's roots prove nothing unless the host name is checked too.
        if (system_roots || ssl_mode == SslMode::VerifyCa) && root_pem.is_none() && ssl_mode != SslMode::VerifyFull {
            return Err(bad("give sslrootcert=FILE, or use sslmode=verify-full with the system's certificates"));
        }

        if !matches!(take("target_session_attrs").as_deref(), None | Some("any" | "read-write" | "primary")) {
            return Err(bad("tenantry needs the primary, so target_session_attrs must be read-write, primary or any"));
        }
        let mut other_hosts = endpoints(&take("host").unwrap_or_default(), &take("port").unwrap_or_default())?;
        let Endpoint { host, port } = other_hosts.remove(0);

        Ok(Self {
            host,
            port,
            other_hosts,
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
            host_address: None,
            client_pem: None,
        })
    }
}

/// Pairs libpq's `host` and `port` lists. A single port applies to every host.
fn endpoints(hosts: &str, ports: &str) -> Result<Vec<Endpoint>, Error> {
    let (hosts, ports): (Vec<_>, Vec<_>) = (hosts.split(',').collect(), ports.split(',').collect());
    if hosts.contains(&"") {
        return Err(bad(if hosts.len() == 1 { "it names no host" } else { "one of its hosts is empty" }));
    }
    if ports.len() != 1 && ports.len() != hosts.len() {
        return Err(bad("give one port, or one for each host"));
    }
    let endpoint = |(host, port): (&str, &&str)| {
        let port = if port.is_empty() { 5432 } else { port.parse().map_err(|_| bad("its port is not a number"))? };
        Ok(Endpoint { host: host.to_owned(), port })
    };
    hosts.into_iter().zip(ports.iter().cycle()).map(endpoint).collect()
}

impl Login {
    /// Reads a URL as libpq would, and the file that its `sslrootcert` names.
    pub fn parse(url: &str) -> Result<Self, Error> {
        let mut settings = url_settings(url)?;
        let server = Server::take_from(&mut settings)?;
        let mut take = |key: &str| settings.remove(key);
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

    /// `DATABASE_URL`, and libpq's variables for the same. Those left out must not be set.
    pub fn variables(&self) -> Vec<(&'static str, Secret)> {
        let server = &self.server;
        let each =
            |part: fn(Endpoint) -> String| server.endpoints().into_iter().map(part).collect::<Vec<_>>().join(",");
        let variables = [
            // SQLAlchemy knows only the long name of the scheme.
            ("DATABASE_URL", Some(self.url().expose().replacen("postgres", "postgresql", 1))),
            ("PGHOST", Some(each(|endpoint| endpoint.host))),
            ("PGPORT", Some(each(|endpoint| endpoint.port.to_string()))),
            ("PGDATABASE", Some(self.database.as_str().to_owned())),
            ("PGUSER", Some(self.user.as_str().to_owned())),
            ("PGPASSWORD", Some(self.password.expose().to_owned())),
            // node-postgres takes `prefer` for `require`.
            ("PGSSLMODE", (server.ssl_mode != SslMode::Prefer).then(|| server.ssl_mode.as_str().to_owned())),
            ("PGSSLROOTCERT", server.root_path.clone()),
            ("PGCHANNELBINDING", server.require_channel_binding.then(|| "require".to_owned())),
            ("PGTARGETSESSIONATTRS", (!server.other_hosts.is_empty()).then(|| "read-write".to_owned())),
        ];
        variables.into_iter().filter_map(|(name, value)| Some((name, value?.into()))).collect()
    }

    /// A URL that libpq and most drivers accept.
    pub fn url(&self) -> Secret {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');
        let encode = |text: &str| utf8_percent_encode(text, RESERVED).to_string();
        let server = &self.server;
        let address = |endpoint: Endpoint| {
            if endpoint.host.starts_with('/') {
                format!("{}:{}", encode(&endpoint.host), endpoint.port)
            } else {
                endpoint.to_string()
            }
        };
        let address = server.endpoints().into_iter().map(address).collect::<Vec<_>>().join(",");
        let mut query = Vec::new();
        if server.ssl_mode != SslMode::Prefer {
            query.push(format!("sslmode={}", server.ssl_mode.as_str()));
        }
        query.extend(server.root_path.iter().map(|path| format!("sslrootcert={}", encode(path))));
        if server.require_channel_binding {
            query.push("channel_binding=require".into());
        }
        if !server.other_hosts.is_empty() {
            query.push("target_session_attrs=read-write".into());
        }
        let [user, password, database] =
            [self.user.as_str(), self.password.expose(), self.database.as_str()].map(encode);
        let mark = if query.is_empty() { "" } else { "?" };
        format!("postgres://{user}:{password}@{address}/{database}{mark}{}", query.join("&")).into()
    }
}

/// The URL's parts under libpq's keywords. The query overrides the rest.
pub fn url_settings(text: &str) -> Result<BTreeMap<String, String>, Error> {
    const FORM: &str = "write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any of @ / ? # in the password \
                        percent-encoded";
    if text.len() > 4096 {
        return Err(bad("it is longer than 4,096 bytes"));
    }
    // libpq allows several hosts, and an empty one before `?host=/socket/folder`. The URL standard does not, so each
    // host is read by itself.
    let (scheme, rest) = text.trim().split_once("://").ok_or_else(|| bad(FORM))?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let (who, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let hosts = if hosts.is_empty() && !who.is_empty() { "localhost" } else { hosts };
    let read = |text: String| url::Url::parse(&text).map_err(|_| bad(FORM));
    let url = read(format!("{scheme}://{who}host{rest}"))?;
    if !matches!(url.scheme(), "postgres" | "postgresql") || url.fragment().is_some() || url.path().contains('@') {
        return Err(bad(FORM));
    }
    let (mut names, mut ports) = (Vec::new(), Vec::new());
    for host in hosts.split(',') {
        let url = read(format!("postgres://{host}"))?;
        names.push(url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned());
        ports.push(url.port().map(|port| port.to_string()).unwrap_or_default());
    }
    let (host, port) = (names.join(","), ports.join(","));
    let parts = [
        ("user", url.username()),
        ("password", url.password().unwrap_or_default()),
        ("host", &host),
        ("port", &port),
        ("dbname", url.path().trim_start_matches('/')),
    ];
    let query = url.query().unwrap_or_default().split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut settings = BTreeMap::new();
    for (key, value) in parts.into_iter().chain(query).filter(|(_, value)| !value.is_empty()) {
        let value = percent_decode_str(value).decode_utf8().map_err(|_| bad("it is not UTF-8"))?;
        settings.insert(key.to_owned(), value.into_owned());
    }
    Ok(settings)
}

fn default_root_file() -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(".postgresql/root.crt")).filter(|path| path.exists())
}

fn read_roots(path: PathBuf) -> Result<String, Error> {
    let unreadable = |cause: &dyn fmt::Display| bad(format_args!("sslrootcert {}: {cause}", path.display()));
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
            "postgres://a:b@one:5432,[::1]:5433,%2Frun:5434/c?target_session_attrs=read-write",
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
            ("postgres://a:hunter2@h,/c", "one of its hosts is empty"),
            ("postgres://a:hunter2@/c?host=h,i,j&port=1,2", "one for each host"),
            ("postgres://a:hunter2@h,i/c?target_session_attrs=standby", "needs the primary"),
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
