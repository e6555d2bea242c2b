//! Each form does what it says.

use serde_json::{Value, json};

use super::*;

async fn api(world: &World, path: &str) -> Value {
    Reply::to(world.admin(reqwest::Method::GET, &format!("/v1{path}"))).await.data()
}

#[tokio::test]
async fn a_tenants_tabs_change_it() {
    let (inbox, store) = (Inbox::start().await, tempfile::tempdir().unwrap());
    let world = setup(&inbox, &store).with_tenants().await;
    let console = Console::start(&world).await;
    console.open("/roles").await;
    console
        .act("Add a role", &[("name", "A/B clerk"), ("patterns", "notes.view, notes.edit")], "The role is set")
        .await;
    console.act("Add a type", &[("name", "producer"), ("features", "notes.*")], "The type is set").await;
    console.act("Add a permission", &[("code", "notes.approve"), ("name", "Approve")], "is listed").await;

    console.open("/tenants/acme/sites").await;
    console
        .act("Add a site", &[("site", "north"), ("name", "North"), ("timeZone", "Europe/Riga")], "The site is set")
        .await;
    console.act("Change", &[("timeZone", ""), ("code", "N")], "The site is changed").await;
    console.act("Add a site", &[("site", "north")], "The site is set").await;
    let site = &api(&world, "/tenants/acme/sites").await[0];
    assert_eq!(
        json!([site["name"], site["code"], site["timeZone"], site["active"]]),
        json!(["North", "N", null, true])
    );

    console.press("Members").await;
    console.act("Add a member", &[("user", "a+b@acme.test"), ("", "A/B clerk")], "The member is added").await;
    inbox.link("a+b@acme.test").await;
    console.press("a+b@acme.test").await;
    console.send_form("Save", &[("denials", "notes.edit"), ("", "manager"), ("", "north")]).await;
    console.sees("The member is changed").await;
    let member = &api(&world, "/tenants/acme/members").await[0];
    assert_eq!(json!([member["roles"], member["denials"]]), json!([["A/B clerk"], ["notes.edit"]]));
    assert_eq!(member["sites"], json!([{ "site": "north", "level": "manager", "default": true }]));
    world.json("member set acme a+b@acme.test --rank admin").await;
    console.press("Save").await;
    console.sees("this page no longer offers that").await;
    console.press("Members").await;
    console.act("Add a member", &[("user", "a+b@acme.test")], "The member is added").await;
    let member = &api(&world, "/tenants/acme/members").await[0];
    assert_eq!(json!([member["rank"], member["roles"]]), json!(["admin", ["A/B clerk"]]));
    console.press("a+b@acme.test").await;
    console.act("Remove", &[("confirm", "acme")], "There is no such member").await;

    console.press("Features").await;
    console.act("Change", &[], "Its features are set").await;
    assert_eq!(api(&world, "/tenants/acme").await["features"], json!(["*"]));
    console.press("Features").await;
    console.act("Change", &[("features", "orders.*")], "Its features are set").await;
    console.act("Change types", &[("", "producer")], "Its types are set").await;
    assert_eq!(api(&world, "/tenants/acme").await["features"], json!(["notes.*", "orders.*"]));
    console.act("Reset", &[], "It has the default features").await;
    assert_eq!(api(&world, "/tenants/acme").await["features"], json!(["notes.*"]));
    console.act("Make a token", &[("name", "sync"), ("patterns", "notes.view")], "Copy the token now").await;
    console.press("Done").await;
    console.act("Revoke", &[("confirm", "sync")], "It has no API tokens").await;

    console.press("Relationships and shares").await;
    console.act("Add a client", &[("buyer", "globex"), ("kind", "wholesale")], "The client is added").await;
    console.act("Share a feature", &[("with", "globex"), ("feature", "notes")], "It is shared").await;
    console.open("/tenants/globex/partners").await;
    console.act("Remove", &[("confirm", "acme")], "It has no clients or suppliers").await;
    console.act("Remove", &[("confirm", "globex")], "Nothing is shared").await;

    console.open("/tenants/acme/migrations").await;
    for (button, outcome) in [("Pin at this version", "pass it over"), ("Check now", "It has been checked")] {
        console.press(button).await;
        console.sees(outcome).await;
    }
    console.open("/tenants/acme/backups").await;
    console.act("Change", &[("cron", "0 3 1 1 *"), ("keepDaily", "9")], "then 9 daily").await;
    console.act("Change", &[("cron", "off")], "only on request").await;
    console.act("Follow the fleet", &[], "then 7 daily").await;
    for (button, outcome) in [("Back up now", "is backed up"), ("Verify", "and matches")] {
        console.press(button).await;
        console.sees(outcome).await;
    }
    assert_eq!(world.json("audit --tenant acme --action create_backup").await[0]["target"], "tenant:acme");
    console.act("Find lost rows", &[], "No row is missing").await;
    console.open("/tenants/acme/backups").await;
    console.act("Rows lost since a moment", &[("at", "0s ago")], "which has no archive").await;
    console.open("/tenants/acme/backups").await;
    console.act("Copy a moment", &[("at", "0s ago"), ("as", "copy")], "which has no archive").await;
    console.open("/tenants/acme/backups").await;
    console.act("Restore a copy", &[("as", "copy")], "copy.localhost").await;

    console.open("/tenants/acme/settings").await;
    console.act("Add a domain", &[("domain", "app.acme.test")], "The domain is added").await;
    console
        .send_form(
            "Save the profile",
            &[("labels", "a b"), ("branding.color", "#1a56b8"), ("settings", "{\"plan\": 1}")],
        )
        .await;
    console.sees("The profile is saved").await;
    console.send_form("Save the limits", &[("connectionLimit", "12")]).await;
    console.sees("The limits are saved").await;
    console.send_form("Save the profile", &[("labels", "b c")]).await;
    console.sees("The profile is saved").await;
    let acme = api(&world, "/tenants/acme").await;
    assert_eq!(
        json!([
            acme["labels"],
            acme["branding"]["color"],
            acme["settings"],
            acme["limits"]["connections"],
            acme["rateLimit"]
        ]),
        json!([["b", "c"], "#1a56b8", { "plan": 1 }, 12, null])
    );
    assert_eq!(json!([acme["domains"], acme["pinned"]]), json!([["app.acme.test"], true]));

    console.open("/tenants/copy/settings").await;
    console.act("Rename", &[("slug", "spare"), ("confirm", "copy")], "spare.localhost").await;
    console.press("Domains and settings").await;
    console.act("Suspend", &[("confirm", "spare")], "It is suspended").await;
    console.press("Resume").await;
    console.sees("It is active again").await;
    console.act("Delete", &[("confirm", "spare")], "It is deleted").await;
    console.open("/tenants/spare/settings").await;
    console.act("Purge", &[("confirm", "spare")], "It is purged").await;
    world.run("tenant show spare").await.refused(&["no tenant"]);
}

#[tokio::test]
async fn an_archive_is_started_shown_and_stopped() {
    let archived = crate::archives::Archived::before(Setup::default()).await;
    let console = Console::start(&archived).await;
    console.open("/clusters/main").await;
    console.act("Start archiving", &[("keepSeconds", "soon")], "from 5s to 366d").await;
    console.send_form("Start archiving", &[("keepSeconds", "2d")]).await;
    console.sees("The archive is on").await;
    console.act("Change the archive", &[("baseIntervalSeconds", "6h")], "Streamed by").await;
    eventually("the change", async || archived.archive().await["baseIntervalSeconds"] == 6 * 3600).await;
    assert_eq!(archived.archive().await["keepSeconds"], 2 * 86400);

    console.open("/tenants/acme/backups").await;
    console.act("Verify a moment", &[("at", "0s ago")], "It restores to that moment").await;
    console.audit("console-archive-tenant").await;
    archived.postgres.execute("catalog", "UPDATE archives SET trial_error = '<b>damaged'").await;
    for (name, path) in [("fleet", "/"), ("backups", "/backups"), ("cluster", "/clusters/main")] {
        console.open(path).await;
        console.sees("trial restore failed: <b>damaged").await;
        console.audit(&format!("console-archive-{name}")).await;
    }
    console.act("Stop archiving", &[("confirm", "main")], "The archive is off").await;
    assert_eq!(archived.archive().await["archiving"], false);
}

#[tokio::test]
async fn an_import_and_a_query_are_taken_at_their_limits_and_not_past_them() {
    let world = Setup::default().start().await;
    world.create("acme", "schema").await;
    let (console, file) = (Console::start(&world).await, world.home.path().join("tenants.csv"));
    for (count, outcome) in [(500, "It would create 500 tenants"), (501, "500 new tenants in a file")] {
        std::fs::write(&file, (0..count).fold("slug\nacme\n".to_owned(), |rows, n| format!("{rows}t{n}\n"))).unwrap();
        console.open("/import").await;
        console.send_form("Import", &[("file", file.to_str().unwrap()), ("", "dryRun")]).await;
        console.sees(outcome).await;
    }
    for (count, outcome) in [(1000, "rows from 1 tenant"), (1001, "Cut off after 1")] {
        console.open("/query").await;
        console.send_form("Run", &[("sql", &format!("SELECT 'row ' || generate_series(1, {count})"))]).await;
        let page = console.sees(outcome).await;
        assert!(page.contains("row 1000") && !page.contains("row 1001"), "{count}");
    }
}

#[tokio::test]
async fn tenants_are_imported_searched_and_moved_and_clusters_and_webhooks_are_managed() {
    let (world, other) = tokio::join!(Setup::default().start(), Postgres::start(15, &[]));
    let console = Console::start(&world).await;
    let (file, mut rows) = (world.home.path().join("tenants.csv"), "\u{feff}Slug;Name;Isolation;Colour\r\n".to_owned());
    rows += "acme;Ācme;schema;red\r\nglobex;=1+1;schema;\r\n";
    std::fs::write(&file, format!("{rows}no good;;;\r\n")).unwrap();
    console.open("/import").await;
    console.send_form("Import", &[("file", file.to_str().unwrap())]).await;
    console.sees("tenants.csv:4").await;
    assert_eq!(api(&world, "/tenants").await, json!([]));
    std::fs::write(&file, rows).unwrap();
    console.send_form("Import", &[("file", file.to_str().unwrap())]).await;
    let list = console.sees("Created 2 tenants").await;
    assert!(list.contains("Ācme") && list.contains("=1+1") && list.contains("\"colour\" is left out"), "{list}");
    console.send_form("Filter", &[("search", "glob")]).await;
    eventually("the list narrows", async || !console.sees("globex").await.contains("acme")).await;

    for number in 0..51 {
        let tenant = json!({ "slug": format!("p{number:02}"), "pending": true });
        Reply::to(world.admin(reqwest::Method::POST, "/v1/tenants").json(&tenant)).await.data();
    }
    console.open("/tenants?status=pending").await;
    console.press("Next page").await;
    assert!(!console.sees("p50").await.contains("p49"));
    console.press("p50").await;
    console.act("Reject", &[("reason", "unpaid")], "unpaid").await;

    console.open("/clusters").await;
    let url = other.url(Admin::Plain, "postgres");
    console.act("Add a cluster", &[("name", "no good"), ("url", &url)], "not a valid").await;
    assert!(!text(&console.script("return document.documentElement.outerHTML").await).contains("plain-password"));
    console.send_form("Add a cluster", &[("name", "second"), ("url", &url), ("capacity", "10")]).await;
    console.sees("0 of 10 tenants").await;
    console.open("/tenants/acme/settings").await;
    console.act("Move", &[("", "second"), ("", "allowOffline"), ("confirm", "acme")], "It has moved").await;
    console.open("/clusters/main").await;
    console.send_form("Save", &[("maxConnections", "30")]).await;
    console.sees("The cluster is changed").await;
    console.press("Cordon").await;
    console.sees("takes no more").await;
    console.press("Drain").await;
    console.act("Start the moves", &[("confirm", "main")], "There is nothing to move").await;
    assert_eq!(api(&world, "/tenants/globex").await["cluster"], "second");

    console.open("/webhooks").await;
    console
        .act("Add a webhook", &[("name", "billing"), ("url", &world.server.router_url), ("", "tenant.moved")], "whsec_")
        .await;
    console.open("/webhooks/billing").await;
    console.act("Change", &[("", "paused")], "The webhook is changed").await;
    let webhook = &api(&world, "/webhooks").await[0];
    assert_eq!(json!([webhook["events"], webhook["paused"]]), json!([["tenant.moved"], true]));
    console.act("Remove", &[("confirm", "billing")], "There are no webhooks").await;

    world.failpoints("create-tenant/*=fail");
    world.run("tenant create hooli").await.refused(&[]);
    world.failpoints("");
    console.open("/").await;
    console.sees("The job create-tenant failed for hooli").await;
    console.press("Open").await;
    console.press("Retry").await;
    console.sees("succeeded").await;
    assert_eq!(api(&world, "/tenants/hooli").await["status"], "active");
}

#[tokio::test]
async fn a_tenant_is_cloned_with_a_mask_and_a_time_to_live() {
    let (inbox, store) = (Inbox::start().await, tempfile::tempdir().unwrap());
    let world = setup(&inbox, &store).with_tenants().await;
    let console = Console::start(&world).await;
    console.open("/tenants/acme/settings").await;
    console.act("Clone", &[("as", "staging"), ("", "mask"), ("", "86400")], "notes.body (text) has no rule").await;
    console.audit("console-clone").await;
    world.sql("acme --owner", "COMMENT ON COLUMN notes.body IS '@mask text'").await;
    console.send_form("Clone", &[]).await;
    console.sees("masked copy").await;
    assert!(api(&world, "/tenants/staging").await["expiresAt"].is_string());

    console.press("Domains and settings").await;
    console.sees("This copy is purged at").await;
    console.audit("console-masked-copy").await;
    console.act("Change the time", &[], "This copy stays until it is deleted").await;
}
