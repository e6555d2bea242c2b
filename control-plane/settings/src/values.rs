//! Reads the values of settings and flags.

use std::time::Duration;

use ipnet::IpNet;
use tenantry_ops::StoreUrl;
use tenantry_protocol::normalise_host;
use url::Url;

pub const MAX_DURATION: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

/// A time such as `500ms`, `30s` or `7d`, in whole milliseconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|_| "write a time with its unit, such as 30s, 10m or 7d")?;
    if duration > MAX_DURATION {
        Err("use at most 10 years".into())
    } else {
        Ok(Duration::from_millis(duration.as_millis() as u64))
    }
}

/// A size such as `512MB` or `4GB`, in bytes. As in PostgreSQL, a kB has 1,024.
pub fn size(text: &str) -> Result<u64, String> {
    let size = parse_size::Config::new().with_binary().parse_size(text.trim());
    size.map_err(|_| "write a size with its unit, such as 512MB or 4GB".into())
}

pub(crate) fn positive(text: &str) -> Result<Duration, String> {
    duration(text).and_then(|time| if time.is_zero() { Err("use more than 0".into()) } else { Ok(time) })
}

pub(crate) fn seconds_or_more(text: &str) -> Result<Duration, String> {
    duration(text).and_then(|time| if time.as_secs() == 0 { Err("use 1s or more".into()) } else { Ok(time) })
}

/// A time that PostgreSQL can take as a timeout.
pub fn milliseconds(text: &str) -> Result<u32, String> {
    i32::try_from(duration(text)?.as_millis()).map(i32::cast_unsigned).map_err(|_| "use at most 24 days".into())
}

pub(crate) fn domain(text: &str) -> Result<String, String> {
    normalise_host(text).ok_or_else(|| "write a domain such as example.com".into())
}

pub(crate) fn host_and_port(text: &str) -> Result<String, String> {
    let text = text.trim();
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_valid = text.parse::<std::net::SocketAddr>().is_ok() || (has_port && normalise_host(text).is_some());
    is_valid.then(|| text.to_owned()).ok_or_else(|| "write a host and a port, such as db.example.com:5432".into())
}

pub(crate) fn network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<std::net::IpAddr>().map(IpNet::from))
        .map_err(|_| "write an address or a network such as 10.0.0.0/8".into())
}

pub(crate) fn region_store(text: &str) -> Result<(String, StoreUrl), String> {
    let (region, url) =
        text.split_once('=').filter(|(region, _)| !region.trim().is_empty()).ok_or("write REGION=URL")?;
    Ok((region.trim().to_ascii_lowercase(), url.parse()?))
}

/// A parser whose error does not repeat the value, in case someone has put credentials in it.
#[derive(Clone)]
pub struct Discreet<T>(pub fn(&str) -> Result<T, String>);

impl<T: Clone + Send + Sync + 'static> clap::builder::TypedValueParser for Discreet<T> {
    type Value = T;

    fn parse_ref(&self, _: &clap::Command, _: Option<&clap::Arg>, value: &std::ffi::OsStr) -> Result<T, clap::Error> {
        self.0(&value.to_string_lossy())
            .map_err(|cause| clap::Error::raw(clap::error::ErrorKind::InvalidValue, cause + "\n"))
    }
}

/// At least a day, so that `6m` (minutes) written for six months does not delete the audit log.
pub(crate) fn day_or_more(text: &str) -> Result<Duration, String> {
    let time = seconds_or_more(text)?;
    if time.as_secs() < 24 * 3600 { Err("use 1d or more, such as 180d".into()) } else { Ok(time) }
}

pub fn web_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.has_host());
    url.ok_or_else(|| "write a URL that starts with https:// or http://".into())
}

pub(crate) fn origin(text: &str) -> Result<String, String> {
    let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let sample = text.replacen("://*.", "://any.", 1);
    let is_origin =
        !sample.contains('*') && web_url(&sample).is_ok_and(|url| url.origin().ascii_serialization() == sample);
    (text == "*" || is_origin)
        .then_some(text)
        .ok_or_else(|| "write an origin such as https://app.example.com, with no path".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_its_unit_and_has_a_limit() {
        assert_eq!(milliseconds("1m 30s"), Ok(90_000));
        assert!(duration("30").is_err() && duration("11years").is_err() && milliseconds("25d").is_err());
    }

    #[test]
    fn six_minutes_are_no_retention() {
        assert!(day_or_more("6m").is_err() && day_or_more("6M").is_ok());
    }

    #[test]
    fn an_origin_has_no_path_and_a_wildcard_only_for_its_first_label() {
        assert_eq!(origin("HTTPS://*.Example.com/").unwrap(), "https://*.example.com");
        for text in ["https://example.com/app", "https://a.*.com", "example.com"] {
            assert!(origin(text).is_err(), "{text}");
        }
    }
}
