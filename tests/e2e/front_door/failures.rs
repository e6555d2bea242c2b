use super::*;

#[tokio::test]
async fn silence_is_blamed_on_the_side_whose_turn_it_is() {
    let setup = Setup::default().with("TENANTRY_UPSTREAM_TIMEOUT", "3s").with("TENANTRY_STALL_TIMEOUT", "4s");
    let (world, token) = behind_the_door(setup).await;
    let half_sent = format!(
        "POST /count HTTP/1.1\r\nHost: {ACME}\r\nAuthorization: Bearer {token}\r\nContent-Length: 9\r\n\r\n1234"
    );
    let half_answered = async { world.routed(Method::GET, ACME, &token, "/half").send().await.unwrap().text().await };
    let (silent, half_sent, half_answered) =
        tokio::join!(world.get("acme", &token, "/silent"), raw(&world, &half_sent), half_answered);
    assert_eq!(silent.refusal(), (504, "upstream_timeout"));
    assert!(half_sent.starts_with("HTTP/1.1 408") && half_sent.contains("body_timeout"), "{half_sent}");
    assert!(half_answered.is_err(), "a part has passed for the whole");
}

#[tokio::test]
async fn an_application_that_is_down_or_speaks_no_http_gives_502_until_it_is_back() {
    let port = free_port();
    let world = Setup::default().with("TENANTRY_UPSTREAM", &format!("http://127.0.0.1:{port}")).start().await;
    world.create("acme", "schema").await;
    let token = world.token("acme").await;
    let down = world.get("acme", &token, "/a").await;
    assert_eq!(down.refusal(), (502, "upstream_failed"));
    assert!(!down.body.to_string().contains("127.0.0.1") && world.server.log().contains("refused"));
    assert_eq!(world.read("acme", &token).await, 200);

    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap();
    let babble = async { listener.accept().await.unwrap().0.write_all(b"nonsense\r\n\r\n").await.unwrap() };
    let (reply, ()) = tokio::join!(world.call("acme", &token, "POST /a", json!({})), babble);
    assert_eq!(reply.refusal(), (502, "upstream_failed"));

    tokio::spawn(axum::serve(listener, application()).into_future());
    assert_eq!(world.get("acme", &token, "/a").await.status, 200);
}

#[tokio::test]
async fn a_router_that_would_be_its_own_upstream_does_not_start() {
    let mut world = Setup::default().empty().await;
    world.server.variables.push(("TENANTRY_UPSTREAM".into(), world.server.router_url.clone()));
    assert!(!world.server.try_start().await && world.server.log().contains("the router's own address"));
}
