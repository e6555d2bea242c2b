//! What identity providers, buckets and mail relays expect, against mocks that behave as their manuals say.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use axum::{
    Router,
    error_handling::HandleError,
    extract::Request,
    http::{Method, StatusCode},
    middleware::{Next, from_fn},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp, jwk::Jwk};
use s3s::{auth::SimpleAuth, service::S3ServiceBuilder};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::harness::*;

#[tokio::test]
async fn a_providers_token_names_our_application_and_vouches_for_its_email() {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let key = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
    let published = json!({ "keys": [Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap()] });
    let provider = serve(Router::new().fallback(async move || axum::Json(published))).await;
    let setup =
        Setup::default().with("TENANTRY_IDP_JWKS_URL", &provider).with("TENANTRY_IDP_ISSUER", "https://idp.test");
    let mut world = setup.with("TENANTRY_IDP_AUDIENCE", "shop").with_tenants().await;
    world.script("user add user@acme.test\nmember set acme user@acme.test --role Viewer").await;
    let expect = async |world: &World, cases: Value| {
        for case in cases.as_array().unwrap() {
            let mut claims = json!({ "iss": "https://idp.test", "sub": "7", "exp": get_current_timestamp() + 600, "tenant_id": "acme" });
            claims.as_object_mut().unwrap().extend(case[1].as_object().unwrap().clone());
            let token = jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &key).unwrap();
            assert_eq!(world.read("acme", &token).await, case[0], "{claims}");
        }
    };
    let cases = json!([
        [200, { "aud": ["other", "shop"] }],
        [200, { "client_id": "shop", "token_use": "access" }],
        [200, { "azp": "shop" }],
        [401, {}],
        [401, { "client_id": "other", "azp": "shop" }],
        [401, { "azp": "other" }],
        [401, { "aud": "other", "azp": "shop", "client_id": "shop" }],
        [401, { "aud": [], "azp": "shop" }],
        [401, { "aud": 7, "azp": "shop" }],
    ]);
    expect(&world, cases).await;

    let settings = [("TENANTRY_IDP_AUDIENCE", "https://*.example.com"), ("TENANTRY_IDP_MEMBERS_ONLY", "true")];
    world.server.variables.extend(settings.map(|(name, value)| (name.into(), value.into())));
    world.server.start().await;
    let (azp, email) = ("https://acme.example.com", "user@acme.test");
    let cases = json!([
        [200, { "azp": azp, "email": email, "email_verified": true }],
        [200, { "azp": azp, "email": email, "email_verified": "true" }],
        [401, { "azp": azp, "email": email }],
        [401, { "azp": "https://not-example.com", "email": email, "email_verified": true }],
    ]);
    expect(&world, cases).await;

    world.server.variables.push(("TENANTRY_IDP_TRUST_EMAIL".into(), "true".into()));
    world.server.start().await;
    let cases =
        json!([[200, { "azp": azp, "email": email }], [401, { "azp": azp, "email": email, "email_verified": false }]]);
    expect(&world, cases).await;
}

fn s3_error(status: StatusCode, code: &str) -> Response {
    (status, format!("<Error><Code>{code}</Code><Message>{code}</Message></Error>")).into_response()
}

#[tokio::test]
async fn a_bucket_with_object_lock_and_conflicting_writes_takes_a_backup() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("backups")).unwrap();
    let mut bucket = S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
    bucket.set_auth(SimpleAuth::from_single("key", "secret"));
    let bucket = HandleError::new(bucket.build(), async |_| StatusCode::INTERNAL_SERVER_ERROR);
    let counts = Arc::<[AtomicUsize; 2]>::default();
    let counted = counts.clone();
    let rules = from_fn(move |request: Request, next: Next| {
        let counted = counted.clone();
        async move {
            let [conditional_writes, parts] = &*counted;
            if request.method() != Method::PUT {
                return next.run(request).await;
            }
            // More conflicts than one attempt waits out.
            if request.headers().contains_key("if-none-match") && conditional_writes.fetch_add(1, Ordering::SeqCst) < 7
            {
                return s3_error(StatusCode::CONFLICT, "ConditionalRequestConflict");
            }
            let Some(md5) = request.headers().get("content-md5").and_then(|md5| BASE64_STANDARD.decode(md5).ok())
            else {
                return s3_error(StatusCode::BAD_REQUEST, "InvalidRequest");
            };
            parts.fetch_add(
                usize::from(request.uri().query().is_some_and(|query| query.contains("partNumber"))),
                Ordering::SeqCst,
            );
            // The ETag is the MD5 of what has arrived.
            let (md5, response) =
                (md5.iter().fold(String::new(), |hex, byte| format!("{hex}{byte:02x}")), next.run(request).await);
            match response.headers().get("etag") {
                Some(etag) if !etag.to_str().unwrap().contains(&md5) => s3_error(StatusCode::BAD_REQUEST, "BadDigest"),
                _ => response,
            }
        }
    });
    let endpoint = serve(Router::new().fallback_service(bucket).layer(rules)).await;
    let world = Setup::default().with_bucket(&endpoint).start().await;
    world.create("acme", "database").await;
    let noise = "INSERT INTO notes (body) SELECT string_agg(gen_random_uuid()::text, '') FROM generate_series(1, 480000) n GROUP BY n / 1000";
    world.sql("acme", noise).await;
    world.back_up("acme").await;
    let [conditional_writes, parts] = counts.each_ref().map(|count| count.load(Ordering::SeqCst));
    assert!(conditional_writes > 7 && parts >= 2, "{conditional_writes} {parts}");
    assert_eq!(world.jobs("status=failed").await, Vec::<Value>::new());
}

#[tokio::test]
async fn mail_greets_with_the_base_domain_or_with_the_name_in_its_url() {
    let relay = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("smtp://{}", relay.local_addr().unwrap());
    let greeting = async || {
        let mut connection = BufReader::new(relay.accept().await.unwrap().0);
        connection.write_all(b"220 relay.test\r\n").await.ok()?;
        connection.lines().next_line().await.ok()?
    };
    let mut world = Setup::default().with("TENANTRY_SMTP_URL", &url).empty().await;
    world.json("tenant create acme --pending --owner owner@acme.test").await;
    assert_eq!(greeting().await.unwrap(), "EHLO example.com");

    world.server.variables.push(("TENANTRY_SMTP_URL".into(), format!("{url}/out.example.org")));
    world.server.start().await;
    world.json("member invite acme clerk@acme.test").await;
    // The first server may have tried once more before it ended.
    eventually("the other greeting", async || greeting().await.is_some_and(|line| line == "EHLO out.example.org"))
        .await;
}
