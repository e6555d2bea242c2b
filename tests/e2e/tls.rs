use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::harness::*;

fn authority(common_name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

/// Restarts the server with this certificate, taking only the connections that `kind` names in pg_hba.conf.
fn serve(postgres: &mut Postgres, certificate: &str, key: &str, kind: &str) {
    let folder = postgres.data_folder();
    let rules = format!("{kind} all all 127.0.0.1/32 scram-sha-256\n");
    for (name, text) in [("server.crt", certificate), ("server.key", key), ("pg_hba.conf", &rules)] {
        fs::write(folder.join(name), text).unwrap();
        fs::set_permissions(folder.join(name), fs::Permissions::from_mode(0o600)).unwrap();
        chown(folder.join(name), Some(folder.metadata().unwrap().uid()), None).unwrap();
    }
    postgres.restart(&["ssl=on"]);
}

#[tokio::test]
async fn every_sslmode_means_what_it_means_to_libpq() {
    let (world, mut postgres) = (Setup::default().start().await, Postgres::start(15, &[]).await);
    let (root, stranger, own_root, key) =
        (authority("root"), authority("stranger"), authority("localhost"), KeyPair::generate().unwrap());
    let certificate = CertificateParams::new(["localhost".to_owned()]).unwrap().signed_by(&key, &root).unwrap();
    let [root_file, stranger_file, own_file] =
        [("root", &root), ("stranger", &stranger), ("own", &own_root)].map(|(name, issuer)| {
            let path = world.home.path().join(name);
            fs::write(&path, issuer.pem()).unwrap();
            format!("sslrootcert={}", path.display())
        });
    let (port, mut count) = (postgres.port, 0);
    let mut add = async |host: &str, query: &str| {
        count += 1;
        world
            .add_twin(&format!(
                "c{count} postgres://plain:plain-password@{host}:{port}/postgres?{query} --max-connections 2"
            ))
            .await
    };

    serve(&mut postgres, &certificate.pem(), &key.serialize_pem(), "hostssl");
    let full = add("localhost", &format!("sslmode=verify-full&{root_file}&channel_binding=require")).await.ok().json();
    for query in ["sslmode=allow", "sslmode=prefer", "sslmode=require", &format!("sslmode=verify-ca&{root_file}")] {
        add("127.0.0.1", query).await.ok();
    }
    add("127.0.0.1", "sslmode=disable").await.refused(&["pg_hba.conf"]);
    add("127.0.0.1", &format!("sslmode=verify-full&{root_file}")).await.refused(&["TLS", "not valid for name"]);
    for query in [
        "sslmode=verify-full".to_owned(),
        format!("sslmode=verify-ca&{stranger_file}"),
        format!("sslmode=require&{stranger_file}"),
    ] {
        add("localhost", &query).await.refused(&["TLS", "UnknownIssuer"]);
    }

    // The router, jobs, pg_dump and handed-out URLs all keep the mode.
    world.json(&format!("tenant create acme --cluster {}", full["name"].as_str().unwrap())).await;
    assert_eq!(world.read("acme", &world.token("acme").await).await, 200);
    assert!(world.url("acme").await.contains("sslmode=verify-full"));
    assert_eq!(world.sql("acme", "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()").await, "t");
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra text");
    assert_eq!(world.migrate("--rehearse").await.ok().counts(), (1, 0));

    serve(&mut postgres, &own_root.pem(), &own_root.key().serialize_pem(), "hostssl");
    add("localhost", &format!("sslmode=verify-full&{own_file}")).await.ok();
    serve(&mut postgres, &certificate.pem(), &key.serialize_pem(), "hostnossl");
    add("localhost", "sslmode=prefer").await.ok();
    add("localhost", "sslmode=require").await.refused(&["pg_hba.conf"]);
}

#[tokio::test]
async fn the_catalogs_url_means_what_it_means_to_libpq() {
    let (mut postgres, home) = (Postgres::start(15, &[]).await, tempfile::tempdir().unwrap());
    postgres.execute("postgres", "CREATE DATABASE catalog OWNER plain").await;
    let (root, stranger, key) = (authority("root"), authority("stranger"), KeyPair::generate().unwrap());
    let mut parameters = CertificateParams::new(["localhost".to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, "plain");
    let (certificate, key) = (parameters.signed_by(&key, &root).unwrap().pem(), key.serialize_pem());
    let files = [("root", &root.pem()), ("stranger", &stranger.pem()), ("certificate", &certificate), ("key", &key)];
    let [root_file, stranger_file, certificate_file, key_file] = files.map(|(name, text)| {
        fs::write(home.path().join(name), text).unwrap();
        home.path().join(name).display().to_string()
    });
    let port = postgres.port;
    // The right root is also among those of the system, which must not count beside a given one.
    let server = |host: &str, query: &str| {
        let setup = Setup::default().with("SSL_CERT_FILE", &root_file).with("PGPASSWORD", "plain-password");
        setup.server(home.path(), &format!("postgres://plain@{host}:{port}/catalog?{query}"))
    };
    let refused = async |host: &str, query: &str, words: &[&str]| {
        let ran = Ran::of(&mut server(host, query).command()).await.refused(words);
        assert!(!ran.stderr.contains("plain-password"));
    };
    refused("localhost", "channel_binding=require", &["channel_binding=require", "did not use"]).await;
    refused("localhost", "channel_binding=always", &["TENANTRY_CATALOG_URL", "channel_binding must be"]).await;

    serve(&mut postgres, &certificate, &key, "hostssl");
    for mode in ["require", "verify-ca", "verify-full"] {
        refused("localhost", &format!("sslmode={mode}&sslrootcert={stranger_file}"), &["UnknownIssuer"]).await;
    }
    refused("127.0.0.1", "sslmode=verify-ca", &["sslrootcert=FILE"]).await;
    refused("127.0.0.1", &format!("sslmode=verify-full&sslrootcert={root_file}"), &["not valid for name"]).await;
    server("127.0.0.1", &format!("sslmode=verify-ca&sslrootcert={root_file}&channel_binding=require")).start().await;
    server("127.0.0.1", "sslmode=allow").start().await;

    fs::write(postgres.data_folder().join("pg_hba.conf"), "hostssl all all 127.0.0.1/32 cert\n").unwrap();
    fs::write(postgres.data_folder().join("root.crt"), root.pem()).unwrap();
    postgres.restart(&["ssl=on", "ssl_ca_file=root.crt"]);
    let query = format!("sslmode=verify-full&sslrootcert={root_file}&hostaddr=127.0.0.1");
    refused("localhost", &query, &["client certificate"]).await;
    server("localhost", &format!("{query}&sslcert={certificate_file}&sslkey={key_file}")).start().await;
}
