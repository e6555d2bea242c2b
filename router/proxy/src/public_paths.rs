//! Which paths need no token.

use percent_encoding::percent_decode_str;

/// Each entry covers a path and all below it, in whole segments. `/` is only the home page, and `/*` is every path.
pub struct PublicPaths(Vec<String>);

impl PublicPaths {
    pub fn new(entries: Vec<String>) -> Self {
        Self(entries)
    }

    pub(crate) fn contains(&self, path: &str) -> bool {
        self.0.iter().any(|entry| match entry.as_str() {
            "/*" => true,
            "/" => path == "/",
            entry => {
                let rest = path.strip_prefix(entry.trim_end_matches(['/', '*']));
                rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/') && has_one_reading(rest))
            }
        })
    }
}

/// Servers differ in what they decode, how often, and what they take for a separator. So a path that one of them could
/// resolve to somewhere else is not normalised here: it needs a token.
fn has_one_reading(path: &str) -> bool {
    !path.contains("//")
        && path.split('/').all(|segment| {
            percent_decode_str(segment).decode_utf8().is_ok_and(|segment| {
                let is_dots = segment.trim() == "." || segment.trim().starts_with("..");
                !is_dots && !segment.contains(['/', '\\', ';', '%']) && !segment.contains(char::is_control)
            })
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_covers_whole_segments_and_nothing_that_could_lead_out_of_them() {
        let public = PublicPaths::new(["/", "/pricing", "/static/*", "/hooks/"].map(String::from).into());
        for path in "/ /pricing /pricing/ /static /static/a.min.js /static/caf%C3%A9%20b /hooks/.hidden".split(' ') {
            assert!(public.contains(path), "{path}");
        }
        let private = "/admin // /pricing2 /Pricing /pricing.json //pricing /%70ricing /pricing;x /static/.. /static/./a \
            /static/../a /static/%2e%2E/a /static/.%2e /static/..%2fa /static/a%2Fb /static//a /static/..;/a /static/a%3b \
            /static/a\\..\\.. /static/a%5c /static/%252e%252e/a /static/%c0%ae%c0%ae/a /static/.%09./a /static/%20../a";
        for path in private.split(' ') {
            assert!(!public.contains(path), "{path}");
        }
        assert!(PublicPaths::new(vec!["/*".into()]).contains("/any//thing"));
    }
}
