use nix::sys::signal::Signal;
use tokio::sync::mpsc;

use super::*;

/// A request to `/echo` whose body is sent piece by piece, and its answer once the first piece has come back.
async fn begin_echo(world: &World, token: &str) -> (mpsc::Sender<&'static str>, reqwest::Response) {
    let (sender, mut receiver) = mpsc::channel(1);
    sender.send("<first>\r\n").await.unwrap();
    let body =
        reqwest::Body::wrap_stream(stream::poll_fn(move |task| receiver.poll_recv(task)).map(Ok::<_, Infallible>));
    let mut response = world.routed(Method::POST, ACME, token, "/echo").body(body).send().await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "<first>\r\n");
    (sender, response)
}

async fn begin_events(world: &World, token: &str) -> reqwest::Response {
    let mut events = world.routed(Method::GET, ACME, token, "/events").send().await.unwrap();
    assert_eq!(events.chunk().await.unwrap().unwrap(), "data: 1\n\n");
    events
}

#[tokio::test]
async fn bodies_travel_unchanged_and_before_they_are_whole() {
    let (world, token) = behind_the_door(Setup::default()).await;
    let (sender, response) = begin_echo(&world, &token).await;
    sender.send("GET /\"last\"").await.unwrap();
    drop(sender);
    assert_eq!(response.text().await.unwrap(), "GET /\"last\"");

    let large = "GET /<> HTTP/1.1\r\n\r\n".repeat(50_000);
    let response = world.routed(Method::PUT, ACME, &token, "/count").body(large.clone()).send().await.unwrap();
    assert_eq!(response.text().await.unwrap(), large.len().to_string());
    let headers = seen(Reply::to(world.routed(Method::POST, ACME, &token, "/a").body("12345")).await);
    assert_eq!(headers["content-length"], "5");
    let head = world.routed(Method::HEAD, ACME, &token, "/count").send().await.unwrap();
    assert_eq!(head.headers()["content-length"], "1");
}

#[tokio::test]
async fn a_websocket_is_checked_and_no_other_upgrade_is_passed_on() {
    let (world, token) = behind_the_door(Setup::default()).await;
    let with_cookie = |path, origin| {
        let request = anonymous(&world, Method::GET, path).header("cookie", format!("__Host-tenantry-token={token}"));
        request.header("origin", origin)
    };
    open_and_echo(world.routed(Method::GET, ACME, &token, "/socket")).await;
    open_and_echo(with_cookie("/socket", "https://acme.example.com")).await;
    open_and_echo(anonymous(&world, Method::GET, "/open/socket")).await;
    assert_eq!(Reply::to(as_websocket(anonymous(&world, Method::GET, "/socket"))).await.status, 401);
    for path in ["/socket", "/open/socket"] {
        let reply = Reply::to(as_websocket(with_cookie(path, "https://globex.example.com"))).await;
        assert_eq!(reply.refusal(), (403, "cross_origin"));
    }

    let h2c = anonymous(&world, Method::GET, "/open").header("connection", "upgrade").header("upgrade", "h2c");
    assert!(seen(Reply::to(h2c).await)["upgrade"].is_null());
}

#[tokio::test]
async fn open_streams_end_when_their_tenant_is_suspended() {
    let (world, token) = behind_the_door(Setup::default()).await;
    let mut socket = open_and_echo(world.routed(Method::GET, ACME, &token, "/socket")).await;
    let mut public = open_and_echo(anonymous(&world, Method::GET, "/open/socket")).await;
    let mut events = begin_events(&world, &token).await;
    let metrics = world.metrics().await;
    assert!(metrics.contains("tenantry_websockets_open 2"), "{metrics}");

    world.json("tenant suspend acme").await;
    assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
    assert_eq!(public.read(&mut [0]).await.unwrap(), 0);
    assert_eq!(events.chunk().await.unwrap(), None);
}

#[tokio::test]
async fn a_server_that_stops_finishes_requests_and_does_not_wait_for_endless_streams() {
    let (mut world, token) = behind_the_door(Setup::default()).await;
    let mut socket = open_and_echo(world.routed(Method::GET, ACME, &token, "/socket")).await;
    let mut events = begin_events(&world, &token).await;
    let (sender, response) = begin_echo(&world, &token).await;

    world.server.signal(Signal::SIGTERM);
    assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
    sender.send("last").await.unwrap();
    drop(sender);
    assert_eq!(response.text().await.unwrap(), "last");
    assert_eq!(events.chunk().await.unwrap(), None);
    assert_eq!(world.server.exit().await, Some(0));
    assert!(!world.server.log().contains("still running"));
}
