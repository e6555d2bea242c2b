//! Passwords, TOTP, sessions, cookies, limits, keys, and an outside identity provider.

use std::sync::{Arc, Mutex};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use futures_util::{StreamExt, stream};
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp, jwk::Jwk};
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const EMAIL: &str = "user@acme.test";

async fn with_member(setup: Setup) -> World {
    let world = setup.with_tenants().await;
    world.user(EMAIL).await;
    world.script(&format!("member set acme {EMAIL} --grant *\nmember set globex {EMAIL} --role viewer")).await;
    world
}

#[tokio::test]
async fn a_session_rotates_its_refresh_token_and_ends_on_reuse_idleness_or_sign_out() {
    let world = with_member(Setup::default()).await;
    let on = async |device: &str| {
        world.post("acme", "sign-in", json!({ "email": EMAIL, "password": PASSWORD, "deviceId": device })).await.data()
    };
    let refresh =
        async |session: &Value| world.post("", "refresh", json!({ "refreshToken": session["refreshToken"] })).await;
    let read = async |session: &Value| world.read("acme", &text(&session["token"])).await;

    let first = on("laptop").await;
    let second = refresh(&first).await.data();
    assert_eq!(read(&second).await, 200);
    assert_eq!(refresh(&first).await.refusal(), (401, "session_ended"));
    assert_eq!((read(&second).await, refresh(&second).await.status), (401, 401));

    let (replaced, laptop, phone, tablet) =
        (on("laptop").await, on("laptop").await, on("phone").await, on("tablet").await);
    assert_eq!(read(&replaced).await, 401);
    let devices = world.get("acme", &text(&laptop["token"]), "/auth/v1/sessions").await.data();
    let phones = devices.as_array().unwrap().iter().find(|device| device["deviceId"] == "phone").unwrap();
    world
        .call(
            "acme",
            &text(&laptop["token"]),
            &format!("DELETE /auth/v1/sessions/{}", text(&phones["id"])),
            Value::Null,
        )
        .await
        .data();
    world.call("acme", &text(&laptop["token"]), "POST /auth/v1/sign-out", Value::Null).await.data();
    assert_eq!([read(&phone).await, read(&laptop).await, read(&tablet).await], [401, 401, 200]);

    let catalog = world.postgres.superuser("catalog").await;
    assert_eq!(first_value(&catalog, "SELECT expires_at - last_used_at FROM sessions").await, "1 day");
    catalog.batch_execute("UPDATE sessions SET expires_at = now()").await.unwrap();
    assert_eq!(refresh(&tablet).await.status, 401);

    world.json("tenant suspend acme").await;
    assert_eq!(world.try_password("acme", EMAIL, PASSWORD).await.refusal(), (403, "tenant_suspended"));
    let elsewhere = world.sign_in("", EMAIL).await;
    assert_eq!(world.read("globex", &elsewhere).await, 200);
    world.json(&format!("user set {EMAIL} --disabled true")).await;
    assert_eq!(
        (world.read("globex", &elsewhere).await, world.try_password("", EMAIL, PASSWORD).await.status),
        (401, 401)
    );
}

#[tokio::test]
async fn totp_and_recovery_codes_count_once_and_outlast_a_reset() {
    let inbox = Inbox::start().await;
    let world = with_member(inbox.setup()).await;
    let token = world.sign_in("acme", EMAIL).await;
    let post = async |path: &str, body| world.call("acme", &token, &format!("POST /auth/v1/{path}"), body).await;
    assert_eq!(post("totp", json!({ "password": "a wrong guess" })).await.status, 403);
    let secret =
        totp_rs::Secret::try_from_base32(text(&post("totp", json!({ "password": PASSWORD })).await.data()["secret"]))
            .unwrap();
    let generator = totp_rs::Builder::new().with_secret(secret).build().unwrap();
    let [now, next] = [0, 30].map(|ahead| generator.generate(get_current_timestamp() + ahead).to_string());
    let recovery = post("totp/confirm", json!({ "totp": now })).await.data();

    let with = async |password: &str, totp: &str| {
        world.post("acme", "sign-in", json!({ "email": EMAIL, "password": password, "totp": totp })).await
    };
    assert_eq!(with(PASSWORD, "").await.refusal(), (401, "totp_required"));
    assert_eq!(with("a wrong guess", "").await.refusal(), (401, "wrong_credentials"));
    assert_eq!(with(PASSWORD, &now).await.refusal(), (401, "wrong_code"));
    for code in [next, text(&recovery[0]).to_uppercase()] {
        assert_eq!((with(PASSWORD, &code).await.status, with(PASSWORD, &code).await.status), (200, 401));
    }

    for email in ["nobody@acme.test", EMAIL] {
        let request = world
            .routed(Method::POST, "acme.example.com", "", "/auth/v1/reset/request")
            .header("x-forwarded-host", "evil.test");
        assert_eq!(Reply::to(request.json(&json!({ "email": email }))).await.status, 204);
    }
    let link = inbox.link(EMAIL).await;
    let reset = |password| json!({ "token": link.strip_prefix("https://acme.example.com/account/reset?token=").unwrap(), "password": password });
    assert_eq!(world.post("acme", "reset", reset("short")).await.refusal(), (422, "bad_password"));
    assert_eq!(world.post("acme", "reset", reset("a new password")).await.status, 204);
    assert_eq!(world.post("acme", "reset", reset("yet another one")).await.refusal(), (422, "dead_link"));
    assert_eq!(
        (world.read("acme", &token).await, with("a new password", "").await.refusal()),
        (401, (401, "totp_required"))
    );
    assert_eq!(with("a new password", &text(&recovery[1])).await.status, 200);
    for secret in [PASSWORD, link.split_once('=').unwrap().1, &token] {
        assert!(!world.server.log().contains(secret));
    }
}

#[tokio::test]
async fn cookies_are_bound_to_their_host_and_count_only_from_its_own_pages() {
    let world =
        with_member(Setup::default().with("TENANTRY_CORS_ORIGINS", "https://app.test,https://*.example.com")).await;
    let send = async |method: Method, host: &str, path: &str, cookies: &str, origin: &str, body: Value| {
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none())
            .build()
            .unwrap();
        let request = http
            .request(method, format!("{}{path}", world.server.router_url))
            .header("host", host)
            .header("cookie", cookies);
        Reply::to(if origin.is_empty() { request } else { request.header("origin", origin) }.json(&body)).await
    };
    let jar = |reply: &Reply| {
        let lines: Vec<_> = reply.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap()).collect();
        for line in &lines {
            assert!(
                line.starts_with("__Host-")
                    && line.contains("HttpOnly")
                    && line.contains("Secure")
                    && !line.contains("Domain"),
                "{line}"
            );
        }
        lines.iter().map(|line| line.split(';').next().unwrap()).collect::<Vec<_>>().join("; ")
    };
    let (acme, own, credentials) = (
        "acme.example.com",
        "https://acme.example.com",
        json!({ "email": EMAIL, "password": PASSWORD, "cookie": true }),
    );
    assert_eq!(
        send(Method::POST, acme, "/auth/v1/sign-in", "", "https://evil.test", credentials.clone()).await.status,
        403
    );
    let signed_in = send(Method::POST, acme, "/auth/v1/sign-in", "", own, credentials).await;
    let cookies = jar(&signed_in);
    assert_eq!(signed_in.data()["token"], Value::Null);
    for (origin, status) in
        [(own, 201), ("https://app.test", 201), ("https://globex.example.com", 403), ("null", 403), ("", 403)]
    {
        assert_eq!(
            send(Method::POST, acme, "/rest/v1/notes", &cookies, origin, json!({})).await.status,
            status,
            "{origin}"
        );
    }
    assert_eq!(send(Method::GET, acme, "/rest/v1/notes", &cookies, "", json!({})).await.status, 200);
    assert_eq!(
        send(Method::GET, acme, "/rest/v1/notes", &cookies, "https://globex.example.com", json!({})).await.status,
        403
    );
    for path in ["/rest/v1/notes", "/auth/v1/sign-in"] {
        for (origin, allowed) in
            [("https://app.test", true), ("https://globex.example.com", true), ("https://evil.test", false)]
        {
            let preflight = world
                .routed(Method::OPTIONS, acme, "", path)
                .header("origin", origin)
                .header("access-control-request-method", "POST");
            let reply = Reply::to(preflight).await;
            assert_eq!(
                (reply.status, reply.headers.contains_key("access-control-allow-origin")),
                (200, allowed),
                "{path} {origin}"
            );
        }
    }

    let cookies = jar(&send(Method::POST, acme, "/auth/v1/refresh", &cookies, own, json!({})).await);
    let url = text(
        &send(Method::POST, acme, "/auth/v1/switch", &cookies, own, json!({ "tenant": "globex" })).await.data()["url"],
    );
    let arrive = async |host| {
        send(Method::GET, host, url.strip_prefix("https://globex.example.com").unwrap(), "", "", json!({})).await
    };
    assert_eq!(arrive(acme).await.status, 422);
    let (globex, there) = ("globex.example.com", jar(&arrive("globex.example.com").await));
    assert_eq!(arrive(globex).await.status, 422);
    assert_eq!(send(Method::GET, globex, "/rest/v1/notes", &there, "", json!({})).await.status, 200);
    assert_eq!(
        send(Method::POST, globex, "/auth/v1/sign-out", &there, "https://globex.example.com", json!({})).await.status,
        204
    );
    assert_eq!(send(Method::GET, globex, "/rest/v1/notes", &there, "", json!({})).await.status, 401);
}

#[tokio::test]
async fn a_flood_of_sign_ins_is_limited_across_processes_while_requests_go_on() {
    let setup = Setup::default().with("TENANTRY_ATTEMPTS_PER_ACCOUNT", "3").with("TENANTRY_ATTEMPTS_PER_ADDRESS", "20");
    let world = with_member(setup.with("TENANTRY_TRUSTED_PROXIES", "127.0.0.1")).await;
    let (second, token) = (world.second_server().await, world.sign_in("acme", EMAIL).await);
    let guess = async |origin: &str, address: &str, email: &str, password: &str| {
        let request = world.http.post(format!("{origin}/auth/v1/sign-in")).header("host", "acme.example.com");
        Reply::to(request.header("x-forwarded-for", address).json(&json!({ "email": email, "password": password })))
            .await
    };
    let origins = [&world.server.router_url, &second.router_url];

    let flood = stream::iter(0..1500).map(async |number: usize| {
        guess(
            origins[number % 2],
            &format!("10.9.9.{}, 192.0.2.1", number % 250),
            &format!("{number}@acme.test"),
            "a guess",
        )
        .await
        .status
    });
    let reads = async {
        for _ in 0..50 {
            assert_eq!(world.read("acme", &token).await, 200);
        }
    };
    let (statuses, ()) = tokio::join!(flood.buffer_unordered(300).collect::<Vec<_>>(), reads);
    assert_eq!([401, 429].map(|status| statuses.iter().filter(|got| **got == status).count()), [20, 1480]);
    assert_eq!(guess(origins[0], "192.0.2.2", EMAIL, PASSWORD).await.status, 200);

    let mut answers = Vec::new();
    for email in [EMAIL, "nobody@acme.test"] {
        for number in 0..4 {
            let reply = guess(
                origins[number % 2],
                &format!("198.51.100.{number}"),
                email,
                if number < 3 { "a guess" } else { PASSWORD },
            )
            .await;
            answers.push((
                reply.status,
                reply.body["error"]["message"].clone(),
                reply.headers.contains_key("retry-after"),
            ));
        }
    }
    assert_eq!((answers[2].0, answers[3].0, answers[3].2), (401, 429, true));
    assert_eq!(answers[..4], answers[4..], "an account that exists answers as one that does not");
}

#[tokio::test]
async fn a_tenants_rate_limit_holds_back_nobody_else() {
    let world = Setup::default().with_tenants().await;
    let (acme, globex) = (world.token("acme").await, world.token("globex").await);
    world.json("tenant set acme --rate-limit 2").await;
    for _ in 0..10 {
        assert_eq!((world.read("acme", "forged").await, world.read("globex", &globex).await), (401, 200));
    }
    assert_eq!(world.read("acme", &acme).await, 200, "strangers have used none of it");
    let replies = futures_util::future::join_all((0..60).map(|_| world.get("acme", &acme, "/auth/v1/check"))).await;
    assert_eq!(replies.iter().find(|reply| reply.status == 429).unwrap().headers["retry-after"], "1");
    eventually("the allowance returns", async || world.read("acme", &acme).await == 200).await;
}

#[tokio::test]
async fn a_rotated_signing_key_verifies_until_it_is_retired() {
    let world = Setup::default().with_tenants().await;
    let (old, keys) = (world.token("acme").await, world.json("signing-key rotate").await);
    let new = world.token("acme").await;
    assert_eq!(jsonwebtoken::decode_header(&new).unwrap().kid, Some(text(&keys[0]["id"])));
    assert_eq!((world.read("acme", &old).await, world.read("acme", &new).await), (200, 200));
    world.run(&format!("signing-key retire {}", text(&keys[0]["id"]))).await.refused(&["rotate"]);
    world.json(&format!("signing-key retire {}", text(&keys[1]["id"]))).await;
    assert_eq!((world.read("acme", &old).await, world.read("acme", &new).await), (401, 200));
    assert_eq!(world.get("acme", "", "/.well-known/jwks.json").await.body["keys"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn an_outside_provider_is_believed_for_its_own_keys_as_they_rotate() {
    let keys = [(); 2].map(|()| {
        EncodingKey::from_ec_der(
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap().to_pkcs8v1().unwrap().as_ref(),
        )
    });
    let public = |index: usize| {
        let mut key = json!(Jwk::from_encoding_key(&keys[index], Algorithm::ES256).unwrap());
        key["kid"] = json!(index.to_string());
        json!({ "keys": [{ "kty": "unheard-of" }, { "kty": "oct", "kid": "shared", "k": "c2VjcmV0" }, key] })
    };
    let published = Arc::new(Mutex::new(public(0)));
    let (listener, served) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), published.clone());
    let setup = Setup::default()
        .with("TENANTRY_IDP_JWKS_URL", &format!("http://{}/", listener.local_addr().unwrap()))
        .with("TENANTRY_IDP_ISSUER", "https://idp.test")
        .with("TENANTRY_IDP_AUDIENCE", "shop")
        .with("TENANTRY_IDP_TENANT_CLAIM", "org.slug");
    let provider = axum::Router::new().fallback(async move || axum::Json(served.lock().unwrap().clone()));
    tokio::spawn(async { axum::serve(listener, provider).await });
    let mut world = with_member(setup).await;
    let claims = |changes: Value| {
        let mut claims = json!({ "iss": "https://idp.test", "aud": "shop", "sub": "idp|7", "exp": get_current_timestamp() + 600, "org": { "slug": "globex" } });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        claims
    };
    let sign = |index: usize, changes| {
        jsonwebtoken::encode(
            &Header { kid: Some(index.to_string()), ..Header::new(Algorithm::ES256) },
            &claims(changes),
            &keys[index],
        )
        .unwrap()
    };

    let good = sign(0, json!({}));
    assert_eq!((world.read("globex", &good).await, world.read("acme", &good).await), (200, 403));
    assert!(
        world.get("globex", &good, "/auth/v1/check").await.headers["x-user-id"]
            .to_str()
            .unwrap()
            .parse::<uuid::Uuid>()
            .is_ok()
    );
    assert_eq!(world.read("globex", &sign(0, json!({ "permissions": ["orders.*"] }))).await, 403);
    for changes in [
        json!({ "aud": "other" }),
        json!({ "aud": null }),
        json!({ "iss": "tenantry" }),
        json!({ "exp": 1 }),
        json!({ "org": null }),
    ] {
        assert_eq!(world.read("globex", &sign(0, changes.clone())).await, 401, "{changes}");
    }
    let symmetric = Header { kid: Some("shared".into()), ..Header::new(Algorithm::HS256) };
    let symmetric =
        jsonwebtoken::encode(&symmetric, &claims(json!({})), &EncodingKey::from_secret(b"secret").unwrap()).unwrap();
    assert_eq!((world.read("globex", &symmetric).await, world.read("globex", &sign(1, json!({}))).await), (401, 401));
    *published.lock().unwrap() = public(1);
    assert_eq!(
        (world.read("globex", &sign(1, json!({}))).await, world.read("globex", &sign(0, json!({}))).await),
        (200, 401)
    );

    world.server.variables.push(("TENANTRY_IDP_MEMBERS_ONLY".into(), "true".into()));
    world.server.start().await;
    let member = sign(1, json!({ "email": "USER@acme.test", "email_verified": true }));
    assert_eq!(
        (world.may("globex", &member, "notes.view").await, world.may("globex", &member, "notes.edit").await),
        (200, 403)
    );
    assert_eq!(world.read("globex", &sign(1, json!({ "email": EMAIL, "email_verified": false }))).await, 401);
    world.json(&format!("member remove globex {EMAIL} --yes")).await;
    assert_eq!(world.read("globex", &member).await, 401);
}

#[tokio::test]
async fn the_pages_that_links_lead_to_keep_a_tenants_name_as_text() {
    let inbox = Inbox::start().await;
    let world = inbox.setup().start().await;
    let tenant = json!({ "slug": "acme", "name": "<script>\u{e9}", "owner": EMAIL, "branding": { "logoUrl": "https://x.test/\"><b>" } });
    Reply::to(world.admin(Method::POST, "/v1/tenants").json(&tenant)).await.data();
    let link = inbox.link(EMAIL).await;
    for path in [link.strip_prefix("https://acme.example.com").unwrap(), "/account/reset", "/account/sign-in"] {
        let response = world.routed(Method::GET, "acme.example.com", "", path).send().await.unwrap();
        assert!(response.headers()["content-security-policy"].to_str().unwrap().starts_with("default-src 'none'"));
        let page = response.text().await.unwrap();
        assert!(
            page.contains("&#60;script&#62;\u{e9}") && !page.contains("<script>") && !page.contains("<b>"),
            "{page}"
        );
    }
    let accept = async |password: Option<&str>| {
        world
            .post("acme", "invitation", json!({ "token": link.split_once('=').unwrap().1, "password": password }))
            .await
    };
    assert_eq!(accept(None).await.refusal(), (422, "password_required"));
    assert_eq!(accept(Some(PASSWORD)).await.data()["passwordSet"], true);
    assert_eq!(world.try_password("acme", EMAIL, PASSWORD).await.data()["rank"], "owner");
}
