//! Stands before an S3 server, and holds one request up until the test says what becomes of it.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    body::Bytes,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use reqwest::RequestBuilder;
use tokio::sync::oneshot;

use super::{Moto, http};

pub struct Caught {
    request: RequestBuilder,
    answer: oneshot::Sender<Response>,
}

impl Caught {
    /// It takes effect even if its sender has given up.
    pub async fn pass(self) {
        let _ = self.answer.send(forward(self.request).await);
    }

    /// It takes effect, and its sender is told to try again.
    pub async fn lose_answer(self) {
        forward(self.request).await;
    }
}

async fn forward(request: RequestBuilder) -> Response {
    let Ok(response) = request.send().await else { return StatusCode::BAD_GATEWAY.into_response() };
    (response.status(), response.headers().clone(), response.bytes().await.unwrap_or_default()).into_response()
}

impl Moto {
    /// Another endpoint, and the first request there whose `METHOD /path?query` has all of `words`.
    pub async fn gate(&self, words: &'static [&str]) -> (String, oneshot::Receiver<Caught>) {
        let (trap, caught) = oneshot::channel();
        let (trap, endpoint, http) = (Arc::new(Mutex::new(Some(trap))), self.endpoint.clone(), http());
        let handle = move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| async move {
            let line = format!("{method} {uri}");
            let request = http.request(method, format!("{endpoint}{uri}")).headers(headers).body(body);
            let trap = trap.lock().unwrap().take_if(|_| words.iter().all(|word| line.contains(word)));
            let Some(trap) = trap else { return forward(request).await };
            let (answer, answered) = oneshot::channel();
            let _ = trap.send(Caught { request, answer });
            answered.await.unwrap_or_else(|_| StatusCode::SERVICE_UNAVAILABLE.into_response())
        };
        (super::serve(Router::new().fallback(handle)).await, caught)
    }
}
