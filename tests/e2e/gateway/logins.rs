use std::fs;

use super::*;

async fn refused(url: &str) -> String {
    Raw::with(url, &[]).await.err().expect(url)
}

#[tokio::test]
async fn a_tenants_own_url_outlives_a_rename_and_a_restore_and_opens_nothing_else() {
    let store = tempfile::tempdir().unwrap();
    let stage = Stage::start(Setup::default().with_store(store.path()), "").await;
    let (url, owner_url) = (stage.url("globex --gateway").await, stage.url("globex --gateway --owner").await);
    let (mut app, mut owner) = (Raw::connect(&url).await, Raw::connect(&owner_url).await);
    assert_eq!(app.sql("ALTER TABLE notes ADD extra int").await, "E:42501");
    assert_eq!(owner.sql("CREATE TABLE extra (); DROP TABLE extra; SHOW statement_timeout").await, "0");
    app.sql("SET search_path = public").await;

    let backup = stage.back_up("globex").await;
    app.sql("UPDATE notes SET body = 'spoilt'").await;
    stage.script(&format!("backup restore globex --backup {backup} --yes\ntenant rename globex initech")).await;
    assert_eq!(stage.url("initech --gateway").await, url);
    for client in [&mut app, &mut owner, &mut Raw::connect(&url).await] {
        assert_eq!(client.sql(&format!("{FIRST_NOTE}; SHOW tenantry.tenant")).await, "globex initech");
    }

    assert_eq!(app.sql("SET tenantry.tenant = 'acme'").await, "E:3D000");
    assert_eq!(app.sql(&format!("SET tenantry.token = '{}'", stage.token("acme").await)).await, "E:42501");
    let login = url.rsplit_once('/').unwrap().0;
    for database in ["acme", "_fleet"] {
        assert!(refused(&format!("{login}/{database}")).await.contains("opens no tenant"));
    }
    for user in ["://owner_", "://nobody_"] {
        assert!(refused(&url.replace("://app_", user)).await.contains("password authentication failed"));
    }
    let password = login.rsplit_once('@').unwrap().0.rsplit_once(':').unwrap().1;
    assert!(!stage.server.log().contains(password));
}

#[tokio::test]
async fn a_service_token_opens_its_scope_and_a_users_token_nothing() {
    let stage = Stage::start(Setup::default().with("TENANTRY_SQL_MAX_CLIENTS", "3"), "").await;
    let create = async |flags| text(&stage.json(&format!("service-token create {flags}")).await["token"]);
    let (named, labelled) = (create("named --tenant acme").await, create("labelled --label eu").await);
    let id = text(&stage.json("tenant show acme").await["id"]);
    for database in ["acme", "ACME", &id] {
        assert_eq!(Raw::connect(&stage.url_with(&named, database)).await.sql(FIRST_NOTE).await, "acme");
    }
    for database in ["globex", "nobody"] {
        assert!(refused(&stage.url_with(&named, database)).await.contains("opens no tenant"));
    }
    let jwt = stage.token("acme").await;
    assert!(refused(&stage.url_with(&jwt, "acme")).await.contains("password authentication failed"));

    let mut client = Raw::connect(&stage.url_with(&labelled, "_fleet")).await;
    let choose = format!("SET LOCAL tenantry.token = '{jwt}'; {FIRST_NOTE}");
    assert_eq!(client.sql(&choose).await, "E:42501");
    stage.json("tenant set acme --label eu").await;
    assert_eq!(client.sql(&choose).await, "acme");

    for _ in 0..10 {
        refused(&stage.url_with("wrong", "acme")).await;
    }
    assert!(refused(&stage.url_with("wrong", "acme")).await.contains("too many failed logins"));
    let _known =
        [Raw::connect(&stage.url_with(&named, "acme")).await, Raw::connect(&stage.url("acme --gateway").await).await];
    assert!(refused(&stage.url_with(&named, "acme")).await.contains("too many clients"));
    assert!(![&jwt, &named, &labelled].iter().any(|secret| stage.server.log().contains(*secret)));
}

#[tokio::test]
async fn libpq_verifies_binds_and_starts_tls_at_once_and_sees_a_new_certificate() {
    let folder = tempfile::tempdir().unwrap();
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| folder.path().join(name).display().to_string());
    let renew = || {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        fs::write(&cert, made.cert.pem()).and(fs::write(&key, made.signing_key.serialize_pem())).unwrap();
    };
    renew();
    let setup = Setup::on(18, Admin::Plain).with("TENANTRY_TLS_CERT", &cert).with("TENANTRY_TLS_KEY", &key);
    let stage = Stage::start(setup, "").await;
    let url = stage.url("acme --gateway").await;
    assert!(url.ends_with("?sslmode=require"), "{url}");
    let verified = format!("sslmode=verify-full&sslrootcert={cert}");
    let psql = async |url: &str| {
        let mut psql = tokio::process::Command::new(postgres_program("psql"));
        Ran::of(psql.args(["-XAtc", FIRST_NOTE, url])).await
    };
    for url in [
        format!("{url}&{verified}&channel_binding=require"),
        format!("{url}&sslnegotiation=direct&max_protocol_version=latest&target_session_attrs=read-write"),
        format!("{url}&channel_binding=disable"),
        format!("{}?{verified}", stage.url_with(&stage.token, "acme")),
    ] {
        assert_eq!(psql(&url).await.ok().stdout, "acme\n");
    }
    let mut open = Raw::connect(&url).await;
    renew();
    let bound = format!("{url}&{verified}&channel_binding=require");
    eventually("the new certificate", async || psql(&bound).await.code == Some(0)).await;
    assert_eq!(open.sql("SELECT length(repeat('x', 1000000)), 1").await, "1000000,1");
    assert_eq!(open.sql("SELECT repeat('x', 1000000)").await.len(), 1_000_000);
}
