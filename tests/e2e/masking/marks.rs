//! What a masked clone has of its source in the catalog, and how it is shown.

use super::*;

pub(super) async fn with_masked_notes(setup: Setup) -> World {
    let world = setup.with_tables("COMMENT ON COLUMN notes.body IS '@mask text'").await.0;
    world.sql("acme", "INSERT INTO notes (body) VALUES ('private')").await;
    world
}

#[tokio::test]
async fn a_masked_clone_has_none_of_its_sources_people_or_names_and_stays_marked() {
    let store = tempfile::tempdir().unwrap();
    let world = with_masked_notes(Setup::default().with_store(store.path())).await;
    world.user("private@acme.test").await;
    let source = r#"member set acme private@acme.test --rank owner
                    tenant add-domain acme private.acme.test
                    tenant set acme --name Private --logo-url https://private.test/a.png --settings {"key":"private"} --rate-limit 70
                    site set acme private --name Private --code private --time-zone Europe/Riga"#;
    world.script(source).await;
    let member = world.member_token("acme", "private@acme.test").await;

    let copy = world.json("tenant clone acme copy --mask").await;
    assert_eq!((&copy["maskedCopy"], &copy["rateLimit"]), (&json!(true), &json!(70)));
    let sites = world.json("site list copy").await;
    assert_eq!(sites[0]["id"], world.json("site list acme").await[0]["id"]);
    assert_eq!((&sites[0]["slug"], &sites[0]["timeZone"]), (&json!("site-1"), &json!("Europe/Riga")));
    let job = &world.jobs("kind=restore-tenant").await[0];
    assert!(!format!("{copy} {sites} {job}").to_lowercase().contains(REAL), "{copy} {sites} {job}");
    assert_eq!(world.json("member list copy").await, json!([]));
    assert_eq!((world.read("acme", &member).await, world.read("copy", &member).await), (200, 403));

    world.back_up("copy").await;
    world.script("tenant clone copy again\nbackup restore copy --as restored\nbackup restore copy --yes").await;
    let listed = Ran::of(world.command().args(["tenant", "list"])).await.ok().stdout;
    let marked = listed.lines().filter(|line| line.contains("masked copy")).filter_map(|line| line.split(' ').next());
    assert_eq!(marked.collect::<Vec<_>>(), ["again", "copy", "restored"]);
    let copies = world.json("tenant copies acme").await.to_string();
    assert!(copies.contains("the tenant again, which was masked and copied from it"), "{copies}");

    assert_eq!(world.read("copy", &world.token("copy").await).await, 200);
    let is_counted = async || world.json("usage").await.as_array().unwrap().iter().any(|total| total["slug"] == "copy");
    eventually("its usage is reported", is_counted).await;
    assert_eq!(world.json("usage copy --days 1").await[0]["maskedCopy"], true);
    world.json("tenant erase copy --with-copies --yes").await;
    let csv = Ran::of(world.command().args(["usage", "--csv"])).await.ok().stdout;
    let end = |slug: &str| csv.lines().find(|line| line.starts_with(slug)).unwrap().rsplit(',').next().unwrap();
    assert_eq!(["slug,", "acme,", "copy,"].map(end), ["maskedCopy", "", "true"]);

    let restore =
        world.admin(reqwest::Method::POST, "/v1/tenants/acme/restore").json(&json!({ "as": "x", "mask": true }));
    assert_eq!(Reply::to(restore).await.refusal().1, "bad_destination");
}
