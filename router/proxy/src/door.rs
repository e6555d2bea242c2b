//! One request through the front door: check it, pass it on, and stream the answer back.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderValue, Method, StatusCode, header, request::Parts},
    response::Response,
};
use tenantry_router_http::{Frontend, Refusal, cors};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tower::{Layer, ServiceExt, service_fn};

use crate::{
    access::Access,
    answer, headers,
    public_paths::PublicPaths,
    upstream::{Upstream, bad_gateway},
    websocket,
};

/// After shutdown begins, an event stream has this long to finish. Many never would.
const EVENT_STREAM_GRACE: Duration = Duration::from_secs(5);

pub struct FrontDoor {
    pub frontend: Arc<Frontend>,
    pub upstream: Upstream,
    pub public_paths: PublicPaths,
    /// Ends WebSockets and event streams.
    pub stopping: CancellationToken,
}

impl FrontDoor {
    /// Answers a request for a path that is not the router's own.
    pub async fn pass(&self, request: Request) -> Result<Response, Refusal> {
        let target = request.uri().path_and_query().filter(|target| target.path().starts_with('/'));
        let Some(target) = target.filter(|_| request.method() != Method::CONNECT).cloned() else {
            return Err(Refusal::new(StatusCode::BAD_REQUEST, "bad_target", "ask for a path that starts with /"));
        };
        let is_public = self.public_paths.contains(target.path());
        if !is_public && is_preflight(&request) {
            return Ok(self.answer_preflight(request).await);
        }

        let (mut request, body) = request.into_parts();
        let upgrade = websocket::take_upgrade(&mut request);
        if upgrade.is_some() {
            // Its messages can change things, so cookies and read-only tokens count as they do for a write.
            request.headers.insert("x-forwarded-method", HeaderValue::from_static("POST"));
        }
        let access = match is_public {
            true => Access::to_public_path(&self.frontend, &request, upgrade.is_some()).await?,
            false => Access::to_private_path(&self.frontend, &request).await?,
        };
        let mut headers = headers::for_upstream(&self.frontend, &request, access.headers())?;
        if upgrade.is_some() {
            websocket::add_upgrade(&mut headers);
        }

        let stall_timeout = self.frontend.memory.stall_timeout;
        let mut answer = self.upstream.send(&request.method, &target, headers, body, stall_timeout).await?;
        let mut response = Response::new(Body::empty());
        *response.status_mut() = answer.status();
        *response.headers_mut() = headers::for_client(answer.headers());
        if answer.status() == StatusCode::SWITCHING_PROTOCOLS {
            let client = upgrade.filter(|_| websocket::is_upgrade(answer.headers()));
            let client =
                client.ok_or_else(|| bad_gateway("the application switched to a protocol that was not asked for"))?;
            websocket::add_upgrade(response.headers_mut());
            let end = self.stream_end(access, request, Duration::ZERO);
            tokio::spawn(websocket::tunnel(client, hyper::upgrade::on(&mut answer), end));
        } else if answer::is_event_stream(answer.headers()) {
            let end = self.stream_end(access, request, EVENT_STREAM_GRACE);
            *response.body_mut() = answer::events(Body::new(answer.into_body()), end);
        } else {
            // Even an empty one, whose length axum would state as 0, which is wrong for HEAD and 304.
            *response.body_mut() = answer::download(Body::new(answer.into_body()), self.upstream.timeout);
        }
        Ok(response)
    }

    /// A preflight never has a token, and an application may answer `OPTIONS` as it does `GET`. So it stops here.
    async fn answer_preflight(&self, request: Request) -> Response {
        let nothing = service_fn(async |_: Request| Ok::<_, Infallible>(Response::default()));
        let Ok(response) = cors(self.frontend.pipeline.clone()).layer(nothing).oneshot(request).await;
        response
    }

    /// When a stream with no end of its own is closed: `grace` into a shutdown, or once its caller has lost access.
    fn stream_end(&self, access: Access, request: Parts, grace: Duration) -> impl Future<Output = ()> + use<> {
        let lost = access.lost(self.frontend.clone(), request);
        let stopping = self.stopping.clone();
        async move {
            let stopped = async {
                stopping.cancelled().await;
                sleep(grace).await;
            };
            tokio::select! {
                () = lost => {}
                () = stopped => {}
            }
        }
    }
}

fn is_preflight(request: &Request) -> bool {
    request.method() == Method::OPTIONS && request.headers().contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}
