//! The limits on requests that the manual states, each at the limit and just past it.

use futures_util::{future::try_join_all, stream};
use reqwest::{Body, Method, RequestBuilder, header, redirect::Policy};
use serde_json::{Value, json};

use crate::{harness::*, memory::http2};

const MB: usize = 1 << 20;
const TABLES: &str = "CREATE TABLE docs (id int PRIMARY KEY, parent int REFERENCES docs, body text, data jsonb);
COMMENT ON TABLE docs IS '@live';
CREATE TABLE lines (doc int REFERENCES docs);
CREATE FUNCTION letters(count int) RETURNS text STABLE RETURN repeat('x', count);";

/// `request(n)` gets `allowed` for the limit, and a refusal with these words for one more.
async fn edge(limit: usize, allowed: u16, refused: (u16, &str), request: impl Fn(usize) -> RequestBuilder) {
    for (size, (status, words)) in [(limit, (allowed, "")), (limit + 1, refused)] {
        let answer = request(size).send().await.unwrap();
        let (found, text) = (answer.status(), answer.text().await.unwrap());
        assert!(found == status && text.contains(words), "{size} of {limit}, {refused:?}: {found} {text:.300}");
    }
}

fn padded(text: &str, size: usize) -> String {
    text.to_owned() + &" ".repeat(size - text.len())
}

/// Without a `Content-Length`.
fn chunked(text: String) -> Body {
    Body::wrap_stream(stream::iter([Ok::<_, std::io::Error>(text)]))
}

fn joined(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

#[tokio::test]
async fn of_the_data_api() {
    let (world, token) = Setup::default().with("TENANTRY_STATEMENT_TIMEOUT", "0s").with_tables(TABLES).await;
    let request = |method, path: &str| world.routed(method, "acme.example.com", &token, &format!("/rest/v1/{path}"));
    let get = |path: String| request(Method::GET, &path);
    world.sql("acme", "INSERT INTO docs SELECT generate_series(1, 10000)").await;

    edge(10 * MB, 201, (413, "over 10 MB"), |size| request(Method::POST, "notes").body(padded("{}", size))).await;
    edge(10 * MB, 201, (413, "over 10 MB"), |size| request(Method::POST, "notes").body(chunked(padded("{}", size))))
        .await;
    edge(100, 204, (400, "100 levels"), |depth| {
        let data = "[".repeat(depth - 1) + &"]".repeat(depth - 1);
        request(Method::PATCH, "docs?id=eq.1").body(format!(r#"{{"data": {data}}}"#))
    })
    .await;
    edge(200, 200, (400, "200 parameters"), |count| get(format!("docs?{}", joined(count, "&", |_| "id=eq.1".into()))))
        .await;
    edge(8, 200, (400, "8 levels"), |depth| {
        let tables = joined(depth, "", |level| ["lines(", "docs("][level % 2].into());
        get(format!("docs?id=eq.1&select={tables}*{}", ")".repeat(depth)))
    })
    .await;
    edge(8, 200, (400, "8 levels"), |depth| {
        get(format!("docs?or=({}id.eq.1{}", "or(".repeat(depth - 1), ")".repeat(depth)))
    })
    .await;
    edge(8, 200, (400, "8 levels"), |depth| get(format!("docs?id=eq.1&select=data{}", "->a".repeat(depth)))).await;
    edge(2000, 200, (400, "at most 2000"), |count| {
        get(format!("docs?or=({})", joined(count, ",", |_| "id.eq.1".into())))
    })
    .await;
    let columns = |count| get(format!("docs?id=eq.1&select={}", joined(count, ",", |n| format!("c{n}:id"))));
    edge(1664, 200, (400, "1,664 columns"), columns).await;
    assert_eq!(Reply::to(columns(1700)).await.refusal(), (400, "54011"));
    // A text is answered in quotes.
    edge(256 * MB, 200, (400, "over 256 MB"), |size| get(format!("rpc/letters?count={}", size - 2))).await;

    for row in ["10001", "10002"] {
        let rows = Reply::to(get("docs?select=id".into())).await;
        assert_eq!(rows.body.as_array().unwrap().len(), 10_000);
        assert_eq!(rows.headers[header::CONTENT_RANGE], "0-9999/*");
        world.sql("acme", &format!("INSERT INTO docs VALUES ({row})")).await;
    }
}

#[tokio::test]
async fn of_live_changes() {
    let (world, token) = Setup::default().with_tables(TABLES).await;
    let mut events = world.subscribe("acme", &token, "docs?select=body&body=not.is.null").await;
    let frame = r#"event: change|data: {"type":"INSERT","table":"docs","old":null,"new":{"body":""}}||"#.len();
    for (sql, event) in [
        (format!("VALUES (-1, repeat('x', {}))", 8 * MB - frame + 1), "reset"),
        ("SELECT n, CASE n WHEN 10000 THEN 'last' END FROM generate_series(1, 10000) n".into(), "change"),
        ("SELECT n, NULL FROM generate_series(20000, 30000) n".into(), "reset"),
    ] {
        world.sql("acme", &format!("INSERT INTO docs (id, body) {sql}")).await;
        assert_eq!(events.next().await.unwrap().0, event, "{sql}");
    }
    let subscribe = || world.routed(Method::GET, "acme.example.com", &token, "/live/v1/docs?select=body");
    let mut stream = subscribe().send().await.unwrap();
    world.sql("acme", &format!("INSERT INTO docs (id, body) VALUES (-2, repeat('x', {}))", 8 * MB - frame)).await;
    let mut received = 0;
    while received < 8 * MB {
        let chunk = stream.chunk().await.unwrap().unwrap();
        assert!(!chunk.starts_with(b"event: reset"));
        received += chunk.len();
    }

    // In HTTP/2, so that the test needs few sockets.
    let clients = [(); 6].map(|()| http2(&world));
    let subscribe = |number: usize| {
        let (client, origin) = &clients[number % 6];
        client.get(format!("{origin}/live/v1/docs")).bearer_auth(&token).send()
    };
    let open = try_join_all((3..=1000).map(subscribe)).await.unwrap();
    assert!(open.iter().all(|answer| answer.status() == 200));
    assert_eq!(subscribe(1001).await.unwrap().status(), 429);
}

#[tokio::test]
async fn of_accounts() {
    let inbox = Inbox::start().await;
    let world = inbox.setup().start().await;
    let (email, phone) = ("owner@acme.test", "+37120000000");
    world.json("tenant create acme --isolation schema --code ACM").await;
    world.user(email).await;
    world.script(&format!("member set acme {email} --rank owner\nuser set {email} --phone {phone}")).await;
    let catalog = world.postgres.superuser("catalog").await;

    let (first, second) = (world.sign_in("acme", email).await, world.sign_in("acme", email).await);
    for _ in 2..50 {
        world.sign_in("acme", email).await;
    }
    let devices = async |token: &str| world.get("acme", token, "/auth/v1/sessions").await;
    assert_eq!(devices(&first).await.data().as_array().unwrap().len(), 50);
    world.sign_in("acme", email).await;
    assert_eq!((devices(&first).await.status, devices(&second).await.data().as_array().unwrap().len()), (401, 50));

    for (length, is_taken) in [(7, false), (8, true), (256, true), (257, false)] {
        let person = json!({ "code": "ACM", "email": format!("p{length}@acme.test"), "name": "P", "password": "é".repeat(length) });
        assert_eq!(world.post("", "register", person).await.status == 202, is_taken, "{length}");
    }
    let wait = "WITH account AS (INSERT INTO accounts SELECT gen_random_uuid() FROM generate_series(3, 999) RETURNING id),
                     person AS (INSERT INTO users (id, email) SELECT id, id || '@acme.test' FROM account RETURNING id)
                INSERT INTO memberships (tenant_id, user_id, rank, status) SELECT t.id, p.id, 'member', 'pending' FROM tenants t, person p";
    catalog.batch_execute(wait).await.unwrap();
    edge(1000, 202, (422, "1000 people waiting"), |number| {
        let person =
            json!({ "code": "ACM", "email": format!("p{number}@acme.test"), "name": "P", "password": PASSWORD });
        world.routed(Method::POST, "example.com", "", "/auth/v1/register").json(&person)
    })
    .await;

    // Each secret is stored to end after its stated time, and is refused from then on.
    world.json("member invite acme guest@acme.test").await;
    world.post("acme", "reset/request", json!({ "email": email })).await.data();
    world.post("acme", "phone/code", json!({ "phone": phone })).await.data();
    let minutes = "SELECT string_agg(ceil(extract(epoch FROM expires_at - now()) / 300) * 5 || '', ' ' ORDER BY expires_at) FROM tickets";
    assert_eq!(first_value(&catalog, minutes).await, "5 60 10080");
    catalog.batch_execute("UPDATE tickets SET expires_at = now()").await.unwrap();
    for (route, to) in [("invitation", "guest@acme.test"), ("reset", email)] {
        let link = json!({ "token": inbox.token(to).await, "password": PASSWORD });
        assert_eq!(world.post("acme", route, link).await.refusal(), (422, "dead_link"));
    }
    let code = json!({ "phone": phone, "code": inbox.codes().await[0]["code"] });
    assert_eq!(world.post("acme", "phone/sign-in", code).await.status, 401);

    for number in 1..=201 {
        let guest = json!({ "email": format!("guest{number}@acme.test") });
        let invited = world.call("acme", &second, "POST /auth/v1/members", guest).await;
        assert_eq!(invited.status, if number <= 200 { 200 } else { 429 }, "{number}");
    }
}

/// Each is stored to end after its stated time, works until then, and is refused from then on.
#[tokio::test]
async fn of_links_and_console_sessions() {
    let world = Setup::default().start().await;
    world.create("acme", "schema").await;
    let catalog = world.postgres.superuser("catalog").await;
    let minutes = async |table: &str| {
        first_value(&catalog, &format!("SELECT ceil(extract(epoch FROM max(expires_at) - now()) / 60) FROM {table}"))
            .await
    };
    let expire =
        async |table: &str| catalog.batch_execute(&format!("UPDATE {table} SET expires_at = now()")).await.unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(Policy::none()).build().unwrap();
    let cookie = async |request: RequestBuilder| {
        let answer = request.send().await.unwrap();
        let cookie = answer.headers().get(header::SET_COOKIE)?;
        Some(cookie.to_str().unwrap().split(';').next().unwrap().to_owned())
    };

    let handover = async || {
        let url = text(&world.json("view-as acme --reason test").await["url"]);
        let path = &url[url.find("/auth/").unwrap()..];
        client.get(format!("{}{path}", world.server.router_url)).header(header::HOST, "acme.example.com")
    };
    let (timely, late) = (handover().await, handover().await);
    assert_eq!(minutes("tickets").await, "1");
    assert!(cookie(timely).await.is_some());
    expire("tickets").await;
    assert_eq!(Reply::to(late).await.refusal(), (422, "dead_link"));

    let link = async || client.get(text(&world.json("console").await["url"]));
    let (timely, late) = (link().await, link().await);
    assert_eq!(minutes("console_sessions").await, "10");
    let session = cookie(timely).await.unwrap();
    assert_eq!(minutes("console_sessions").await, "720");
    let status = async || {
        let page = client.get(format!("{}/clusters", world.server.admin_url)).header(header::COOKIE, &session);
        page.send().await.unwrap().status()
    };
    assert_eq!(status().await, 200);
    expire("console_sessions").await;
    assert_eq!(status().await, 401);
    assert_eq!(cookie(late).await, None);

    edge(86_400, 201, (422, "at most a day"), |seconds| {
        world.admin(Method::POST, "/v1/console-links").json(&json!({ "ttlSeconds": seconds }))
    })
    .await;
}

#[tokio::test]
async fn of_the_admin_api_the_console_and_sign_in() {
    let world = Setup::default().start().await;
    world.create("acme", "schema").await;
    let post = |path: &str, body: Value| world.admin(Method::POST, path).json(&body);
    let change = |body: Value| world.admin(Method::PATCH, "/v1/tenants/acme").json(&body);
    let token = |body: Body| world.admin(Method::POST, "/v1/tokens").body(body);
    let for_acme = r#"{"tenant": "acme"}"#;

    edge(8 * MB, 201, (413, "8 MB"), |size| token(padded(for_acme, size).into())).await;
    edge(8 * MB, 201, (413, "8 MB"), |size| token(chunked(padded(for_acme, size)))).await;
    edge(24 * MB, 200, (413, "24 MB"), |size| world.admin(Method::POST, "/v1/import-checks").body(padded("[]", size)))
        .await;
    // An object and an array count as three each, and then each comma. At the limit, it is the route that refuses.
    edge(200_000, 422, (413, "200000 JSON values"), |count| {
        token(format!(r#"{{"tenant": [{}0]}}"#, "0,".repeat(count - 6)).into())
    })
    .await;
    edge(1000, 200, (422, "1 to 1000"), |limit| world.admin(Method::GET, &format!("/v1/tenants?limit={limit}"))).await;
    edge(200, 200, (422, "200 characters"), |length| change(json!({ "name": "é".repeat(length) }))).await;
    edge(32, 200, (422, "1 to 32"), |length| change(json!({ "code": "C".repeat(length) }))).await;
    edge(16 << 10, 200, (422, "16 kB"), |size| change(json!({ "settings": { "a": "x".repeat(size - 8) } }))).await;
    edge(32, 201, (422, "32 labels"), |count| {
        let labels: Vec<_> = (0..count).map(|n| format!("l{n}")).collect();
        post("/v1/tenants", json!({ "slug": format!("t{count}"), "pending": true, "labels": labels }))
    })
    .await;
    edge(MB, 200, (422, "1 MB"), |size| post("/v1/queries", json!({ "sql": padded("SELECT 1", size) }))).await;
    edge(MB, 200, (422, "at most"), |size| post("/v1/apply", json!({ "name": "f", "text": padded("", size) }))).await;
    edge(20_000, 200, (422, "20000 files"), |count| {
        let files = (1..count).map(|n| json!({ "path": format!("{n}.txt") }));
        let notes = std::fs::read_to_string(world.home.path().join("migrations/V1__notes.sql")).unwrap();
        let files: Vec<_> = files.chain([json!({ "path": "V1__notes.sql", "text": notes })]).collect();
        post("/v1/rollouts", json!({ "files": files }))
    })
    .await;

    edge(1000, 201, (422, "1000 named tenants"), |count| {
        post("/v1/service-tokens", json!({ "name": "billing", "tenants": vec!["acme"; count] }))
    })
    .await;
    let apply = |text: String| post("/v1/apply", json!({ "name": "platform.toml", "text": text, "dryRun": true }));
    edge(10_000, 200, (422, "entries here"), |count| {
        apply(joined(count, "\n", |n| format!("types.t{n}.features = [\"a.*\"]")))
    })
    .await;
    edge(MB, 200, (422, "bytes in the file"), |size| apply(padded("", size))).await;

    let domain = |n| world.admin(Method::PUT, &format!("/v1/tenants/acme/domains/d{n}.test"));
    let api_token =
        |n| post("/v1/tenants/acme/api-tokens", json!({ "name": format!("t{n}"), "patterns": ["notes.view"] }));
    let hook = json!({ "url": format!("{}/hook", world.server.admin_url), "paused": true });
    let webhook = |n| world.admin(Method::PUT, &format!("/v1/webhooks/w{n}")).json(&hook);
    for (most, add) in [(100, &domain as &dyn Fn(usize) -> RequestBuilder), (200, &api_token), (20, &webhook)] {
        for number in 1..=most + 1 {
            let reply = Reply::to(add(number)).await;
            let is_refused =
                reply.body["error"]["message"].as_str().is_some_and(|text| text.contains(&most.to_string()));
            assert_eq!((reply.status < 300, is_refused), (number <= most, number > most), "{number}: {reply:?}");
        }
    }

    let stranger = json!({ "email": "nobody@acme.test", "password": PASSWORD }).to_string();
    edge(128 << 10, 401, (413, "128 kB"), |size| {
        world.routed(Method::POST, "acme.example.com", "", "/auth/v1/sign-in").body(padded(&stranger, size))
    })
    .await;
    // At the limit it is read, and found to be no form of the page.
    edge(6 * MB, 409, (413, "6144 kB"), |size| {
        world.admin(Method::POST, "/import").header(header::ORIGIN, &world.server.admin_url).body(padded("form=", size))
    })
    .await;
}
