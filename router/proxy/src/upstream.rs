//! The connections to the application, and what a client is told when it does not answer.

use std::{
    error::Error,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    body::{Body, HttpBody},
    http::{
        HeaderMap, Method, Request, Response, StatusCode, Uri, header,
        uri::{InvalidUri, PathAndQuery},
    },
};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{self, Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs::default_provider};
use tenantry_router_http::{Refusal, SMALL_ANSWER_BYTES};

use crate::upload::Upload;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Less than application servers keep an idle connection: gunicorn closes it after 2 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
const KEEPALIVE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("TENANTRY_UPSTREAM is not usable: {0}; write a URL such as http://127.0.0.1:3000")]
    Url(#[from] InvalidUri),
    #[error("no root certificates were found for TENANTRY_UPSTREAM; install ca-certificates, or set SSL_CERT_FILE")]
    NoRoots,
}

/// The application. It is spoken to in HTTP/1.1.
pub struct Upstream {
    origin: Uri,
    client: Client<HttpsConnector<HttpConnector>, Body>,
    /// How long it may be silent.
    pub(crate) timeout: Duration,
}

impl Upstream {
    pub fn new(origin: &str, timeout: Duration) -> Result<Self, UpstreamError> {
        let mut roots = RootCertStore::empty();
        if origin.starts_with("https:") {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            if roots.is_empty() {
                return Err(UpstreamError::NoRoots);
            }
        }
        let tls = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()
            .expect("the default provider supports the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .http1_max_buf_size(SMALL_ANSWER_BYTES)
            .http1_title_case_headers(true)
            .build(connector);
        Ok(Self { origin: origin.parse()?, client, timeout })
    }

    /// Sends a request, and waits for the head of its answer. `stall_timeout` is the client's, for its body.
    pub(crate) async fn send(
        &self,
        method: &Method,
        target: &PathAndQuery,
        mut headers: HeaderMap,
        body: Body,
        stall_timeout: Duration,
    ) -> Result<Response<Incoming>, Refusal> {
        let mut uri = self.origin.clone().into_parts();
        uri.path_and_query = Some(target.clone());
        let uri = Uri::from_parts(uri).expect("an origin and a path make a URL");
        let request = |headers, body| {
            let mut request = Request::new(body);
            *request.method_mut() = method.clone();
            *request.uri_mut() = uri.clone();
            *request.headers_mut() = headers;
            self.client.request(request)
        };
        if !method.is_safe() && body.is_end_stream() {
            // Some servers answer 411 to a POST without it.
            headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        let for_retry = (method.is_safe() && body.is_end_stream()).then(|| headers.clone());
        let (upload, body) = Upload::start(body, &mut headers, stall_timeout);
        let exchange = async {
            match (request(headers, body).await, for_retry) {
                // The application may have closed a kept connection just as the request set out.
                (Err(error), Some(headers)) if !error.is_connect() => request(headers, Body::empty()).await,
                (answer, _) => answer,
            }
        };
        let started = Instant::now();
        let answer = tokio::select! {
            answer = exchange => answer.map_err(|error| upload.failure().unwrap_or_else(|| failed(&error)))?,
            () = upload.upstream_silent_for(self.timeout) => return Err(timed_out(self.timeout)),
        };
        metrics::histogram!("tenantry_upstream_seconds").record(started.elapsed());
        Ok(answer)
    }
}

/// The cause names the application's address, so it goes to the log and not to the client.
fn failed(error: &legacy::Error) -> Refusal {
    let causes = || std::iter::successors(Some(error as &dyn Error), |cause| (*cause).source());
    let cause = causes().map(ToString::to_string).collect::<Vec<_>>().join(": ");
    tracing::warn!(cause, "the application at TENANTRY_UPSTREAM did not answer");
    let is_timeout =
        causes().filter_map(|cause| cause.downcast_ref::<io::Error>()).any(|io| io.kind() == io::ErrorKind::TimedOut);
    match error.is_connect() {
        true if is_timeout => timed_out(CONNECT_TIMEOUT),
        true => bad_gateway("the application cannot be reached; try again"),
        false => bad_gateway("the application gave no valid answer, and may have acted on the request"),
    }
}

pub(crate) fn bad_gateway(message: &'static str) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, "upstream_failed", message)
}

fn timed_out(limit: Duration) -> Refusal {
    let message = format!("the application did not answer within {} s", limit.as_secs());
    Refusal::new(StatusCode::GATEWAY_TIMEOUT, "upstream_timeout", message)
}
