//! The data API: PostgREST's protocol. What it does not support is refused by name.

mod answer;
mod body;
pub(crate) mod error;
pub(crate) mod execute;
mod preferences;
pub(crate) mod query;
mod receive;
pub(crate) mod schema;
pub(crate) mod sql;

use std::sync::Arc;

use answer::Answer;
use axum::{
    Router,
    extract::{Path, Request, State, rejection::PathRejection},
    http::{Method, StatusCode},
    response::Response,
    routing::any,
};
use body::Body;
pub(crate) use error::RestError;
use execute::Expectation;
use preferences::{Format, Preferences, Return};
use query::{Pairs, Query};
use schema::{Returns, Schema};
use sql::{Builder, Call};
use tokio::time::Instant;

use crate::{Caller, Refusal, Tenancy, Tenant, host, memory::Party};

pub(crate) fn routes() -> Router<Tenancy> {
    Router::new().route("/rest/v1/{*table}", any(handle))
}

/// The features of the tenant's tables, views and functions, in order.
pub(crate) async fn features(tenancy: &Tenancy, tenant: &Tenant) -> Result<Vec<String>, Refusal> {
    if tenancy.0.options.data_api { Ok(tenancy.schema(tenant, None).await?.features()) } else { Ok(Vec::new()) }
}

impl Tenancy {
    pub(crate) fn require_data_api(&self) -> Result<(), Refusal> {
        let off = || Refusal::new(StatusCode::NOT_FOUND, "data_api_off", "the data API is off: see TENANTRY_DATA_API");
        self.0.options.data_api.then_some(()).ok_or_else(off)
    }

    /// Runs `work` once more if it missed something, and a fresh, whole schema differs from the one that it had.
    /// `reads` is the table of a request that only reads.
    pub(crate) async fn with_schema<T, F>(
        &self,
        tenant: &Tenant,
        reads: Option<&str>,
        work: impl Fn(Arc<Schema>) -> F,
    ) -> Result<T, RestError>
    where
        F: Future<Output = Result<T, RestError>>,
    {
        let started = Instant::now();
        let schema = match reads {
            Some(table) => self.schema_to_read(tenant, table).await?,
            None => self.schema(tenant, None).await?,
        };
        match work(schema.clone()).await {
            Err(error) if error.may_be_stale() => {
                let fresh = self.schema(tenant, Some(started)).await?;
                if Arc::ptr_eq(&fresh, &schema) { Err(error) } else { Box::pin(work(fresh)).await }
            }
            result => result,
        }
    }
}

/// A request, read to its end.
struct Asked<'a> {
    tenancy: &'a Tenancy,
    caller: Caller,
    method: &'a Method,
    /// What follows `/rest/v1/`.
    path: String,
    pairs: Pairs<'a>,
    wishes: Preferences,
    body: Body,
}

async fn handle(
    State(tenancy): State<Tenancy>,
    path: Result<Path<String>, PathRejection>,
    request: Request,
) -> Result<Response, RestError> {
    tenancy.require_data_api()?;
    let (mut request, body) = request.into_parts();
    host::set_choice_aside(&mut request);
    let caller = tenancy.caller(&request).await?;
    let (method, path) = (&request.method, path.map(|path| path.0).unwrap_or_default());
    let wishes = Preferences::read(&request.headers)?;
    let pairs = query::pairs(request.uri.query().unwrap_or_default())?;
    // The body is read before a connection is taken, so that a slow client holds none.
    let is_call = path.starts_with("rpc/");
    let body = match (method, is_call) {
        (&Method::GET | &Method::HEAD, _) | (&Method::DELETE, false) => Body::default(),
        (&Method::POST, _) | (&Method::PATCH, false) => {
            let (memory, party) = (&tenancy.0.options.memory, Party::Tenant(caller.tenant().id()));
            Box::pin(Body::read(memory, party, body, &request.headers, is_call)).await?
        }
        _ => {
            let code = if is_call { "PGRST101" } else { "PGRST117" };
            return Err(RestError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                code,
                format!("Unsupported HTTP method: {method}"),
            ));
        }
    };
    let mut asked = Asked { tenancy: &tenancy, caller, method, path, pairs, wishes, body };
    let reads = Some(asked.path.as_str()).filter(|_| method.is_safe() && !is_call);
    loop {
        match tenancy.with_schema(asked.caller.tenant(), reads, |schema| asked.serve(schema)).await {
            Err(error)
                if error.may_be_stale()
                    && let Some(moved) = tenancy.in_new_schema(asked.caller.tenant()).await =>
            {
                asked.caller.tenant = moved
            }
            result => return result,
        }
    }
}

impl Asked<'_> {
    async fn serve(&self, schema: Arc<Schema>) -> Result<Response, RestError> {
        match self.path.strip_prefix("rpc/") {
            Some(name) => Box::pin(self.call(&schema, name)).await,
            None => self.table(&schema).await,
        }
    }

    fn builder<'a>(&'a self, schema: &'a Schema) -> Builder<'a> {
        Builder::new(schema, &self.caller, self.tenancy.0.options.max_rows)
    }

    fn answer(&self) -> Answer<'_> {
        Answer { wishes: &self.wishes, patience: self.tenancy.0.options.memory.patience() }
    }

    async fn table(&self, schema: &Schema) -> Result<Response, RestError> {
        let (relation, mut query) = (schema.relation(&self.path)?, Query::parse(&self.pairs)?);
        let (builder, wishes, method) = (self.builder(schema), &self.wishes, self.method);
        wishes.check(method, &query, false)?;
        wishes.narrow(&mut query.root);
        let statement = match *method {
            Method::POST => builder.insert(relation, &query, &self.body.rows(query.columns.as_deref())?, wishes),
            Method::PATCH => builder.update(relation, &query.root, &self.body.rows(query.columns.as_deref())?, wishes),
            Method::DELETE => builder.delete(relation, &query.root, wishes),
            _ => builder.read(relation, &query.root, wishes),
        }?;
        let expectation = Expectation { wishes: *wishes, one_row: wishes.format == Format::Object };
        match execute::run(self.tenancy, &self.caller, &self.path, statement, expectation).await {
            Ok(outcome) if method.is_safe() => self.answer().read(outcome, query.root.offset),
            Ok(outcome) => Ok(self.answer().written(outcome, method, &self.path)),
            // PostgreSQL prints the row that broke a constraint.
            Err(error) if !self.caller.allows(&format!("{}.view", relation.feature)) => Err(error.without_row()),
            Err(error) => Err(error),
        }
    }

    async fn call(&self, schema: &Schema, name: &str) -> Result<Response, RestError> {
        let arguments = (self.method == Method::POST).then(|| self.body.arguments()).transpose()?;
        let mut pairs = self.pairs.clone();
        let call = Call::resolve(schema, name, arguments.as_ref(), &mut pairs)?;
        let (mut query, wishes) = (Query::parse(&pairs)?, &self.wishes);
        wishes.check(self.method, &query, true)?;
        wishes.narrow(&mut query.root);
        let statement = self.builder(schema).call(&call, &query.root, wishes, arguments.is_some())?;
        let one_row = wishes.format == Format::Object && call.function.returns != Returns::Nothing;
        let expectation = Expectation { wishes: *wishes, one_row };
        let mut outcome = execute::run(self.tenancy, &self.caller, &self.path, statement, expectation).await?;
        outcome.body = outcome.body.filter(|_| wishes.returning != Return::Minimal);
        self.answer().read(outcome, query.root.offset)
    }
}
