//! A guard for a route.

use std::{
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    extract::Request,
    http::request::Parts,
    response::{IntoResponse, Response},
};
use futures_util::future::BoxFuture;
use tenantry_router_http::Refusal;
use tower::{Layer, Service};

use crate::extract::{Guarded, caller_of};

/// Lets a request through only if its caller holds the permission.
///
/// ```
/// use axum::{Router, routing::get};
/// use tenantry_router::require;
///
/// let orders: Router = Router::new().route("/orders", get("…").route_layer(require("orders.view")));
/// ```
///
/// It also admits members of other tenants who hold the permission through a share.
pub fn require(permission: &str) -> Require {
    Require { permission: permission.into(), inner: () }
}

/// The layer that [`require`] makes, and the service that it wraps a route in.
#[derive(Clone, Debug)]
pub struct Require<S = ()> {
    permission: Arc<str>,
    inner: S,
}

impl<S> Layer<S> for Require {
    type Service = Require<S>;

    fn layer(&self, inner: S) -> Require<S> {
        Require { permission: self.permission.clone(), inner }
    }
}

async fn check(request: &mut Parts, permission: &str) -> Result<(), Refusal> {
    caller_of(request).await?.require(permission)?;
    request.extensions.insert(Guarded);
    Ok(())
}

impl<S> Service<Request> for Require<S>
where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let Self { permission, inner } = self.clone();
        Box::pin(async move {
            let (mut request, body) = request.into_parts();
            match check(&mut request, &permission).await {
                Ok(()) => tower::ServiceExt::oneshot(inner, Request::from_parts(request, body)).await,
                Err(refusal) => Ok(refusal.into_response()),
            }
        })
    }
}
