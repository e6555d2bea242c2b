//! TLS on the router listener, and towards an application.

use std::{fs, os::unix::fs::symlink, path::Path};

use rcgen::{CertifiedKey, KeyPair, generate_simple_self_signed};
use reqwest::{Client, ClientBuilder, Version};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{front_door, harness::*};

type Pair = CertifiedKey<KeyPair>;

pub fn new_pair() -> Pair {
    generate_simple_self_signed(["acme.example.com".to_owned(), "127.0.0.1".to_owned()]).unwrap()
}

/// Puts the files in `folder/current`, by swapping a symlink as Kubernetes does.
pub fn install(folder: &Path, cert: &str, key: &str) {
    let version = tempfile::tempdir_in(folder).unwrap().keep();
    fs::write(version.join("cert.pem"), cert).unwrap();
    fs::write(version.join("key.pem"), key).unwrap();
    symlink(version, folder.join("next")).unwrap();
    fs::rename(folder.join("next"), folder.join("current")).unwrap();
}

pub fn with_tls(setup: Setup, folder: &Path, pair: &Pair) -> Setup {
    install(folder, &pair.cert.pem(), &pair.signing_key.serialize_pem());
    let path = |name| folder.join("current").join(name).display().to_string();
    setup.with("TENANTRY_TLS_CERT", &path("cert.pem")).with("TENANTRY_TLS_KEY", &path("key.pem"))
}

fn trusting(pair: &Pair) -> ClientBuilder {
    let root = reqwest::Certificate::from_der(pair.cert.der()).unwrap();
    Client::builder().no_proxy().tls_certs_only([root]).resolve("acme.example.com", ([127, 0, 0, 1], 0).into())
}

fn acme_url(server: &Server, path: &str) -> String {
    server.router_url.replace("http://127.0.0.1", "https://acme.example.com") + path
}

async fn shows(server: &Server, pair: &Pair) -> bool {
    trusting(pair).build().unwrap().get(acme_url(server, "/readyz")).send().await.is_ok()
}

#[tokio::test]
async fn one_port_speaks_tls_in_both_versions_and_plain_http_to_loopback() {
    let folder = tempfile::tempdir().unwrap();
    let pair = new_pair();
    let setup = Setup::default().with("TENANTRY_UPSTREAM", &serve(front_door::application()).await);
    let setup = with_tls(setup.with("TENANTRY_HEADER_TIMEOUT", "3s"), folder.path(), &pair);
    let (world, token) = setup.with_tables("CREATE TABLE things (data jsonb);").await;
    let mut stalled = TcpStream::connect(world.server.router_url.trim_start_matches("http://")).await.unwrap();
    stalled.write_all(&[0x16, 3, 1]).await.unwrap();

    let get =
        |client: ClientBuilder, path| client.build().unwrap().get(acme_url(&world.server, path)).bearer_auth(&token);
    for (client, version) in [(trusting(&pair), Version::HTTP_2), (trusting(&pair).http1_only(), Version::HTTP_11)] {
        let response = get(client, "/rest/v1/things").send().await.unwrap();
        assert_eq!((response.status().as_u16(), response.version()), (200, version));
    }
    assert_eq!(Reply::to(get(trusting(&pair), "/a")).await.body["headers"]["x-forwarded-proto"], "https");
    front_door::open_and_echo(get(trusting(&pair).http1_only(), "/socket")).await;
    assert_eq!(world.get("acme", &token, "/a").await.body["headers"]["x-forwarded-proto"], "http");
    assert_eq!(stalled.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn links_to_a_router_on_localhost_say_https() {
    let folder = tempfile::tempdir().unwrap();
    let setup = with_tls(Setup::default().with("TENANTRY_BASE_DOMAIN", "localhost"), folder.path(), &new_pair());
    let world = setup.start().await;
    world.create("acme", "schema").await;
    let link = text(&world.json("view-as acme --reason test").await["url"]);
    assert!(link.starts_with("https://acme.localhost:"), "{link}");
}

#[tokio::test]
async fn a_renewed_certificate_is_taken_up_and_a_bad_one_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = [new_pair(), new_pair()];
    let world = with_tls(Setup::default(), folder.path(), &old).empty().await;
    let server = &world.server;

    install(folder.path(), &new.cert.pem(), &old.signing_key.serialize_pem());
    eventually("a warning", async || server.log().contains("does not match")).await;
    assert!(shows(server, &old).await && !shows(server, &new).await);

    let key = new.signing_key.serialize_pem();
    let both = format!("\u{feff}{key}\u{feff}{}", new.cert.pem()).replace('\n', "\r\n");
    install(folder.path(), &both, &both);
    eventually("the new certificate", async || shows(server, &new).await).await;
    assert_eq!(server.log().matches("the old one stays").count(), 1);
    assert!(!server.log().contains(key.lines().nth(1).unwrap()));
}

#[tokio::test]
async fn files_that_cannot_be_used_stop_the_start_and_say_why() {
    let folder = tempfile::tempdir().unwrap();
    let pair = new_pair();
    let server = with_tls(Setup::default(), folder.path(), &pair).server(folder.path(), "postgres://unused");
    let cert = pair.cert.pem();
    let key = pair.signing_key.serialize_pem();
    for (cert, key, words) in [
        ("", key.as_str(), ["TENANTRY_TLS_CERT", "no PEM certificate"]),
        (&cert[..100], &key, ["TENANTRY_TLS_CERT", "cut short"]),
        (&"a".repeat(2 << 20), &key, ["TENANTRY_TLS_CERT", "1 MB"]),
        (&cert, &cert, ["TENANTRY_TLS_KEY", "no whole PEM private key"]),
        (&cert, &key.replace("PRIVATE", "ENCRYPTED PRIVATE"), ["TENANTRY_TLS_KEY", "encrypted"]),
        (&cert, &new_pair().signing_key.serialize_pem(), ["TENANTRY_TLS_KEY", "does not match"]),
    ] {
        install(folder.path(), cert, key);
        Ran::of(&mut server.command()).await.refused(&words);
    }
    let pasted = Ran::of(server.command().env("TENANTRY_TLS_KEY", &key)).await;
    assert!(!pasted.refused(&["TENANTRY_TLS_KEY", "cannot be read"]).stderr.contains("PRIVATE"));
    assert_eq!(Ran::of(server.command().env_remove("TENANTRY_TLS_KEY")).await.code, Some(2));
}

#[tokio::test]
async fn an_https_upstream_must_show_a_certificate_that_is_trusted() {
    let folder = tempfile::tempdir().unwrap();
    let pair = new_pair();
    let setup = Setup::default().with("TENANTRY_UPSTREAM", &serve(front_door::application()).await);
    let (world, token) = with_tls(setup, folder.path(), &pair).with_tables("SELECT 1;").await;
    // The first router, with its TLS, stands in for the application.
    let mut outer = world.second_server().await;
    let roots = folder.path().join("roots.pem");
    outer.variables.push(("TENANTRY_UPSTREAM".into(), world.server.router_url.replace("http:", "https:")));
    outer.variables.push(("SSL_CERT_FILE".into(), roots.display().to_string()));
    for (root, status) in [(&new_pair(), 502), (&pair, 200)] {
        fs::write(&roots, root.cert.pem()).unwrap();
        outer.start().await;
        let request = world.http.get(format!("{}/a", outer.router_url)).header("host", "acme.example.com");
        assert_eq!(Reply::to(request.bearer_auth(&token)).await.status, status);
    }
}
