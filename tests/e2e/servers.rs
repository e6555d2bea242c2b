//! Servers whose settings differ, by mistake or during a rolling restart, still run one fleet.

use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;

/// Starts another server, with the first one's variables but for these. The empty text takes one away.
async fn server_with(world: &World, changes: &[(&str, &str)]) -> Server {
    let is_kept = |name: &String| !name.ends_with("LISTEN") && changes.iter().all(|(changed, _)| changed != name);
    let kept = world.server.variables.iter().filter(|(name, _)| is_kept(name)).cloned();
    let given =
        changes.iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| ((*name).into(), (*value).into()));
    let mut server = Server::new(world.home.path().into(), "", &kept.chain(given).collect::<Vec<_>>());
    server.start().await;
    server
}

async fn stop(mut server: Server) {
    server.signal(Signal::SIGTERM);
    assert_eq!(server.exit().await, Some(0));
}

fn folder(path: &Path) -> String {
    format!("file://{}", path.display())
}

#[tokio::test]
async fn a_server_with_no_store_in_its_settings_purges_with_a_last_backup_until_the_store_is_forgotten() {
    let store = tempfile::tempdir().unwrap();
    let mut world = Setup::default().with_store(store.path()).start().await;
    let slugs = world.create_fleet(6, 6).await;
    let second = server_with(&world, &[("TENANTRY_BACKUP_URL", "")]).await;
    let first = std::mem::replace(&mut world.server, second);
    for slug in &slugs[..4] {
        world.json(&format!("tenant purge {slug} --yes")).await;
    }
    let forget = format!("store forget {} --yes", folder(store.path()));
    world.run(&forget).await.refused(&["in its settings"]);
    stop(first).await;
    world.json("tenant purge t004 --yes").await;
    for slug in &slugs[..5] {
        assert_eq!(world.backups(slug).await[0]["reason"], "before-purge");
    }
    assert!(world.run("doctor").await.ok().stdout.contains("no running server has it in its settings"));

    assert_eq!(world.json(&forget).await["backups"], 5);
    world.run("backup create t005").await.refused(&["no backup store"]);
    assert_eq!((world.json("store list").await, files_in(&store.path().join("tenants")).len()), (json!([]), 10));
}

#[tokio::test]
async fn a_former_store_is_restored_from_and_erased_from_or_named_if_it_is_gone() {
    let [old, new, away] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let (old, away) = (old.path().join("store"), away.path().join("store"));
    let mut world = Setup::default().with_store(&old).with_tenants().await;
    world.sql("acme", "INSERT INTO notes (body) VALUES ('old')").await;
    let (backup, _) = (world.back_up("acme").await, world.back_up("globex").await);
    let second = server_with(&world, &[("TENANTRY_BACKUP_URL", &folder(new.path()))]).await;
    eventually("both are backed up anew", async || files_in(&new.path().join("tenants")).len() == 4).await;
    let stores: Vec<_> = world.backups("acme").await.iter().map(|backup| text(&backup["store"])).collect();
    assert_eq!(stores, [folder(new.path()), folder(&old)]);
    assert!(world.run("doctor").await.stdout.contains("not its own TENANTRY_BACKUP_URL"));

    world.json(&format!("backup restore acme --backup {backup} --yes")).await;
    assert_eq!(world.sql("acme", "SELECT body FROM notes").await, "old");
    world.json("tenant erase acme --yes").await;
    assert_eq!([&old, new.path()].map(|store| files_in(&store.join("tenants")).len()), [2, 2]);

    stop(std::mem::replace(&mut world.server, second)).await;
    std::fs::rename(&old, &away).unwrap();
    world.run("tenant erase globex --yes").await.refused(&["1 backup in", &folder(&old)]);
    world.run("doctor").await.refused(&["globex", &folder(&old)]);
    assert!(!old.exists(), "a server must not make a store that its settings do not name");
    std::fs::rename(&away, &old).unwrap();
    world.script("tenant erase globex --yes\ndoctor").await;
    assert_eq!([&old, new.path()].map(|store| files_in(&store.join("tenants")).len()), [0, 0]);
}

#[tokio::test]
async fn a_store_that_an_operator_has_moved_keeps_its_backups() {
    let parent = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| parent.path().join(name));
    let mut world = Setup::default().with_store(&old).start().await;
    world.script("tenant create acme --isolation schema\nbackup create acme").await;
    world.settle().await;
    world.server.signal(Signal::SIGKILL);
    std::fs::rename(&old, &new).unwrap();
    world.server.variables.push(("TENANTRY_BACKUP_URL".into(), folder(&new)));
    world.server.start().await;
    world.json("backup verify acme").await;
    eventually("the old one is forgotten", async || world.json("store list").await.as_array().unwrap().len() == 1)
        .await;
    world.json("tenant erase acme --yes").await;
    assert_eq!((files_in(&new.join("tenants")).len(), old.exists()), (0, false));
}

#[tokio::test]
async fn a_server_that_cannot_reach_the_store_leaves_its_jobs_to_one_that_can() {
    let (s3, empty) = (S3::start().await, S3::start().await);
    let mut world = Setup::default().with_bucket(&s3.endpoint).start().await;
    let slugs = world.create_fleet(4, 4).await;
    world.back_up("t000").await;
    // One is refused, and the other finds an empty bucket of the same name.
    let _misled = server_with(&world, &[("AWS_ENDPOINT_URL", &empty.endpoint)]).await;
    let refused = server_with(&world, &[("AWS_SECRET_ACCESS_KEY", "wrong")]).await;
    let able = std::mem::replace(&mut world.server, refused);
    for slug in &slugs {
        world.script(&format!("backup create {slug}\nbackup verify {slug}\ntenant purge {slug} --yes")).await;
    }
    assert_eq!(files_in(&s3.folder.path().join("backups/fleet/tenants")).len(), 18);
    assert_eq!(files_in(&empty.folder.path().join("backups")).len(), 0);
    assert_eq!(world.jobs("status=failed").await, [] as [Value; 0]);
    let port = able.admin_url.rsplit(':').next().unwrap();
    assert_eq!(world.json("store list").await[0]["reachedBy"], json!([format!("127.0.0.1:{port}")]));
    assert!(world.run("doctor").await.ok().stdout.contains("leaves its jobs to others"));
}

#[tokio::test]
async fn the_fleet_follows_the_server_that_started_last_and_then_its_spares_rest() {
    let world = Setup::default().with("TENANTRY_SPARES", "1").start().await;
    let has_spares = async |count: i64| world.json("cluster list").await[0]["spares"] == count;
    eventually("the first spares", async || has_spares(2).await).await;
    let changes = [("TENANTRY_SPARES", "2"), ("TENANTRY_CONNECTION_LIMIT", "7"), ("TENANTRY_ISOLATION", "schema")];
    let second = server_with(&world, &changes).await;
    eventually("the new spares", async || has_spares(4).await).await;
    world.settle().await;
    let built = world.jobs("kind=build-spare").await.len();
    // Each server's upkeep has three turns.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    assert_eq!((built, world.jobs("kind=build-spare").await.len()), (6, 6));

    let tenant = world.json("tenant create acme").await;
    assert_eq!((&tenant["isolation"], &tenant["limits"]["connections"]), (&json!("schema"), &json!(7)));
    assert!(
        world.run("doctor").await.stdout.contains("TENANTRY_ISOLATION, TENANTRY_SPARES, TENANTRY_CONNECTION_LIMIT")
    );
    stop(second).await;
    eventually("the first server's spares", async || has_spares(2).await).await;
}

#[tokio::test]
async fn a_jobs_input_may_have_fields_from_a_newer_server() {
    let world = Setup::default().start().await;
    let newer = r#"CREATE FUNCTION newer() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                       NEW.input := jsonb_set(NEW.input || '{"later": [1]}', '{branding,later}', '2'); RETURN NEW; END $$;
                   CREATE TRIGGER newer BEFORE INSERT ON jobs FOR EACH ROW
                       WHEN (NEW.kind IN ('create-tenant', 'move-tenant', 'rekey-tenant')) EXECUTE FUNCTION newer()"#;
    world.postgres.execute("catalog", newer).await;
    world.failpoints("create-tenant/migrate=fail");
    world.run("tenant create acme").await.refused(&["failpoint"]);
    world.failpoints("");
    let failed = text(&world.jobs("status=failed").await[0]["id"]);
    world.script(&format!("job retry {failed}\ntenant rotate-password acme --end-sessions")).await;
    assert_eq!(world.json("tenant move acme --to main --isolation schema --yes").await["isolation"], "schema");
}

#[tokio::test]
async fn a_server_of_the_first_release_claims_no_job() {
    let mut world = Setup::default().with_tenants().await;
    world.server.signal(Signal::SIGTERM);
    world.server.exit().await;
    let first_release = world.postgres.superuser("catalog").await;
    let queue = "INSERT INTO jobs (id, kind, label, subject, input, background, cancellable)
                 SELECT gen_random_uuid(), 'resume-tenant', slug, id, 'null', false, false FROM tenants";
    first_release.batch_execute(queue).await.unwrap();
    let claim = "UPDATE jobs SET status = 'running', epoch = epoch + 1 WHERE status = 'queued'";
    assert_eq!(first_release.execute(claim, &[]).await.unwrap(), 0);
    world.server.start().await;
    world.settle().await;
    assert_eq!(world.jobs("kind=resume-tenant&status=succeeded").await.len(), 2);
}

#[tokio::test]
async fn a_running_server_outlasts_new_columns_in_the_catalog() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).start().await;
    world.script("tenant create acme --isolation schema\nbackup create acme\nbackup list acme").await;
    world.settle().await;
    let upgrade = "ALTER TABLE backups ADD later int; ALTER TABLE jobs ADD later int; UPDATE _sqlx_migrations SET installed_on = now()";
    world.postgres.execute("catalog", upgrade).await;
    stop(world.second_server().await).await;
    world.back_up("acme").await;
    assert_eq!(world.backups("acme").await.len(), 2);
}
