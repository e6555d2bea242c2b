//! The data API: the core of PostgREST's protocol. What it does not support is refused by name.

mod body;
mod error;
mod execute;
mod preferences;
mod query;
mod sql;

use axum::{
    Router,
    extract::{Path, Request, State, rejection::PathRejection},
    http::{Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::any,
};
use body::Body;
use error::RestError;
use preferences::Preferences;
use query::Query;
use sql::{Action, Table};
use tenantry_tenant_schema::{Ident, is_own_table};

use crate::Tenancy;

pub(crate) fn routes() -> Router<Tenancy> {
    Router::new().route("/rest/v1/{*table}", any(handle))
}

async fn handle(
    State(tenancy): State<Tenancy>,
    table: Result<Path<String>, PathRejection>,
    request: Request,
) -> Result<Response, RestError> {
    let (request, body) = request.into_parts();
    let tenant = tenancy.caller(&request).await?.tenant;
    let name = table.map(|path| path.0).unwrap_or_default();
    if name.starts_with("rpc/") {
        return Err(RestError::unsupported("calling functions"));
    }
    let ident = Ident::new(&name).ok().filter(|_| !is_own_table(&name)).ok_or_else(|| RestError::no_table(&name))?;
    let preferences = Preferences::read(&request.headers)?;
    let query = Query::parse(request.uri.query().unwrap_or_default())?;
    // The body is read before a connection is taken, so that a slow client holds none.
    let action = match request.method {
        Method::GET | Method::HEAD => Action::Select { max_rows: tenancy.0.options.max_rows },
        Method::POST => Action::Insert(Body::read(body, query.columns.clone()).await?),
        Method::PATCH => Action::Update(Body::read(body, query.columns.clone()).await?),
        Method::DELETE => Action::Delete,
        method => {
            return Err(RestError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "PGRST117",
                format!("Unsupported HTTP method: {method}"),
            ));
        }
    };
    let statement = sql::build(&Table { schema: &tenant.0.schema, name: &ident }, &action, &query, preferences)?;
    let outcome = execute::run(&tenancy, &tenant, &statement)
        .await?
        .map_err(|error| RestError::from_postgres(&error, &name, &action))?;

    let first = query.offset.unwrap_or(0);
    let range = match action {
        Action::Select { .. } | Action::Update(_) if outcome.rows > 0 => {
            format!("{first}-{}", first + outcome.rows - 1)
        }
        _ => "*".to_owned(),
    };
    let total = outcome.total.map_or_else(|| "*".to_owned(), |total| total.to_string());
    let status = match (&action, outcome.total) {
        (Action::Select { .. }, Some(total)) if first > total => {
            return Err(RestError::new(
                StatusCode::RANGE_NOT_SATISFIABLE,
                "PGRST103",
                "Requested range not satisfiable",
            ));
        }
        (Action::Select { .. }, Some(total)) if outcome.rows < total => StatusCode::PARTIAL_CONTENT,
        (Action::Insert(_), _) => StatusCode::CREATED,
        _ if outcome.json.is_none() => StatusCode::NO_CONTENT,
        _ => StatusCode::OK,
    };
    let range = [(header::CONTENT_RANGE, format!("{range}/{total}"))];
    Ok(match outcome.json {
        Some(json) => {
            (status, range, [(header::CONTENT_TYPE, "application/json; charset=utf-8")], json).into_response()
        }
        None => (status, range).into_response(),
    })
}
