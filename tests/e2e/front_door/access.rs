use super::*;

#[tokio::test]
async fn the_application_hears_who_is_calling_from_the_router_alone() {
    let (world, token) = behind_the_door(Setup::default()).await;
    let user = world.user("ann@example.org").await;
    world.json("member set acme ann@example.org").await;
    let member = world.member_token("acme", "ann@example.org").await;

    let headers = seen(world.get("acme", &member, "/orders").await);
    let check = world.get("acme", &member, "/auth/v1/check").await;
    for name in ["x-tenant-id", "x-tenant-slug", "x-user-id", "x-user-rank", "x-site-id", "x-site-level", "x-actor-id"]
    {
        assert_eq!(headers[name].as_str().unwrap_or_default(), check.headers[name], "{name}");
    }
    assert_eq!(headers["x-user-id"], user);

    let forged = "x-tenant-id x_tenant_id x.tenant.slug x-user-id X_User_Id x-user_rank x-actor-id x-forwarded-host \
                  x_forwarded_for x-forwarded-for x-forwarded-proto x-forwarded-port forwarded x-real-ip x-original-url \
                  proxy proxy-authorization x-hop";
    let request = world.routed(Method::GET, ACME, &token, "/orders?permission=none&org=a");
    let request = forged.split(' ').fold(request, |request, name| request.header(name, "forged"));
    let request = request.header("connection", "x-tenant-id, x-forwarded-for, host, x-hop").header("x_own", "kept");
    let reply = Reply::to(request).await;
    assert_eq!(reply.body["target"], "/orders?permission=none&org=a");
    assert!(reply.headers.contains_key("x-kept") && !reply.headers.contains_key("x-hop"));
    let expected = json!({
        "accept": "*/*", "authorization": format!("Bearer {token}"), "x_own": "kept", "host": ACME,
        "x-forwarded-host": ACME, "x-forwarded-method": "GET", "x-forwarded-proto": "http", "x-forwarded-for": "127.0.0.1",
        "x-request-id": reply.headers["x-request-id"].to_str().unwrap(),
        "x-tenant-id": headers["x-tenant-id"], "x-tenant-slug": "acme",
    });
    assert_eq!(seen(reply), expected);

    let http2 = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge();
    let address = world.server.router_url.trim_start_matches("http://").parse().unwrap();
    let request = http2.resolve(ACME, address).build().unwrap().get(format!("http://{ACME}:{}/a", address.port()));
    let cookie = format!("__Host-tenantry-token={member}");
    let headers = seen(Reply::to(request.header("cookie", "a=1").header("cookie", &cookie)).await);
    assert_eq!(headers["cookie"], format!("a=1; {cookie}"));
}

#[tokio::test]
async fn a_trusted_proxy_names_the_host_the_scheme_and_the_client() {
    let (world, token) = behind_the_door(Setup::default().with("TENANTRY_TRUSTED_PROXIES", "127.0.0.1")).await;
    let request = world.routed(Method::GET, "inner", &token, "/a").header("x-forwarded-host", ACME);
    let request = request.header("x-forwarded-proto", "https").header("x-forwarded-for", "192.0.2.1, 192.0.2.2");
    let headers = seen(Reply::to(request).await);
    let told = ["host", "x-forwarded-proto", "x-forwarded-for"].map(|name| text(&headers[name]));
    assert_eq!(told, [ACME, "https", "192.0.2.2"]);
}

#[tokio::test]
async fn it_refuses_what_forward_auth_refuses() {
    let (world, token) = behind_the_door(Setup::default().with("TENANTRY_CORS_ORIGINS", "https://app.test")).await;
    world.create("globex", "schema").await;
    let reader = text(&world.json("view-as acme --reason test").await["token"]);
    let with_cookie = |origin| {
        let request = anonymous(&world, Method::POST, "/a").header("cookie", format!("__Host-tenantry-token={token}"));
        request.header("origin", origin)
    };
    for (request, refusal) in [
        (anonymous(&world, Method::GET, "/a"), (401, "missing_token")),
        (anonymous(&world, Method::OPTIONS, "/a"), (401, "missing_token")),
        (world.routed(Method::GET, ACME, "wrong", "/a"), (401, "invalid_token")),
        (world.routed(Method::GET, "globex.example.com", &token, "/a"), (403, "wrong_tenant")),
        (world.routed(Method::GET, "nobody.example.com", &token, "/a"), (404, "unknown_host")),
        (world.routed(Method::GET, ACME, &reader, "/a"), (200, "")),
        (world.routed(Method::POST, ACME, &reader, "/a").header("x-forwarded-method", "GET"), (403, "read_only")),
        (as_websocket(world.routed(Method::GET, ACME, &reader, "/socket")), (403, "read_only")),
        (with_cookie("https://acme.example.com"), (200, "")),
        (with_cookie("https://globex.example.com"), (403, "cross_origin")),
    ] {
        assert_eq!(Reply::to(request).await.refusal(), refusal);
    }

    let preflight = anonymous(&world, Method::OPTIONS, "/a").header("access-control-request-method", "PUT");
    let reply = Reply::to(preflight.header("origin", "https://app.test")).await;
    assert_eq!(reply.headers["access-control-allow-origin"], "https://app.test");
    assert!(reply.body.is_null(), "the application has been asked");

    world.json("tenant set acme --rate-limit 1").await;
    eventually("the limit binds", async || world.get("acme", &token, "/a").await.status == 429).await;
}

#[tokio::test]
async fn a_public_path_needs_a_tenant_and_no_token() {
    let (world, token) = behind_the_door(Setup::default()).await;
    world.user("ann@example.org").await;
    world.json("member set acme ann@example.org").await;
    let member = world.member_token("acme", "ann@example.org").await;

    for path in ["/", "/open", "/open/a.css?v=../1"] {
        let headers = seen(Reply::to(anonymous(&world, Method::POST, path).header("x-user-id", "forged")).await);
        assert!(headers["x-tenant-slug"] == "acme" && headers["x-user-id"].is_null(), "{headers}");
    }
    assert!(seen(world.get("acme", &member, "/open").await)["x-user-id"].is_string());
    assert!(seen(world.get("acme", "wrong", "/open").await)["x-user-id"].is_null());
    for path in ["/opened", "/open/../a", "/open/%2e%2e/a", "/open/..%2fa", "//open", "/open/..;/a", "/open/..\\a"] {
        let answer = raw(&world, &format!("GET {path} HTTP/1.1\r\nHost: {ACME}\r\nConnection: close\r\n\r\n")).await;
        assert!(answer.starts_with("HTTP/1.1 401"), "{path}: {answer}");
    }
    assert_eq!(world.get("nobody", "", "/open").await.refusal(), (404, "unknown_host"));
    world.json("tenant suspend acme").await;
    for token in ["", &token] {
        assert_eq!(world.get("acme", token, "/open").await.refusal(), (403, "tenant_suspended"));
    }
}

#[tokio::test]
async fn the_router_keeps_only_its_own_paths() {
    let (mut world, token) = behind_the_door(Setup::default()).await;
    let is_passed_on = async |world: &World, path| world.get("acme", &token, path).await.body["target"] == path;
    let own = "/auth/v1 /auth/v1/me /auth/v1/unknown /rest/v1/ /rest/v1/notes /live/v1 /tls/v1/ask /readyz \
               /.well-known/jwks.json /account/style.css /account/sign-in";
    for path in own.split(' ') {
        assert!(!is_passed_on(&world, path).await, "{path}");
    }
    for path in "/ /auth/callback /auth/v10 /account/billing /accounts/login /rest /metrics /.well-known/a".split(' ') {
        assert!(is_passed_on(&world, path).await, "{path}");
    }

    world.server.variables.push(("TENANTRY_DATA_API".into(), "false".into()));
    world.server.start().await;
    assert!(is_passed_on(&world, "/rest/v1/notes").await && is_passed_on(&world, "/live/v1/notes").await);
    assert_eq!(world.get("acme", &token, "/auth/v1/check").await.headers["x-tenant-slug"], "acme");
}
