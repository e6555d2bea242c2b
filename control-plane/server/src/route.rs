//! A route, and who may call it.
//!
//! Both APIs are built only by [`assemble`], from [`Route`]s, and every route must have an [`Access`].

use std::sync::Arc;

use axum::{
    Router,
    extract::{DefaultBodyLimit, Request, State},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
};
use serde_json::json;
use tenantry_api_types::operators::Power;
use tenantry_catalog::{Error, ErrorKind, audit};
use tenantry_identity::{accounts::operators::Operator, router_tokens, service_tokens};
use utoipa::openapi::{
    ContentBuilder, OpenApi, Paths, Ref, ResponseBuilder,
    path::Operation,
    security::{Http, HttpAuthScheme, SecurityScheme},
};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter, UtoipaMethodRouterExt};

use crate::{
    api::bearer,
    app::App,
    error::{ApiError, Result},
    visitor::{Me, require_manager},
};

/// Who may call a route.
#[derive(Clone, Copy)]
pub enum Access {
    /// An operator who has one of these powers. [`Power::All`] opens every route.
    ///
    /// A route needs that power if it hands out tenants' data or a way to it, reaches another database, or does what no
    /// backup can undo.
    Operator(&'static [Power]),
    /// An embedded router, by its token.
    Router,
    /// A service, by its token. The handler gets the [`ServiceToken`].
    Service,
    /// On the router's listener: anyone.
    Anyone,
    /// A member of the host's tenant. The handler gets them as [`Me`].
    Member,
    /// As `Member`: an owner or an admin who holds this permission.
    Manager(&'static str),
}

pub(crate) const ANY_OPERATOR: Access = Access::Operator(&[
    Power::Tenants,
    Power::Users,
    Power::Migrations,
    Power::Backups,
    Power::ViewAs,
    Power::ReadOnly,
]);

/// What a write through the sign-in API may change, which decides what its response waits for.
#[derive(Clone, Copy)]
pub enum Changes {
    Anything,
    /// Routers must see the change. Sessions are not in the catalog's backup, so no new backup is needed.
    Sessions,
    NothingCached,
}

pub struct Route {
    access: Access,
    changes: Changes,
    handler: UtoipaMethodRouter<Arc<App>>,
}

/// `route!(handler, access)`. The handler's `#[utoipa::path]` has its method and path.
macro_rules! route {
    ($handler:ident, $access:expr) => {
        $crate::route::Route::new($access, utoipa_axum::routes!($handler))
    };
}
pub(crate) use route;

impl Route {
    pub fn new(access: Access, handler: UtoipaMethodRouter<Arc<App>>) -> Self {
        Self { access, changes: Changes::Anything, handler }
    }

    pub fn changing(self, changes: Changes) -> Self {
        Self { changes, ..self }
    }

    pub fn body_limit(self, bytes: usize) -> Self {
        Self { handler: self.handler.layer(DefaultBodyLimit::max(bytes)), ..self }
    }
}

/// The state of one route's authorization middleware.
#[derive(Clone)]
struct Rule {
    app: Arc<App>,
    access: Access,
    changes: Changes,
    /// The operation's id, which names the route in the audit log.
    action: Arc<str>,
}

/// Puts each route behind its guard, and adds it to the description, with an operator's powers as `x-powers`.
pub(crate) fn assemble(
    app: &Arc<App>,
    description: OpenApi,
    routes: impl IntoIterator<Item = Route>,
) -> (Router<Arc<App>>, OpenApi) {
    let mut all = OpenApiRouter::with_openapi(description);
    for Route { access, changes, handler: (schemas, mut paths, handler) } in routes {
        let operation = operations(&mut paths).next().expect("a handler has a method");
        let action = operation.operation_id.as_deref().unwrap_or_default().into();
        if let Access::Operator(powers) = access {
            let powers: Vec<_> =
                [&Power::All].into_iter().chain(powers.iter().filter(|power| **power != Power::All)).collect();
            operation.extensions.get_or_insert_default().insert("x-powers".into(), json!(powers));
        }
        let rule = Rule { app: app.clone(), access, changes, action };
        all = all.routes((schemas, paths, handler.route_layer(from_fn_with_state(rule, guard))));
    }
    let (routes, description) = all.split_for_parts();
    (routes, complete(description))
}

async fn guard(State(rule): State<Rule>, mut request: Request, next: Next) -> Result<Response> {
    match rule.access {
        Access::Operator(powers) => return as_operator(&rule, powers, request, next).await,
        Access::Anyone | Access::Member | Access::Manager(_) => return Ok(as_visitor(&rule, request, next).await),
        Access::Router => router_tokens::check(&rule.app.identity.catalog, bearer(request.headers())).await?,
        Access::Service => {
            let token = service_tokens::check(&rule.app.identity.catalog, bearer(request.headers())).await?;
            request.extensions_mut().insert(token);
        }
    }
    Ok(next.run(request).await)
}

async fn as_operator(rule: &Rule, powers: &[Power], mut request: Request, next: Next) -> Result<Response> {
    let app = &rule.app;
    let operator = match request.extensions_mut().remove::<Operator>() {
// The console has signed them in.
Some(operator) => operator,
None => Operator::with_token(&app.identity, bearer(request.headers())).await?.ok_or_else(|| {
Error::new(ErrorKind::Unauthenticated, "unauthorized", "the operator's token is missing or wrong").help("send the server's TENANTRY_ADMIN_TOKEN as `Authorization: Bearer`; the command line reads it from TENANTRY_TOKEN")
})?, };
    operator.require_any(powers)?;
    if request.method().is_safe() {
        request.extensions_mut().insert(operator);
        return Ok(next.run(request).await);
    }
    let audited = audit::Request::new(
        tenantry_router_http::request_id(request.headers()),
        &format!("operator:{}", operator.email),
        &rule.action,
    );
    request.extensions_mut().insert(operator);
    let change = async {
        let response = next.run(request).await;
        if response.status().is_success() {
            audit::record_if_unseen(app.catalog.db()).await?;
        }
        Ok(response)
    };
    let response = audited.scope(change).await;
    app.propagate_change().await;
    response
}

async fn as_visitor(rule: &Rule, request: Request, next: Next) -> Response {
    let is_change = !request.method().is_safe();
    let audited = audit::Request::new(tenantry_router_http::request_id(request.headers()), "anonymous", &rule.action);
    let (mut request, body) = request.into_parts();
    let answer = async {
        if !matches!(rule.access, Access::Anyone) {
            let me = Me::of(&rule.app, &request).await?;
            if let Access::Manager(permission) = rule.access {
                require_manager(&me, permission)?;
            }
            request.extensions.insert(me);
        }
        Ok::<_, ApiError>(next.run(Request::from_parts(request, body)).await)
    };
    let response = audited.scope(async { answer.await.into_response() }).await;
    match rule.changes {
        _ if !is_change || !response.status().is_success() => {}
        Changes::NothingCached => {}
        Changes::Sessions => rule.app.catalog.catch_up().await,
        Changes::Anything => rule.app.propagate_change().await,
    }
    response
}

fn operations(paths: &mut Paths) -> impl Iterator<Item = &mut Operation> {
    let items = paths.paths.values_mut();
    items.flat_map(|item| [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete]).flatten()
}

/// Adds the bearer security scheme, and the error response of every operation.
fn complete(mut description: OpenApi) -> OpenApi {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    let content = ContentBuilder::new().schema(Some(Ref::from_schema_name("ErrorReply"))).build();
    let error = ResponseBuilder::new().description("Refused or failed").content("application/json", content).build();
    for operation in operations(&mut description.paths) {
        operation.responses.responses.insert("default".into(), error.clone().into());
    }
    description
}
