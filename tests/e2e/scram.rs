//! How passwords are stored on a cluster, and logging in with them.

use std::{fs, io};

use reqwest::Method;
use serde_json::json;
use tenantry_tenant_schema::{Login, Secret};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    process::Command,
};

use crate::harness::*;

/// The rounds that tenantry's roles have, each number once.
pub const ROUNDS: &str = r"SELECT string_agg(DISTINCT substring(rolpassword FROM '^SCRAM-SHA-256\$(\d+):'), ' ')
                           FROM pg_authid WHERE rolname ~ '^tn_'";

#[tokio::test]
async fn roles_have_the_usual_rounds_and_a_router_is_given_the_salted_password() {
    let world = Setup::default().with_tenants().await;
    let router_token = text(&world.json("router-token create shop").await["token"]);
    let look_up = async || {
        let request = world.http.request(Method::POST, format!("{}/v1/router/lookups", world.server.admin_url));
        let record = Reply::to(request.bearer_auth(&router_token).json(&json!({ "slug": "acme" }))).await.data();
        serde_json::from_value::<Login>(record["login"].clone()).unwrap()
    };
    let first = look_up().await;
    world.json("tenant rotate-password acme").await;
    assert_eq!(world.postgres.value(ROUNDS).await, "4096");
    let mut psql = Command::new(world.postgres.binaries.program("psql"));
    Ran::of(psql.args(["-Xc", "SELECT", &world.url("acme").await])).await.ok();

    let login = look_up().await;
    assert!(login.salted.is_some() && login.connect(&[], ()).await.is_ok());
    // The password is right, so only a login that uses the salted one can fail.
    let stale = Login { salted: first.salted, ..login.clone() };
    assert!(stale.connect(&[], ()).await.err().unwrap().to_string().contains("password authentication failed"));
    let own_salt = format!("ALTER ROLE {} PASSWORD '{}'", login.user, login.password.expose());
    world.postgres.execute("postgres", &own_salt).await;
    assert!(login.connect(&[], ()).await.is_ok());
}

#[tokio::test]
async fn every_way_to_ask_for_a_password_is_answered() {
    let mut postgres = Postgres::start(15, &[]).await;
    // SASLprep turns the ligature into two letters, and refuses the bell.
    let (unusual, forbidden) = ("gr\u{f6}\u{df}e \u{fb01}", "bell\u{7}\u{fb01}");
    let roles = format!(
        "CREATE ROLE unusual LOGIN PASSWORD '{unusual}'; CREATE ROLE forbidden LOGIN PASSWORD '{forbidden}';
         CREATE ROLE clear LOGIN PASSWORD 'word'; CREATE ROLE trusted LOGIN;
         SET password_encryption = md5; CREATE ROLE old LOGIN PASSWORD 'word'"
    );
    postgres.execute("postgres", &roles).await;
    let rules = [("clear", "password"), ("trusted", "trust"), ("old", "md5"), ("all", "scram-sha-256")];
    let rules = rules.map(|(role, method)| format!("host all {role} 127.0.0.1/32 {method}\n"));
    fs::write(postgres.data_folder().join("pg_hba.conf"), rules.concat()).unwrap();
    postgres.restart(&[]);
    let log_in = async |role: &str, password: &str, query: &str| {
        let url = format!("postgres://{role}@127.0.0.1:{}/postgres?{query}", postgres.port);
        let login = Login { password: Secret::from(password.to_owned()), ..Login::parse(&url).unwrap() };
        match login.connect(&[], ()).await {
            Ok(session) => first_value(&session, "SELECT current_user").await,
            Err(error) => error.to_string(),
        }
    };
    for (role, password) in [("unusual", unusual), ("forbidden", forbidden), ("clear", "word"), ("old", "word")] {
        assert_eq!(log_in(role, password, "").await, role);
        assert!(log_in(role, "wrong", "").await.contains("password authentication failed"));
        assert!(log_in(role, password, "channel_binding=require").await.contains("did not use channel binding"));
    }
    assert_eq!(log_in("trusted", "", "").await, "trusted");
    assert!(log_in("trusted", "", "channel_binding=require").await.contains("did not use channel binding"));
}

/// Passes a connection on, but fails each statement that holds a verifier, in Neon's words.
async fn as_neon(mut client: TcpStream, port: u16) -> io::Result<()> {
    const REFUSAL: &str = r#"DO $$ BEGIN RAISE internal_error USING MESSAGE =
        'Received HTTP code 400 from control plane: {"error":"Neon only supports being given plaintext passwords"}'; END $$"#;
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) = (client.split(), server.split());
    let requests = async {
        // The startup message has no tag.
        let mut tag = Vec::new();
        loop {
            let mut body = vec![0; from_client.read_u32().await? as usize - 4];
            from_client.read_exact(&mut body).await?;
            if tag == b"Q" && String::from_utf8_lossy(&body).contains("SCRAM-SHA-256$") {
                body = [REFUSAL.as_bytes(), b"\0"].concat();
            }
            to_server.write_all(&[&tag[..], &(body.len() as u32 + 4).to_be_bytes(), &body].concat()).await?;
            tag = vec![from_client.read_u8().await?];
        }
    };
    tokio::select! {
        ended = requests => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_client) => ended.map(drop),
    }
}

#[tokio::test]
async fn a_server_that_refuses_verifiers_is_given_the_passwords_and_no_other_is() {
    let world = Setup::default().postgres("log_statement=all").with_tenants().await;
    let log = fs::read_to_string(world.postgres.data_folder().with_file_name("postgres.log")).unwrap();
    let password = Login::parse(&world.url("acme").await).unwrap().password;
    assert!(log.contains(&password.scram_verifier()) && !log.contains(password.expose()));

    let (neon, listener) = (Postgres::start(18, &[]).await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (address, port) = (listener.local_addr().unwrap(), neon.port);
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(as_neon(client, port));
        }
    });
    world.json(&format!("cluster add neon postgres://plain:plain-password@{address}/postgres?sslmode=disable")).await;
    for isolation in ["database", "schema"] {
        let slug = format!("in-{isolation}");
        world.json(&format!("tenant create {slug} --cluster neon --isolation {isolation}")).await;
        world.json(&format!("tenant rotate-password {slug}")).await;
        assert_eq!(world.read(&slug, &world.token(&slug).await).await, 200);
        assert_eq!(world.sql(&format!("{slug} --owner"), "SELECT count(*) FROM notes").await, "0");
    }
}
