//! Operators, their links to the console, and view-as.

use std::sync::Arc;

use axum::{Extension, extract::State, http::StatusCode};
use tenantry_api_types::operators::{ConsoleLink, NewOperator, OperatorChange, Power};
use tenantry_identity::{
    accounts::{
        console_sessions::{self, NewConsoleLink},
        operators::{self, Operator},
    },
    view_as::{self, Token, ViewAs, ViewsEnded},
};

use crate::{
    api::{Data, Json, Path},
    app::App,
    error::Result,
    route::{Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(create_console_link, Access::Operator(&[Power::All])),
        route!(list_operators, Access::Operator(&[Power::ReadOnly])),
        route!(add_operator, Access::Operator(&[Power::All])),
        route!(update_operator, Access::Operator(&[Power::All])),
        route!(remove_operator, Access::Operator(&[Power::All])),
        route!(view_as, Access::Operator(&[Power::ViewAs])),
        route!(end_view_as, Access::Operator(&[Power::ViewAs])),
    ]
}

/// Make a link that signs the caller in to the console, once
#[utoipa::path(post, path = "/v1/console-links", tag = "tokens", responses((status = CREATED, body = Data<ConsoleLink>)))]
async fn create_console_link(
    State(app): State<Arc<App>>,
    Extension(operator): Extension<Operator>,
    Json(new): Json<NewConsoleLink>,
) -> Result<(StatusCode, Data<ConsoleLink>)> {
    Ok((StatusCode::CREATED, console_sessions::create_link(&app.identity, operator, new).await?.into()))
}

/// List operators
#[utoipa::path(get, path = "/v1/operators", tag = "operators", responses((status = OK, body = Data<Vec<Operator>>)))]
async fn list_operators(State(app): State<Arc<App>>) -> Result<Data<Vec<Operator>>> {
    Ok(operators::list(&app.catalog).await?.into())
}

/// Add an operator, and show their token once
#[utoipa::path(post, path = "/v1/operators", tag = "operators", responses((status = CREATED, body = Data<Operator>)))]
async fn add_operator(
    State(app): State<Arc<App>>,
    Json(new): Json<NewOperator>,
) -> Result<(StatusCode, Data<Operator>)> {
    Ok((StatusCode::CREATED, operators::add(&app.catalog, new).await?.into()))
}

/// Change an operator's powers, password or token; their console and view-as sessions end
#[utoipa::path(patch, path = "/v1/operators/{operator}", tag = "operators", responses((status = OK, body = Data<Operator>)))]
async fn update_operator(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(change): Json<OperatorChange>,
) -> Result<Data<Operator>> {
    Ok(operators::update(&app.catalog, &name, change).await?.into())
}

/// Remove an operator; their token and their view-as sessions stop working
#[utoipa::path(delete, path = "/v1/operators/{operator}", tag = "operators", responses((status = OK, body = Data<Operator>)))]
async fn remove_operator(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<Operator>> {
    Ok(operators::remove(&app.catalog, &name).await?.into())
}

/// Act as a tenant or as one of its members, for an hour at most
#[utoipa::path(post, path = "/v1/tenants/{tenant}/view-as", tag = "view-as", responses((status = CREATED, body = Data<Token>)))]
async fn view_as(
    State(app): State<Arc<App>>,
    Extension(operator): Extension<Operator>,
    Path(tenant): Path<String>,
    Json(wish): Json<ViewAs>,
) -> Result<(StatusCode, Data<Token>)> {
    Ok((StatusCode::CREATED, view_as::begin(&app.identity, operator, &tenant, wish).await?.into()))
}

/// End the caller's own view-as sessions in a tenant
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/view-as", tag = "view-as", responses((status = OK, body = Data<ViewsEnded>)))]
async fn end_view_as(
    State(app): State<Arc<App>>,
    Extension(operator): Extension<Operator>,
    Path(tenant): Path<String>,
) -> Result<Data<ViewsEnded>> {
    Ok(view_as::end(&app.catalog, operator, &tenant).await?.into())
}
