//! The settings with which the router passes requests on to an application.

use std::time::Duration;

use clap::Args;
use url::Url;

use crate::values::{Discreet, seconds_or_more, web_url};

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Front door")]
pub struct FrontDoorSettings {
    /// An application, such as http://127.0.0.1:3000, to which the router passes every path that is not its own
    #[arg(long, env = "TENANTRY_UPSTREAM", value_name = "URL", value_parser = Discreet(upstream))]
    pub upstream: Option<Url>,
    /// Its paths that need no token, each with all below it; `/` is only the home page, and `/*` is every path
    #[arg(long, env = "TENANTRY_PUBLIC_PATHS", value_delimiter = ',', value_name = "LIST", value_parser = public_path, requires = "upstream")]
    pub public_paths: Vec<String>,
    /// How long it may be silent, before or within an answer; WebSockets and event streams may pause for any time
    #[arg(long, env = "TENANTRY_UPSTREAM_TIMEOUT", default_value = "1m", value_name = "TIME", value_parser = seconds_or_more)]
    pub upstream_timeout: Duration,
}

fn upstream(text: &str) -> Result<Url, String> {
    let url = web_url(text).ok().filter(|url| url.as_str() == format!("{}/", url.origin().ascii_serialization()));
    url.ok_or_else(|| {
        "TENANTRY_UPSTREAM must be a URL such as http://127.0.0.1:3000, with no path, query or password".into()
    })
}

fn public_path(text: &str) -> Result<String, String> {
    let text = text.trim();
    let path = text.strip_suffix("/*").unwrap_or(text);
    let is_plain = path.bytes().all(|byte| byte.is_ascii_graphic() && !b"*?#;\\".contains(&byte))
        && !text.contains("//")
        && !path.split('/').any(|segment| matches!(segment, "." | ".."));
    (text.starts_with('/') && is_plain).then(|| text.to_owned()).ok_or_else(|| {
        "write a path as it is in a URL, such as /pricing, with no query or pattern; it covers all below it".into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upstream_is_an_origin_and_a_public_path_is_no_pattern() {
        assert!(
            ["http://app:3000", "https://app.internal/", "http://[::1]:80"].map(upstream).iter().all(Result::is_ok)
        );
        assert!(
            ["app:3000", "http://app/a", "http://a:b@app", "http://app?a"].map(upstream).iter().all(Result::is_err)
        );
        assert!(["/", "/*", " /a/b/", "/a/*", "/.well-known"].map(public_path).iter().all(Result::is_ok));
        assert!(
            ["", "a", "/a*", "/*/b", "/a?b", "//", "//*", "/a/..", "/é"].map(public_path).iter().all(Result::is_err)
        );
    }
}
