//! `tenantry.toml`, and secrets in files.

use std::fs;

use reqwest::Method;

use crate::harness::*;

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file_however_it_was_saved() {
    let mut world = Setup::default().start().await;
    let (file, secret) = (world.home.path().join("settings.toml"), world.home.path().join("key"));
    let catalog = world.postgres.url(Admin::Plain, "catalog");
    let settings = format!(
        "\u{feff}catalog_url = '{catalog}'\r\nmaster_key = 'outranked'\r\nbase-domain = 'outranked.test'\r\nIsolation = 'schema'\r\n\
         connection_limit = 7\r\nreserved_slugs = ['api', 'shop']\r\ndata_api = false\r\npersonal_tenants = false\r\n\
         trusted_proxies = []\r\ndata_dir = 'for dev'\r\n"
    );
    fs::write(&file, settings.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    fs::write(&secret, format!("{MASTER_KEY}\n")).unwrap();
    world
        .server
        .variables
        .retain(|(name, _)| !["TENANTRY_CATALOG_URL", "TENANTRY_MASTER_KEY"].contains(&name.as_str()));
    for (name, path) in [("TENANTRY_CONFIG", &file), ("TENANTRY_MASTER_KEY_FILE", &secret)] {
        world.server.variables.push((name.into(), path.display().to_string()));
    }
    world.server.start().await;
    let acme = world.json("tenant create acme").await;
    assert!(acme["isolation"] == "schema" && acme["limits"]["connections"] == 7, "{acme}");
    world.run("tenant create shop").await.refused(&["reserved"]);
    let token = world.token("acme").await;
    assert_eq!(world.get("acme", &token, "/rest/v1/notes").await.refusal(), (404, "data_api_off"));
    assert_eq!(Reply::to(world.routed(Method::GET, "acme.example.com", &token, "/auth/v1/check")).await.status, 200);

    // Each source names a catalog on a port of its own, where nothing listens.
    let [in_file, in_variable, in_flag] =
        [free_port(), free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
    let url = |address: &str| format!("postgres://{address}/catalog");
    let settings = format!(
        "catalog_url = '{}'\nmaster_key = '{MASTER_KEY}'\nadmin_token = '{MASTER_KEY}'\nadmin_listen = '127.0.0.1:0'\nrouter_listen = '127.0.0.1:0'",
        url(&in_file)
    );
    fs::write(world.home.path().join("tenantry.toml"), settings).unwrap();
    let mut serve = world.command();
    Ran::of(serve.arg("serve")).await.refused(&[&in_file, "tenantry.toml"]);
    Ran::of(serve.env("TENANTRY_CATALOG_URL", url(&in_variable))).await.refused(&[&in_variable]);
    Ran::of(serve.args(["--catalog-url", &url(&in_flag)])).await.refused(&[&in_flag]);
}

#[tokio::test]
async fn a_bad_file_is_refused_with_its_line_and_none_of_its_secrets() {
    let home = tempfile::tempdir().unwrap();
    let serve = || {
        let mut command = binary(home.path());
        command.current_dir(home.path()).arg("serve");
        command
    };
    let refused = |ran: Ran, words: &[&str]| {
        let says_so = words.iter().all(|word| ran.stderr.contains(word));
        assert!(ran.code == Some(2) && says_so && !ran.stderr.contains("hunter2"), "expected {words:?}: {ran:?}");
    };
    let (large, deep, dotted) =
        ("#".repeat(1 << 21), format!("a = {}", "[".repeat(100_000)), "a.".repeat(100_000) + "a = 1");
    let cases: [(&[u8], &[&str]); 14] = [
        (
            b"\nbase_domian = 'a.test'\nspare = 1",
            &["tenantry.toml:2:", "mean base_domain?", "tenantry.toml:3:", "mean spares?"],
        ),
        (b"[server]\nspares = 1", &[":1: server: there is no such key"]),
        (b"spares = 1\nmaster_key = hunter2", &[":2: is not TOML"]),
        (b"max_rows = 1\nmax-rows = 2", &[":2:", "line 1"]),
        ("\nspares\u{a0}= 1".as_bytes(), &[":2: is not TOML", "U+00A0"]),
        (b"lease = 5", &[":1: lease", "unit"]),
        (b"spares = -1", &[":1: spares", "1000"]),
        (b"log_format = 'xml'", &[":1: log_format", "json"]),
        (
            b"base_domain = ['a.test', 'b.test']\npersonal_tenants = 'maybe'",
            &[":1: base_domain", ":2:", "true or false"],
        ),
        (b"backup_url = 'ftp://me:hunter2@store'\notlp_endpoint = 'me:hunter2@collector'", &[":1: backup_url", ":2:"]),
        (b"\n\njwt_issuer = 'caf\xe9'", &[":3:", "UTF-8"]),
        (large.as_bytes(), &["1 MB"]),
        (deep.as_bytes(), &["is not TOML"]),
        (dotted.as_bytes(), &["is not TOML"]),
    ];
    for (text, words) in cases {
        fs::write(home.path().join("tenantry.toml"), text).unwrap();
        refused(Ran::of(&mut serve()).await, words);
    }
    Ran::of(serve().arg("--help")).await.ok();
    refused(Ran::of(serve().args(["--config", "absent.toml"])).await, &["absent.toml", "cannot be read"]);
    let mut with_secret = serve();
    refused(
        Ran::of(with_secret.env("TENANTRY_MASTER_KEY_FILE", "hunter2")).await,
        &["MASTER_KEY_FILE", "cannot be read"],
    );
    refused(Ran::of(with_secret.env("TENANTRY_MASTER_KEY", "hunter2")).await, &["only one"]);
}
