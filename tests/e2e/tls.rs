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
        world.run(&format!("cluster add c{count} postgres://plain:plain-password@{host}:{port}/postgres?{query} --max-connections 2")).await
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
