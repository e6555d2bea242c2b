//! Files in a restore to a moment.

use super::*;

#[tokio::test]
async fn a_deleted_content_outlives_its_row_for_the_window_and_then_comes_from_a_backup() {
    let stores = Stores::in_folder();
    let world = stores.start(Setup::on(15, Admin::Superuser)).await;
    world.json("cluster archive main --keep 7d").await;
    let acme = Project::of(&world, "acme").await;
    upload_many(&acme, 2).await;
    world.back_up("acme").await;
    upload(&acme, "2", "2").await;
    let moment = world.postgres.value("SELECT to_jsonb(clock_timestamp()) #>> '{}'").await;
    remove(&acme, "2").await;
    world.sql("acme --owner", "DELETE FROM storage.objects WHERE name = '1'").await;
    stores.contents("main").iter().for_each(|path| make_old(path));
    sweep(&world).await;
    world.json(&format!("backup restore acme --at {moment} --as whole")).await;
    assert_has_many(&world, "whole", 3).await;

    world.postgres.execute("catalog", "UPDATE released_files SET released_at = now() - interval '8 days'").await;
    sweep(&world).await;
    world.settle().await;
    assert_eq!(stores.contents("main").len(), 4, "one of its own, and three of the copy's");
    let back = world.run(&format!("backup restore acme --at {moment} --yes")).await.ok();
    assert!(back.stderr.contains("the content for 1 row in storage.objects: docs/2"), "{back:?}");
    assert_has_many(&world, "acme", 2).await;
}
