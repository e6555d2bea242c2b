//! Files in backups, restores, recoveries and clones.

use super::*;

on_both_stores!(a_backup_restores_files_that_were_deleted_or_whose_store_is_lost);
async fn a_backup_restores_files_that_were_deleted_or_whose_store_is_lost(stores: Stores) {
    let world = stores.start(Setup::default()).await;
    world.failpoints("*/*=twice");
    let acme = Project::of(&world, "acme").await;
    upload_many(&acme, 3).await;
    upload(&acme, "secret", "a plain secret").await;
    upload(&acme, "empty", "").await;
    let first = world.json("backup create acme").await;
    assert_eq!((&first["fileBytes"], &first["missingFiles"]), (&json!(17), &json!(0)));
    assert!(stores.backed_up().iter().all(|path| fs::read(path).unwrap().starts_with(b"age-encryption.org")));

    remove(&acme, "0").await;
    upload(&acme, "1", "changed").await;
    upload(&acme, "later", "later").await;
    assert_eq!(stores.contents("main").len(), 5);
    world.json(&format!("backup restore acme --backup {} --yes", text(&first["id"]))).await;
    assert_has_many(&world, "acme", 3).await;
    assert_eq!((download(&acme, "later").await, download(&acme, "empty").await), (None, Some(String::new())));
    assert_eq!(stores.backed_up().len(), 7, "the backup before the restore has written only the two new contents");

    fs::remove_dir_all(stores.path("main")).unwrap();
    world.json("backup restore acme --as undone").await;
    let undone = Project::of(&world, "undone").await;
    assert_eq!(
        [download(&undone, "1").await.unwrap(), download(&undone, "later").await.unwrap()],
        ["changed", "later"]
    );

    // The store has lost all of acme's, and its last backup has all but the two that the restore brought back.
    assert_eq!(world.json("backup create acme").await["missingFiles"], 2);
    world.json(&format!("backup restore acme --backup {} --yes", text(&first["id"]))).await;
    world.json("tenant purge acme --yes").await;
    assert_eq!(stores.contents("main").len(), 5, "only the other tenant's are left");
    world.json("backup restore acme --yes").await;
    assert_has_many(&world, "acme", 3).await;

    world.back_up_catalog().await;
    drop(world);
    fs::remove_dir_all(stores.path("main")).unwrap();
    let new = empty(stores.add_to(Setup::default())).await;
    new.json("recover --yes").await;
    assert_has_many(&new, "acme", 3).await;
    assert_eq!(new.json("backup verify acme").await["fileBytes"], 17);
}

on_both_stores!(backups_share_contents_until_the_last_that_lists_one_expires);
async fn backups_share_contents_until_the_last_that_lists_one_expires(stores: Stores) {
    let world = stores.start(Setup::default()).await;
    world.json("backup schedule --keep-hours 0 --keep-daily 0 --keep-weekly 0 --keep-monthly 0").await;
    let acme = Project::of(&world, "acme").await;
    upload_many(&acme, 3).await;
    world.back_up("acme").await;
    let first = stores.backed_up();
    remove(&acme, "2").await;
    world.back_up("acme").await;
    let second = stores.backed_up();
    assert!(second.len() == 2 && second.iter().all(|path| first.contains(path)), "{first:?} {second:?}");
    assert_eq!(files_in(&stores.path("backups").join("tenants")).len(), 3, "one manifest, archive and list");

    // Both open with the catalog's keys, and have one size.
    fs::copy(&second[0], &second[1]).unwrap();
    world.run("backup verify acme").await.refused(&["is damaged"]);
    world.run("backup restore acme --as broken").await.refused(&["is damaged"]);
    eventually("the half-made tenant's contents go", async || stores.contents("main").len() == 2).await;
    world.back_up("acme").await;
    world.json("backup verify acme").await;
    fs::remove_file(&stores.backed_up()[0]).unwrap();
    world.run("backup verify acme").await.refused(&["is missing"]);
}

#[tokio::test]
async fn a_recovery_that_fails_leaves_the_tenants_files_alone() {
    let stores = Stores::in_folder();
    let old = stores.start(Setup::default()).await;
    upload_many(&Project::of(&old, "acme").await, 2).await;
    old.back_up("acme").await;
    drop(old);
    let new = empty(stores.add_to(Setup::default())).await;
    new.failpoints("restore-tenant/copy=fail");
    new.run("recover --yes").await.refused(&["acme"]);
    new.settle().await;
    let never = "SELECT sweep_at = 'infinity' FROM file_stores";
    assert_eq!(first_value(&connect(&new.postgres.url(Admin::Plain, "catalog")).await.unwrap(), never).await, "t");
    assert_eq!((stores.contents("main").len(), places_of_files(&new, "acme").await.len()), (2, 1));
    new.failpoints("");
    new.json("recover --yes").await;
    assert_has_many(&new, "acme", 2).await;
}

#[tokio::test]
async fn a_row_without_content_is_a_warning_in_every_copy() {
    let stores = Stores::in_folder();
    let world = stores.start(Setup::default()).await;
    upload_many(&Project::of(&world, "acme").await, 1).await;
    world.sql("acme --owner", ROW_WITHOUT_CONTENT).await;
    world
        .sql("acme --owner", "INSERT INTO storage.objects (bucket_id, name, version) VALUES ('docs', 'odd', '../x')")
        .await;
    let made = world.run("backup create acme").await.ok();
    assert!(made.json()["missingFiles"] == 2 && made.stderr.contains("lacks 2 files"), "{made:?}");
    assert!(text(&world.jobs("kind=backup").await[0]["warnings"][0]).contains("docs/made-by-sql"));
    assert!(world.run("doctor").await.stdout.contains("newest backup lacks files: acme"));
    world.json("backup verify acme").await;
    for command in ["backup restore acme --as restored", "tenant clone acme cloned", "tenant export acme"] {
        let ran = world.run(command).await.ok();
        assert!(ran.stderr.contains("docs/made-by-sql") && ran.stderr.contains("docs/odd"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_file_that_is_deleted_during_a_backup_or_a_clone_is_still_in_it() {
    let stores = Stores::in_folder();
    let world = stores.start(Setup::default()).await;
    let acme = Project::of(&world, "acme").await;
    for command in ["backup create acme", "tenant clone acme cloned"] {
        upload_many(&acme, MANY).await;
        let own = stores.contents("main");
        let trap = Trap::set(&own[0]).await;
        let delete_all = async {
            let pipe = trap.caught().await;
            for number in 0..MANY {
                remove(&acme, &number.to_string()).await;
            }
            trap.feed(pipe);
        };
        let (ran, ()) = tokio::join!(world.run(command), delete_all);
        assert!(!ran.ok().stderr.contains("warning"));
        eventually("the contents go after all", async || own.iter().all(|path| !path.exists())).await;
    }
    assert_has_many(&world, "cloned", MANY).await;
    world.json("backup restore acme --yes").await;
    assert_has_many(&world, "acme", MANY).await;
}

#[tokio::test]
async fn a_file_that_is_deleted_during_a_restore_comes_back_with_its_row() {
    let stores = Stores::in_folder();
    let world = stores.start(Setup::default()).await;
    let acme = Project::of(&world, "acme").await;
    upload_many(&acme, 2).await;
    world.back_up("acme").await;
    upload(&acme, "later", "later").await;
    world.failpoints("restore-tenant/switch=hold");
    let delete = async {
        world.job_at("restore-tenant", "switch").await;
        remove(&acme, "0").await;
        remove(&acme, "later").await;
        world.failpoints("");
    };
    tokio::join!(world.json("backup restore acme --yes"), delete);
    eventually("only the later file goes", async || stores.contents("main").len() == 2).await;
    assert_has_many(&world, "acme", 2).await;
}

#[tokio::test]
async fn a_backup_or_a_clone_that_is_killed_half_way_ends_whole_and_leaves_nothing_else() {
    let stores = Stores::in_folder();
    let mut world = stores.start(Setup::default()).await;
    upload_many(&Project::of(&world, "acme").await, MANY).await;
    let last = stores.contents("main").pop().unwrap();
    for command in ["backup create acme", "tenant clone acme cloned"] {
        let trap = Trap::set(&last).await;
        let kill = async {
            let pipe = trap.caught().await;
            world.server.signal(Signal::SIGKILL);
            pipe
        };
        let _ended = tokio::join!(world.run(command), kill);
        world.server.start().await;
        world.settle().await;
    }
    assert_eq!((world.backups("acme").await.len(), stores.backed_up().len()), (1, MANY));
    assert_eq!(world.json("backup verify acme").await["missingFiles"], 0);
    assert_has_many(&world, "cloned", MANY).await;

    crate::jobs::crash_at(&mut world, "restore-tenant/copy", "backup restore acme --as restored").await;
    assert_has_many(&world, "restored", MANY).await;
    crate::jobs::crash_at(&mut world, "purge-tenant/forget", "tenant purge cloned --no-backup --yes").await;
    assert_eq!(stores.contents("main").len(), 2 * MANY);
}

#[tokio::test]
async fn lost_users_and_files_are_put_back_but_no_session_and_no_file_without_its_content() {
    use crate::missing_rows::{conflicts, counts};
    let stores = Stores::in_folder();
    let world = stores.start(Setup::default()).await;
    let acme = Project::of(&world, "acme").await;
    upload_many(&acme, 3).await;
    let people = "INSERT INTO auth.users (id, email) SELECT gen_random_uuid(), unnest('{lost@x.test,kept@x.test}'::text[]);
                  INSERT INTO auth.identities (id, user_id, provider_id, provider, identity_data) SELECT id, id, email, 'github', '{}' FROM auth.users;
                  INSERT INTO auth.sessions (id, user_id) SELECT id, id FROM auth.users;
                  INSERT INTO auth.refresh_tokens (token, session_id) SELECT id, id FROM auth.users";
    world.sql("acme --owner", &format!("{people}; {ROW_WITHOUT_CONTENT}")).await;
    world.back_up("acme").await;
    remove(&acme, "0").await;
    let loss = "DELETE FROM storage.objects WHERE name IN ('1', 'made-by-sql'); DELETE FROM auth.users WHERE email = 'lost@x.test';
                DELETE FROM auth.identities; DELETE FROM auth.sessions";
    world.sql("acme --owner", loss).await;

    let looked = world.run("backup restore acme --missing-rows --dry-run").await.ok();
    assert_eq!(stores.contents("main").len(), 2, "a dry run writes no content");
    let ran = world.run("backup restore acme --missing-rows --yes").await.refused(&["2 rows could not"]);
    assert_eq!(counts(&ran), json!({ "auth.identities": [2, 1], "auth.users": [1, 1], "storage.objects": [3, 2] }));
    let reasons = conflicts(&ran);
    assert!(reasons[0].contains("its user is still there") && reasons[1].contains("content"), "{reasons:?}");
    assert_eq!(conflicts(&looked), reasons);
    assert_has_many(&world, "acme", 3).await;
    let signed_in = "SELECT (SELECT count(*) FROM auth.sessions) + (SELECT count(*) FROM auth.refresh_tokens)";
    assert_eq!(world.sql("acme --owner", signed_in).await, "0");
    world.run("backup restore acme --missing-rows --yes --table auth.sessions").await.refused(&["never put back"]);
    world.json("backup restore acme --missing-rows --yes --table auth.identities").await;
    assert_eq!(world.sql("acme --owner", "SELECT count(*) FROM auth.identities").await, "2");
}
