//! The router in front of an application, which here is a small one inside the test.

mod access;
mod failures;
mod streams;

use std::{collections::BTreeMap, convert::Infallible};

use axum::{
    Json, Router,
    body::Body,
    extract::Request,
    http::{Method, StatusCode},
    routing::{any, get},
};
use futures_util::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use reqwest::RequestBuilder;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::*;

const ACME: &str = "acme.example.com";

/// Any other path answers with what it has received.
pub fn application() -> Router {
    let describe = async |request: Request| {
        let mut headers = BTreeMap::<_, Vec<_>>::new();
        for (name, value) in request.headers() {
            headers.entry(name.to_string()).or_default().push(value.to_str().unwrap().to_owned());
        }
        let headers: BTreeMap<_, _> = headers.into_iter().map(|(name, lines)| (name, lines.join(" | "))).collect();
        let hop = [("connection", "x-hop"), ("x-hop", "1"), ("x-kept", "1")];
        (hop, Json(json!({ "target": request.uri().to_string(), "headers": headers })))
    };
    let socket = async |mut request: Request| {
        let upgrade = hyper::upgrade::on(&mut request);
        tokio::spawn(async move {
            let (mut from, mut to) = tokio::io::split(TokioIo::new(upgrade.await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
        (StatusCode::SWITCHING_PROTOCOLS, [("connection", "upgrade"), ("upgrade", "websocket")])
    };
    let endless =
        || Body::from_stream(stream::once(async { Ok::<_, Infallible>("data: 1\n\n") }).chain(stream::pending()));
    Router::new()
        .route("/echo", any(async |body: Body| body))
        .route("/count", any(async |body: String| body.len().to_string()))
        .route("/events", get(async move || ([("content-type", "text/event-stream")], endless())))
        .route("/half", get(async move || endless()))
        .route("/silent", any(std::future::pending::<()>))
        .route("/socket", get(socket))
        .route("/open/socket", get(socket))
        .fallback(describe)
}

async fn behind_the_door(setup: Setup) -> (World, String) {
    let setup = setup.with("TENANTRY_UPSTREAM", &serve(application()).await);
    let world = setup.with("TENANTRY_PUBLIC_PATHS", "/, /open").start().await;
    world.create("acme", "schema").await;
    let token = world.token("acme").await;
    (world, token)
}

fn anonymous(world: &World, method: Method, path: &str) -> RequestBuilder {
    world.http.request(method, format!("{}{path}", world.server.router_url)).header("host", ACME)
}

/// The whole answer to bytes that a client library would have tidied up.
async fn raw(world: &World, request: &str) -> String {
    let mut socket = TcpStream::connect(world.server.router_url.trim_start_matches("http://")).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).await.unwrap();
    answer
}

/// The headers that the application has received.
#[track_caller]
fn seen(mut reply: Reply) -> Value {
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.body["headers"].take()
}

pub fn as_websocket(request: RequestBuilder) -> RequestBuilder {
    request.header("connection", "keep-alive, Upgrade").header("upgrade", "WebSocket")
}

/// Opens a WebSocket, and sends through it what would be escaped in a request line.
pub async fn open_and_echo(request: RequestBuilder) -> reqwest::Upgraded {
    let response = as_websocket(request).send().await.unwrap();
    assert_eq!(response.status(), 101);
    let mut socket = response.upgrade().await.unwrap();
    let sent = b"GET /<\"a\"> HTTP/1.1\r\n\r\n\xff";
    socket.write_all(sent).await.unwrap();
    socket.flush().await.unwrap();
    let mut echoed = sent.map(|_| 0);
    socket.read_exact(&mut echoed).await.unwrap();
    assert_eq!(&echoed, sent);
    socket
}
