//! The bound on the memory of requests, and clients that stall.

use reqwest::Method;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::*;

const MB: usize = 1 << 20;

async fn held(world: &World) -> usize {
    let metrics = world.metrics().await;
    metrics.lines().find_map(|line| line.strip_prefix("tenantry_request_memory_bytes ")).unwrap().parse().unwrap()
}

/// A client of HTTP/2, and the origin at which it finds the router as `acme`.
pub fn http2(world: &World) -> (reqwest::Client, String) {
    let address: std::net::SocketAddr = world.server.router_url.trim_start_matches("http://").parse().unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge();
    (
        client.resolve("acme.example.com", address).build().unwrap(),
        format!("http://acme.example.com:{}", address.port()),
    )
}

/// Sends a request with `sent` bytes of a body of `length`.
async fn begin(url: &str, route: &str, token: &str, length: usize, sent: usize) -> TcpStream {
    let mut socket = TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
    let head = format!(
        "{route} HTTP/1.1\r\nHost: acme.example.com\r\nAuthorization: Bearer {token}\r\nOrigin: http://acme.example.com\r\n\
         Connection: close\r\nContent-Length: {length}\r\n\r\n"
    );
    socket.write_all((head + &" ".repeat(sent)).as_bytes()).await.unwrap();
    socket
}

/// All that comes until the server closes or resets the connection.
async fn rest_of(mut socket: TcpStream) -> String {
    let mut answer = Vec::new();
    let closed = tokio::time::timeout(std::time::Duration::from_secs(90), socket.read_to_end(&mut answer)).await;
    assert!(closed.is_ok(), "it is still open");
    String::from_utf8(answer).unwrap()
}

#[tokio::test]
async fn a_tenant_that_fills_its_share_leaves_room_for_others_and_for_its_own_small_requests() {
    let setup = Setup::default().with("TENANTRY_REQUEST_MEMORY_MB", "128").with("TENANTRY_STALL_TIMEOUT", "10m");
    let world = setup.with("TENANTRY_CONNECTION_WAIT", "3s").with_tenants().await;
    let (acme, globex) = (world.token("acme").await, world.token("globex").await);
    let post = |slug: &str, token: &str, size: usize| {
        let request = world.routed(Method::POST, &format!("{slug}.example.com"), token, "/rest/v1/notes");
        Reply::to(request.json(&json!({ "body": "x".repeat(size - 11) })))
    };
    // Each counts four times its size.
    let url = &world.server.router_url;
    let first = begin(url, "POST /rest/v1/notes", &acme, 8 * MB, MB).await;
    let mut second = begin(url, "POST /rest/v1/notes", &acme, 8 * MB, MB).await;
    eventually("half of the bound is held", async || held(&world).await == 64 * MB).await;

    let refused = post("acme", &acme, (16 << 10) + 1).await;
    assert_eq!((refused.refusal(), refused.headers.contains_key("retry-after")), ((503, "no_memory"), true));
    assert_eq!((post("acme", &acme, 16 << 10).await.status, world.read("acme", &acme).await), (201, 200));
    assert_eq!(post("globex", &globex, 8 * MB).await.status, 201);
    assert_eq!(post("globex", &globex, 8 * MB + 1).await.refusal(), (503, "no_memory"));
    // A read needs no room, however large it is.
    world.sql("acme", "UPDATE notes SET body = repeat('y', 3 << 20)").await;
    assert_eq!(text(&world.get("acme", &acme, "/rest/v1/notes").await.body[0]["body"]).len(), 3 * MB);

    drop(first);
    second.write_all((" ".repeat(7 * MB - 2) + "{}").as_bytes()).await.unwrap();
    assert!(rest_of(second).await.starts_with("HTTP/1.1 201"));
    assert_eq!(post("acme", &acme, 10 * MB).await.status, 201);

    // A write's answer must fit, or the write is undone.
    let columns: Vec<_> = (0..33).map(|number| format!("c{number}:body")).collect();
    let path = format!("/rest/v1/notes?id=eq.1&select={}", columns.join(","));
    let delete =
        world.routed(Method::DELETE, "acme.example.com", &acme, &path).header("prefer", "return=representation");
    assert!(text(&Reply::to(delete).await.body["message"]).contains("over 96 MB"));
    assert_eq!(world.sql("acme", "SELECT count(*) FROM notes").await, "3");
    eventually("nothing is held", async || held(&world).await == 0).await;
}

#[tokio::test]
async fn a_client_that_stalls_in_a_body_or_an_answer_is_let_go() {
    let setup = Setup::default().with("TENANTRY_REQUEST_MEMORY_MB", "128").with("TENANTRY_STALL_TIMEOUT", "3s");
    let world = setup.with("TENANTRY_STATEMENT_TIMEOUT", "0s").start().await;
    world.create("acme", "schema").await;
    let (token, admin, router) = (world.token("acme").await, &world.server.admin_url, &world.server.router_url);
    let mut halves = Vec::new();
    for (url, route, token) in [
        (router, "POST /auth/v1/sign-in", ""),
        (router, "POST /rest/v1/notes", &token),
        (admin, "POST /v1/tenants", ADMIN_TOKEN),
        (admin, "POST /v1/import-checks", ADMIN_TOKEN),
        (admin, "POST /import", ADMIN_TOKEN),
    ] {
        for length in [100, 100_000] {
            halves.push((route, begin(url, route, token, length, length / 2).await));
        }
    }
    for (route, socket) in halves {
        let answer = rest_of(socket).await;
        assert!(answer.starts_with("HTTP/1.1 408") && answer.contains("did not arrive"), "{route}: {answer:.300}");
    }
    assert_eq!(held(&world).await, 0);

    world.sql("acme", "INSERT INTO notes (body) SELECT repeat('x', 1 << 20) FROM generate_series(1, 30)").await;
    let mut unread = Vec::new();
    for _ in 0..3 {
        unread.push(begin(router, "GET /rest/v1/notes", &token, 0, 0).await);
    }
    let (http2, origin) = http2(&world);
    let stream = http2.get(format!("{origin}/rest/v1/notes")).bearer_auth(&token).send().await.unwrap();
    assert_eq!(stream.status(), 200);
    for socket in &unread {
        socket.readable().await.unwrap();
    }
    let busy = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tenantry router' AND state = 'active'";
    eventually("all four are let go", async || {
        let held = held(&world).await;
        assert!(held <= 32 * MB, "{held} bytes are read ahead");
        held == 0 && world.postgres.value(busy).await == "0"
    })
    .await;
    assert!(stream.bytes().await.is_err());
    for socket in unread {
        assert!(rest_of(socket).await.len() < 30 * MB);
    }

    // The verdicts on a list are an answer of some 12 MB.
    let list = json!(vec![json!({ "slug": "_".repeat(80) }); 50_000]).to_string();
    let mut socket = begin(admin, "POST /v1/import-checks", ADMIN_TOKEN, list.len(), 0).await;
    socket.write_all(list.as_bytes()).await.unwrap();
    socket.readable().await.unwrap();
    eventually("it is let go", async || held(&world).await == 0).await;
    let answer = rest_of(socket).await;
    assert!(answer.starts_with("HTTP/1.1 200") && !answer.ends_with("]}"), "{answer:.300}");
}
