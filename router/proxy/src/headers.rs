//! Which headers travel on, in each direction, and which the router sets itself.

use axum::http::{HeaderMap, HeaderName, HeaderValue, header, request::Parts};
use tenantry_router_http::{Frontend, IdentityHeaders, Refusal, client_address, requested_host, requested_scheme};

/// These describe one connection.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Never taken from a client, like the identity headers and all of `X-Forwarded-*`.
const RESERVED: [&str; 10] = [
    "content-length",
    "expect",
    "forwarded",
    "host",
    // CGI turns it into `HTTP_PROXY`.
    "proxy",
    "x-real-ip",
    "x-request-id",
    // Frameworks let these replace the path, or skip their own checks.
    "x-middleware-subrequest",
    "x-original-url",
    "x-rewrite-url",
];

/// The items of a header that is a list, in lower case.
pub(crate) fn items(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let lines = headers.get_all(name).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    lines.map(|item| String::from_utf8_lossy(item.trim_ascii()).to_ascii_lowercase()).collect()
}

fn end_to_end(headers: &HeaderMap) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    let listed = items(headers, header::CONNECTION);
    let travels = move |name: &str| !HOP_BY_HOP.contains(&name) && !listed.iter().any(|item| item == name);
    headers.iter().filter(move |(name, _)| travels(name.as_str())).map(|(name, value)| (name.clone(), value.clone()))
}

/// The request's headers for the application, without those that frame its body.
pub(crate) fn for_upstream(
    frontend: &Frontend,
    request: &Parts,
    identity: IdentityHeaders,
) -> Result<HeaderMap, Refusal> {
    let is_ours = |name: &HeaderName| {
        // WSGI, Rack and PHP read `X_User_Id` or `X.User.Id` as `X-User-Id`.
        let name = name.as_str().replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
        name.starts_with("x-forwarded-")
            || HOP_BY_HOP.iter().chain(&RESERVED).chain(identity.iter().map(|(own, _)| own)).any(|own| *own == name)
    };
    let mut headers: HeaderMap = end_to_end(&request.headers).filter(|(name, _)| !is_ours(name)).collect();
    join_cookies(&mut headers);

    let proxies = &frontend.trusted_proxies;
    let host = requested_host(request, proxies)?;
    let address = client_address(request, proxies).map(|address| address.to_string());
    let asked = [
        ("host", Some(host)),
        ("x-forwarded-host", Some(host)),
        ("x-forwarded-method", Some(request.method.as_str())),
        ("x-forwarded-proto", Some(requested_scheme(request, proxies))),
        ("x-forwarded-for", address.as_deref()),
        ("x-request-id", tenantry_router_http::request_id(&request.headers)),
    ];
    for (name, value) in asked.into_iter().chain(identity.iter().map(|(name, value)| (*name, value.as_deref()))) {
        if let Some(value) = value.and_then(|value| HeaderValue::try_from(value).ok()) {
            headers.insert(name, value);
        }
    }
    Ok(headers)
}

/// HTTP/2 may send each cookie by itself, and HTTP/1.1 allows one line.
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(line) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, line);
    }
}

/// The answer's headers for the client.
pub(crate) fn for_client(answer: &HeaderMap) -> HeaderMap {
    // Beside chunks, a length does not describe the body.
    let is_chunked = answer.contains_key(header::TRANSFER_ENCODING);
    end_to_end(answer).filter(|(name, _)| !(is_chunked && name == header::CONTENT_LENGTH)).collect()
}
