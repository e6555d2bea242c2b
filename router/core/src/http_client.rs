//! Outgoing HTTP, such as to an identity provider or the control plane.

/// A client for one address. Plain HTTP reads no certificates, which is slow and may find none, and uses no proxy,
/// through which secrets would pass in the clear.
pub fn client_for(url: &str) -> reqwest::ClientBuilder {
    let client = reqwest::Client::builder();
    if url.starts_with("http:") { client.tls_certs_only([]).no_proxy() } else { client }
}
