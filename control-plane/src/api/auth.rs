//! Lets an operator through to a route that their powers cover, and puts what they do there in the audit log.

use std::{collections::HashMap, sync::Arc};

use aws_lc_rs::digest;
use axum::{
    extract::{MatchedPath, Request, State},
    http::{HeaderMap, Method, StatusCode},
    middleware::Next,
    response::Response,
};
use tenantry_api_types::operators::Power;
use utoipa::openapi::{OpenApi, path::Operation};

use super::rules::powers_for;
use crate::{
    app::App,
    audit,
    error::{ApiError, Result},
    operators::Operator,
};

/// The bearer token, or nothing.
pub fn bearer(headers: &HeaderMap) -> &str {
    tenantry_router::internal::bearer(headers).unwrap_or_default()
}

pub fn token_hash(token: &str) -> Vec<u8> {
    digest::digest(&digest::SHA256, token.as_bytes()).as_ref().to_vec()
}

pub(super) fn operations(description: &mut OpenApi) -> impl Iterator<Item = (&str, Method, &mut Operation)> {
    description.paths.paths.iter_mut().flat_map(|(path, item)| {
        let methods = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        let operations = [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete];
        methods
            .into_iter()
            .zip(operations)
            .filter_map(|(method, operation)| Some((path.as_str(), method, operation.as_mut()?)))
    })
}

/// What each described route is called, and which powers open it.
pub struct Rules(HashMap<(Method, String), (String, Powers)>);

type Powers = Option<&'static [Power]>;

impl Rules {
    /// Also writes each rule into the description, as `x-powers`.
    pub fn of(description: &mut OpenApi) -> Self {
        let rule = |(path, method, operation): (&str, Method, &mut Operation)| {
            let (name, tag) =
                (operation.operation_id.clone().unwrap_or_default(), operation.tags.iter().flatten().next());
            let powers = tag.and_then(|tag| powers_for(&method, tag, &name));
            if let Some(powers) = powers {
                let all = serde_json::json!([&[Power::All], powers].concat());
                operation.extensions.get_or_insert_default().insert("x-powers".into(), all);
            }
            ((method, path.to_owned()), (name, powers))
        };
        Self(operations(description).map(rule).collect())
    }

    fn find(&self, request: &Request) -> (&str, Powers) {
        let method = if request.method() == Method::HEAD { Method::GET } else { request.method().clone() };
        let path = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
        self.0.get(&(method, path.to_owned())).map_or(("", Some(&[])), |(name, powers)| (name, *powers))
    }

    /// `path` is as the description has it.
    pub fn powers(&self, method: Method, path: &str) -> Powers {
        self.0.get(&(method, path.to_owned()))?.1
    }

    /// The name of a request's route in the audit log.
    pub fn action(&self, request: &Request) -> &str {
        self.find(request).0
    }
}

pub(super) async fn operator(
    State((app, rules)): State<(Arc<App>, Arc<Rules>)>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let operator = match request.extensions_mut().remove::<Operator>() {
        // The console has signed them in.
        Some(operator) => operator,
        None => Operator::with_token(&app, bearer(request.headers())).await?.ok_or_else(|| {
            ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", "the operator's token is missing or wrong")
                .help("send the server's TENANTRY_ADMIN_TOKEN as `Authorization: Bearer`; the command line reads it from TENANTRY_TOKEN")
        })?,
    };
    let (action, powers) = rules.find(&request);
    operator.require(powers.ok_or_else(|| ApiError::internal(format!("the route {action} has no rule")))?)?;
    if request.method().is_safe() {
        request.extensions_mut().insert(operator);
        return Ok(next.run(request).await);
    }
    let audited = audit::Request::new(request.headers(), &format!("operator:{}", operator.email), action);
    request.extensions_mut().insert(operator);
    let change = async {
        let response = next.run(request).await;
        if response.status().is_success() {
            audit::record_if_unseen(app.db()).await?;
        }
        Ok(response)
    };
    let response = audited.covers(change).await;
    app.take_effect().await;
    response
}
