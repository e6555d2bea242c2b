//! Calls the admin API inside this process, as the operator who is signed in.

use axum::{
    body::{Body, to_bytes},
    extract::Request,
    http::{Method, StatusCode},
    response::Response,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tenantry_api_types::error::ErrorReply;
use tenantry_identity::accounts::operators::Operator;
use tenantry_server::{ApiError, Code, Error, Result};
use tower::ServiceExt;

use super::visit::{Console, Visit};

const PAGE_SIZE: usize = 50;

/// A route of the admin API, with what is known of its path and its query.
#[derive(Clone, Debug)]
pub struct Call {
    route: &'static str,
    values: Vec<String>,
    query: Vec<(String, String)>,
}

/// `route` is a method and a path as the API's description has it. `values` fill its placeholders, from the left.
pub fn call(route: &'static str, values: &[&str]) -> Call {
    Call { route, values: values.iter().map(|value| (*value).to_owned()).collect(), query: Vec::new() }
}

impl Call {
    /// Adds a query parameter, unless it is empty.
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.query.extend(Some((key.to_owned(), value.to_string())).filter(|(_, value)| !value.is_empty()));
        self
    }

    pub fn route(&self) -> (Method, &'static str) {
        let (method, path) = self.route.split_once(' ').expect("a route has a method and a path");
        (method.parse().expect("a route has a known method"), path)
    }

    /// Fills the remaining placeholders by their names.
    pub fn complete(mut self, mut value_of: impl FnMut(&str) -> String) -> Self {
        let names = self.route.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        let more: Vec<_> = names.skip(self.values.len()).map(&mut value_of).collect();
        self.values.extend(more);
        self
    }

    pub fn uri(&self) -> String {
        let mut values = self.values.iter();
        let segments = self.route().1.split('/').map(|segment| match segment.starts_with('{') {
            // An empty segment would lead to another route.
            true => match values.next().filter(|value| !value.is_empty()) {
                Some(value) => utf8_percent_encode(value, NON_ALPHANUMERIC).to_string(),
                None => "%20".to_owned(),
            },
            false => segment.to_owned(),
        });
        address(&segments.collect::<Vec<_>>().join("/"), &self.query)
    }
}

/// A path with a query, if there is one.
pub fn address(path: &str, query: &[(impl AsRef<str>, impl AsRef<str>)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
    if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
}

pub async fn json<T: DeserializeOwned>(response: Response) -> Result<T> {
    let bytes = to_bytes(response.into_body(), usize::MAX).await.map_err(Error::internal)?;
    Ok(serde_json::from_slice(&bytes).map_err(Error::internal)?)
}

impl Console {
    async fn send(&self, operator: Operator, request_id: &str, call: &Call, body: Vec<u8>) -> Result<Response> {
        let request = Request::builder().method(call.route().0).uri(call.uri()).header("x-request-id", request_id);
        let request = request.extension(operator).body(Body::from(body));
        let request = request.map_err(|_| Error::invalid(Code::TooLarge, "a name or a search is too long"))?;
        let Ok(response) = self.api.clone().oneshot(request).await;
        match response.status() {
            status if status.is_success() => Ok(response),
            status => {
                let ErrorReply { error } = json(response).await?;
                Err(ApiError::relayed(status, error))
            }
        }
    }

    pub(super) async fn read(&self, operator: Operator, request_id: &str, call: &Call) -> Result<Value> {
        json(self.send(operator, request_id, call, Vec::new()).await?).await
    }
}

/// One page of a list.
pub struct Listing {
    pub items: Vec<Value>,
    pub next_cursor: Option<String>,
}

impl Listing {
    pub(super) fn of(mut reply: Value) -> Result<Self> {
        Ok(Self {
            next_cursor: reply["meta"]["nextCursor"].as_str().map(str::to_owned),
            items: serde_json::from_value(reply["data"].take()).map_err(Error::internal)?,
        })
    }
}

/// The result of a write to the API.
pub enum Changed {
    Done(Value),
    /// It takes long, and goes on as this job.
    Job(Value),
}

impl Visit {
    pub async fn send(&self, call: &Call, body: &impl Serialize) -> Result<Response> {
        let body = serde_json::to_vec(body).map_err(Error::internal)?;
        self.console.send(self.operator()?.clone(), self.request_id(), call, body).await
    }

    pub async fn change(&self, call: &Call, body: &impl Serialize) -> Result<Changed> {
        let response = self.send(call, body).await?;
        let kind = if response.status() == StatusCode::ACCEPTED { Changed::Job } else { Changed::Done };
        Ok(kind(json::<Value>(response).await?["data"].take()))
    }

    async fn read(&self, call: &Call) -> Result<Value> {
        self.console.read(self.operator()?.clone(), self.request_id(), call).await
    }

    pub async fn get(&self, call: Call) -> Result<Value> {
        Ok(self.read(&call).await?["data"].take())
    }

    pub async fn all(&self, call: Call) -> Result<Vec<Value>> {
        Ok(serde_json::from_value(self.get(call).await?).map_err(Error::internal)?)
    }

    /// The page that the address asks for, filtered by those of its parameters that are named.
    pub async fn list(&self, call: Call, filters: &[&str]) -> Result<Listing> {
        self.list_by(PAGE_SIZE, filters.iter().fold(call, |call, key| call.with(key, self.query(key)))).await
    }

    pub async fn list_by(&self, size: usize, call: Call) -> Result<Listing> {
        Listing::of(self.read(&self.paged(size, call)).await?)
    }

    pub(super) fn paged(&self, size: usize, call: Call) -> Call {
        call.with("limit", size).with("cursor", self.query("cursor"))
    }
}
