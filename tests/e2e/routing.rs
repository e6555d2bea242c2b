use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, jwk::JwkSet};
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

async fn check(world: &World, host: &str, token: &str) -> Reply {
    Reply::to(world.routed(Method::GET, host, token, "/auth/v1/check")).await
}

#[tokio::test]
async fn the_host_and_the_token_must_agree() {
    let world = Setup::default().with_tenants().await;
    let token = world.token("acme").await;
    world.json("tenant add-domain acme Shop.Acme.test").await;
    world.run("tenant add-domain globex shop.acme.test").await.refused(&["another tenant"]);
    world.run("tenant add-domain globex acme.example.com").await.refused(&["base domain"]);
    for host in ["acme.example.com", "ACME.example.com.:8443", "example.com", "shop.acme.test"] {
        let reply = check(&world, host, &token).await;
        assert_eq!((reply.status, reply.headers["x-tenant-slug"].to_str().unwrap()), (200, "acme"), "{host}");
        assert_eq!(reply.headers["x-user-id"], "");
    }
    assert_eq!(check(&world, "globex.example.com", &token).await.status, 403);
    world.json("tenant remove-domain acme shop.acme.test").await;
    for host in [
        "nobody.example.com",
        "www.example.com",
        "acme.evil-example.com",
        "a.acme.example.com",
        "127.0.0.1",
        "shop.acme.test",
    ] {
        let reply = check(&world, host, &token).await;
        assert_eq!((reply.status, &reply.body["error"]["code"]), (404, &json!("unknown_host")), "{host}");
        assert_eq!(reply.body["error"]["details"], json!({}), "an object, as in the admin API's errors");
    }
    let forwarded = world
        .routed(Method::GET, "nobody.example.com", &token, "/auth/v1/check")
        .header("x-forwarded-host", "acme.example.com");
    assert_eq!(Reply::to(forwarded).await.status, 404, "the sender is not a trusted proxy");

    let address: std::net::SocketAddr = world.server.router_url["http://".len()..].parse().unwrap();
    let http2 = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .http2_prior_knowledge()
        .resolve("acme.example.com", address);
    let request = http2.build().unwrap().get(format!("http://acme.example.com:{}/rest/v1/notes", address.port()));
    assert_eq!(Reply::to(request.bearer_auth(&token)).await.status, 200);
}

#[tokio::test]
async fn only_a_trusted_proxys_own_forwarded_host_counts() {
    let world = Setup::default().with("TENANTRY_TRUSTED_PROXIES", "127.0.0.0/8").with_tenants().await;
    let request = world.routed(Method::GET, "internal", &world.token("acme").await, "/auth/v1/check");
    assert_eq!(Reply::to(request.header("x-forwarded-host", "globex.example.com, acme.example.com")).await.status, 200);
}

#[tokio::test]
async fn a_deleted_tenants_token_does_not_open_its_namesake() {
    let world = Setup::default().with_tenants().await;
    let (token, url) = (world.token("globex").await, world.url("globex").await);
    world.sql("globex", "INSERT INTO notes DEFAULT VALUES").await;
    assert_eq!(world.read("globex", &token).await, 200);
    world.json("tenant purge globex --yes").await;
    world.create("globex", "schema").await;
    assert_eq!((world.read("globex", &token).await, check(&world, "example.com", &token).await.status), (403, 401));
    assert!(connect(&url).await.is_err());
    assert_eq!(world.get("globex", &world.token("globex").await, "/rest/v1/notes").await.body, json!([]));
}

#[tokio::test]
async fn a_token_that_is_forged_expired_or_for_someone_else_gets_401() {
    let mut world = Setup::default().with_tenants().await;
    let token = world.token("acme").await;
    let keys: JwkSet = serde_json::from_value(world.get("any", "", "/.well-known/jwks.json").await.body).unwrap();
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&["tenantry"]);
    let claims = jsonwebtoken::decode::<Value>(&token, &DecodingKey::from_jwk(&keys.keys[0]).unwrap(), &validation)
        .unwrap()
        .claims;
    assert_eq!(claims["tenant_id"], world.json("tenant show acme").await["id"]);

    let (parts, other): (Vec<_>, _) = (token.split('.').collect(), world.token("globex").await);
    let header = |algorithm| Header { kid: keys.keys[0].common.key_id.clone(), ..Header::new(algorithm) };
    let public_as_secret = EncodingKey::from_secret(json!(keys.keys[0]).to_string().as_bytes()).unwrap();
    let strangers_key = EncodingKey::from_ec_der(
        &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_der(),
    );
    for forged in [
        String::new(),
        "not.a.token".into(),
        format!("{}.{}.", BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#), parts[1]),
        format!("{}.{}.{}", parts[0], parts[1], other.rsplit('.').next().unwrap()),
        jsonwebtoken::encode(&header(Algorithm::HS256), &claims, &public_as_secret).unwrap(),
        jsonwebtoken::encode(&header(Algorithm::ES256), &claims, &strangers_key).unwrap(),
    ] {
        assert_eq!(world.read("acme", &forged).await, 401, "{forged}");
    }
    let brief = world.json("token issue --tenant acme --ttl 2s").await["token"].as_str().unwrap().to_owned();
    eventually("the token expires", async || world.read("acme", &brief).await == 401).await;

    for (variable, cause) in [("TENANTRY_JWT_ISSUER", "issuer"), ("TENANTRY_JWT_AUDIENCE", "audience")] {
        world.server.variables.push((variable.into(), "another".into()));
        world.server.start().await;
        let reply = check(&world, "acme.example.com", &token).await;
        assert!(reply.status == 401 && reply.body.to_string().contains(cause), "{reply:?}");
        world.server.variables.pop();
    }
}

#[tokio::test]
async fn warm_routes_outlive_the_catalog_and_learn_what_they_missed() {
    let mut world = Setup::default().start().await;
    let elsewhere = Postgres::start(15, &[]).await;
    world.json(&format!("cluster add elsewhere {}", elsewhere.url(Admin::Plain, "postgres"))).await;
    world.json("tenant create acme --cluster elsewhere").await;
    let token = world.token("acme").await;
    assert_eq!(world.read("acme", &token).await, 200);

    world.postgres.stop();
    eventually("the loss is noticed", async || Reply::to(world.admin(Method::GET, "/readyz")).await.status == 503)
        .await;
    assert_eq!(world.read("acme", &token).await, 200);
    world.server.signal(nix::sys::signal::SIGSTOP);
    world.postgres.restart(&[]);
    world.postgres.execute("catalog", "UPDATE tenants SET suspended = true").await;
    world.server.signal(nix::sys::signal::SIGCONT);
    eventually("the missed change is seen", async || world.read("acme", &token).await == 403).await;
    world.json("tenant resume acme").await;
    assert_eq!(world.read("acme", &token).await, 200);
}

#[tokio::test]
async fn a_tls_proxy_is_told_which_hosts_are_tenants() {
    let world = Setup::default().with_tenants().await;
    world.script("tenant add-domain acme shop.acme.test\nsite set acme riga\ntenant suspend globex").await;
    let ask = async |host: &str| {
        let request = world.http.get(format!("{}/tls/v1/ask", world.server.router_url));
        Reply::to(request.query(&[("domain", host)])).await.status
    };
    for host in ["acme.example.com", "Shop.Acme.test.", "riga.acme.example.com", "globex.example.com"] {
        assert_eq!(ask(host).await, 200, "{host}");
    }
    for host in ["", "example.com", "nobody.example.com", "oslo.acme.example.com", "acme.test", "127.0.0.1", "a b\0"] {
        assert_eq!(ask(host).await, 404, "{host}");
    }
    world.json("tenant delete acme --yes").await;
    assert_eq!((ask("acme.example.com").await, ask("shop.acme.test").await), (404, 404));
}
