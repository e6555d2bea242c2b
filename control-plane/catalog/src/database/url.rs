//! `TENANTRY_CATALOG_URL`, with the meaning that libpq gives it.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use percent_encoding::percent_decode_str;
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use tenantry_tenant_schema::{Ident, Secret, Server, url_settings};

use super::tunnel;

const FORM: &str = "TENANTRY_CATALOG_URL is not a URL of the form postgres://USER:PASSWORD@HOST:PORT/DATABASE";

/// libpq's keywords, each with its variable and sqlx's other names for it.
const FALLBACKS: [(&str, &str, &[&str]); 8] = [
    ("host", "PGHOST", &[]),
    ("hostaddr", "PGHOSTADDR", &[]),
    ("port", "PGPORT", &[]),
    ("sslmode", "PGSSLMODE", &["ssl-mode"]),
    ("sslrootcert", "PGSSLROOTCERT", &["ssl-root-cert", "ssl-ca"]),
    ("sslcert", "PGSSLCERT", &["ssl-cert"]),
    ("sslkey", "PGSSLKEY", &["ssl-key"]),
    ("channel_binding", "PGCHANNELBINDING", &[]),
];

/// How sqlx is to connect, and the catalog's address for people.
pub(super) async fn connect_options(url: &Secret) -> anyhow::Result<(PgConnectOptions, String)> {
    let url = url.expose().trim();
    let settings = url_settings(url).map(with_fallbacks);
    // sqlx connects directly unless an option is beyond it. A URL that we cannot parse goes to it only without a query.
    if settings.as_ref().map_or(!url.contains('?'), |settings| !is_beyond_sqlx(settings)) {
        let options = url.parse::<PgConnectOptions>().ok().filter(|_| url.starts_with("postgres")).context(FORM)?;
        let address = format!("{}:{}", options.get_host(), options.get_port());
        return Ok((options, address));
    }
    let mut settings = settings.context(FORM)?;
    let server = server(&mut settings).context("TENANTRY_CATALOG_URL is refused")?;

    // sqlx reads the rest, and fills in what is missing from the environment and the password file.
    let mut rest = url::Url::parse("postgres:///")?;
    let host = if server.is_unix_socket() { "localhost" } else { &server.host };
    rest.query_pairs_mut().extend_pairs([("host", host), ("port", &server.port.to_string())]);
    // sqlx has always read a plus in the options as a space.
    settings.entry("options".into()).and_modify(|options| *options = options.replace('+', " "));
    rest.query_pairs_mut().extend_pairs(&settings);
    let options = PgConnectOptions::from_url(&rest).ok().context(FORM)?;
    // sqlx exposes the password only through its URL.
    let shown = options.clone().host("host").username("user").to_url_lossy();
    let password = percent_decode_str(shown.password().unwrap_or_default()).decode_utf8_lossy().into_owned();
    let user = options.get_username();
    let database = options.get_database();
    let login = server.login(Ident::new(database.unwrap_or(user))?, Ident::new(user)?, password.into());
    Ok((tunnel::open(login, options).await?, server.address()))
}

fn with_fallbacks(mut settings: BTreeMap<String, String>) -> BTreeMap<String, String> {
    for (keyword, variable, aliases) in FALLBACKS {
        let aliased = aliases.iter().find_map(|alias| settings.remove(*alias));
        if let Some(value) = aliased.or_else(|| std::env::var(variable).ok().filter(|value| !value.is_empty())) {
            settings.entry(keyword.to_owned()).or_insert(value);
        }
    }
    settings.entry("sslmode".into()).and_modify(|mode| mode.make_ascii_lowercase());
    settings
}

/// sqlx supports only one host and no channel binding, trusts the public CAs besides the given ones, and never encrypts
/// under `sslmode=allow`.
fn is_beyond_sqlx(settings: &BTreeMap<String, String>) -> bool {
    settings.iter().any(|(keyword, value)| match keyword.as_str() {
        "host" => value.contains(','),
        "sslmode" => matches!(value.as_str(), "allow" | "verify-ca"),
        "sslrootcert" | "channel_binding" | "target_session_attrs" => true,
        _ => false,
    })
}

fn server(settings: &mut BTreeMap<String, String>) -> anyhow::Result<Server> {
    let host_address = settings.remove("hostaddr");
    settings.entry("host".into()).or_insert_with(|| host_address.clone().unwrap_or_else(|| "localhost".into()));
    let mut server = Server::take_from(settings)?;
    ensure!(host_address.is_none() || server.other_hosts.is_empty(), "hostaddr goes with one host only");
    server.host_address =
        host_address.map(|address| address.parse()).transpose().context("hostaddr is not an IP address")?;
    let mut read = |keyword: &str| {
        let read = |value: String| {
            if value.trim_start().starts_with("-----BEGIN") { Ok(value) } else { std::fs::read_to_string(value) }
        };
        settings.remove(keyword).map(read).transpose().with_context(|| format!("cannot read its {keyword}"))
    };
    let certificate = read("sslcert")?;
    let key = read("sslkey")?;
    ensure!(certificate.is_some() == key.is_some(), "give both sslcert and sslkey, or neither");
    server.client_pem = certificate.zip(key).map(|(certificate, key)| format!("{certificate}\n{key}").into());
    Ok(server)
}
