//! Every page, empty and full, under axe-core, with names that would be markup.

use reqwest::Method;
use serde_json::json;

use super::*;

const MARKUP: &str = "<script>document.title='run'</script><b>=1+1";

async fn audit_all(console: &Console, prefix: &str, paths: &[&str]) {
    for path in paths {
        console.open(path).await;
        let marks = console.script("return [document.querySelectorAll('main script, main b:not(dd > b), [role=alert]').length, document.title]").await;
        assert!(marks[0] == 0 && text(&marks[1]).ends_with("tenantry"), "{path}: {marks}");
        let name: Vec<_> = path.split('/').filter(|part| (1..30).contains(&part.len())).collect();
        let is_one = path.split('/').any(|part| part.len() >= 30);
        console.audit(&format!("console-{prefix}{}{}", name.join("-"), if is_one { "-one" } else { "" })).await;
    }
}

#[tokio::test]
async fn empty_pages_say_what_to_do_and_are_accessible() {
    let world = Setup::default().empty().await;
    let console = Console::start(&world).await;
    let paths = ["/", "/tenants", "/approvals", "/rollouts", "/backups", "/webhooks", "/operators", "/account"];
    for path in paths {
        console.open(path).await;
        assert_ne!(console.script("return document.querySelector('.empty p')?.textContent ?? ''").await, "", "{path}");
    }
    audit_all(&console, "empty-", &paths).await;
    audit_all(&console, "", &["/onboard", "/import", "/query", "/doctor", "/reference/clusters", "/rebalance"]).await;
    console.open("/tenants/nobody").await;
    console.sees("There is no tenant").await;
    console.audit("console-not-found").await;
}

#[tokio::test]
async fn full_pages_are_accessible_and_keep_names_as_text() {
    let (inbox, store) = (Inbox::start().await, tempfile::tempdir().unwrap());
    let world = setup(&inbox, &store).with_tenants().await;
    world.create_fleet(6, 6).await;
    for email in ["owner@acme.test", "clerk@acme.test"] {
        world.user(email).await;
    }
    let send = async |method, path: &str, body| Reply::to(world.admin(method, path).json(&body)).await.data();
    send(Method::PATCH, "/v1/tenants/acme", json!({ "name": MARKUP, "code": "ACM", "addLabels": ["early"] })).await;
    send(Method::PUT, "/v1/tenants/acme/sites/north", json!({ "name": MARKUP, "location": MARKUP })).await;
    send(Method::POST, "/v1/tenants", json!({ "slug": "initech", "name": MARKUP, "pending": true })).await;
    send(Method::PUT, "/v1/roles/Clerk", json!({ "patterns": ["notes.view", "notes.create"] })).await;
    send(Method::PUT, "/v1/types/producer", json!({ "features": ["notes.*"] })).await;
    send(Method::PUT, "/v1/permissions/notes.approve", json!({ "name": MARKUP })).await;
    send(Method::PUT, "/v1/tenants/acme/domains/app.acme.test", json!({})).await;
    send(Method::PUT, "/v1/tenants/acme/clients/globex/wholesale", json!({})).await;
    send(Method::PUT, "/v1/tenants/acme/shares/globex/notes", json!({ "level": "view" })).await;
    send(Method::PUT, "/v1/tenants/acme/members/owner@acme.test", json!({ "rank": "owner", "roles": ["Viewer"] }))
        .await;
    let clerk = json!({ "roles": ["Clerk"], "denials": ["notes.create"], "sites": [{ "site": "north" }] });
    let clerk = text(&send(Method::PUT, "/v1/tenants/acme/members/clerk@acme.test", clerk).await["userId"]);
    send(Method::POST, "/v1/operators", json!({ "email": "ops@platform.test", "powers": ["backups", "tenants"] }))
        .await;
    send(Method::PUT, "/v1/webhooks/billing", json!({ "url": format!("{}/nowhere", world.server.router_url) })).await;
    send(Method::POST, "/v1/webhooks/billing/test", json!({})).await;
    register(&world, "ACM", "new@acme.test").await;
    let token = world.token("acme").await;
    assert_eq!(Reply::to(world.routed(Method::GET, "acme.localhost", &token, "/rest/v1/notes")).await.status, 200);
    let open = async || world.json("cluster list").await[0]["openConnections"].clone();
    eventually("the one pooled connection is counted", async || open().await == 1).await;
    world.back_up("acme").await;
    world.sql("t002", "INSERT INTO notes DEFAULT VALUES").await;
    world.write("V2__required.sql", "ALTER TABLE notes ALTER body SET NOT NULL");
    assert_eq!(world.migrate("").await.counts(), (7, 1));
    world.sql("acme --owner", "ALTER TABLE notes ADD \"<b>stray\" text").await;
    world.run("drift").await;
    let id = text(&world.jobs("kind=rollout").await[0]["id"]);

    let mut listener = Raw::connect(&world.url("acme --gateway").await).await;
    listener.sql("LISTEN news").await;
    eventually("the pin", async || world.json("gateway").await["pinned"] == 1).await;

    let console = Console::start(&world).await;
    let front = console.sees("Needs attention").await;
    assert!(front.contains("LISTEN"), "{front}");
    for trouble in ["1 tenant failed to migrate", "Drift in 1 tenant", "1 tenant waiting", "1 user waiting"] {
        assert!(front.contains(trouble), "{trouble}: {front}");
    }
    let platform = "/ /tenants /approvals /rollouts /backups /clusters /clusters/main /clusters/main/drain /jobs /roles \
                    /operators /audit /webhooks /webhooks/billing /reference";
    audit_all(&console, "", &platform.split_whitespace().collect::<Vec<_>>()).await;
    let tabs =
        ["", "/migrations", "/backups", "/members", "/permissions", "/sites", "/features", "/partners", "/settings"];
    let mut paths: Vec<_> = tabs.map(|tab| format!("/tenants/acme{tab}")).into();
    paths.extend([format!("/tenants/acme/members/{clerk}"), format!("/rollouts/{id}"), format!("/jobs/{id}")]);
    audit_all(&console, "", &paths.iter().map(String::as_str).collect::<Vec<_>>()).await;
    for tab in tabs {
        console.open(&format!("/tenants/initech{tab}")).await;
        assert_eq!(console.script("return document.querySelector('h1').textContent").await, MARKUP, "{tab}");
    }

    console.open("/tenants/acme/permissions?search=notes.create").await;
    let matrix = console.sees("notes.create is denied").await;
    assert!(matrix.contains("The rank owner gives it") && !matrix.contains("notes.view"), "{matrix}");
    console.open("/tenants/acme/settings").await;
    console.press("Delete").await;
    console.audit("console-dialog").await;
    console.open("/query").await;
    console.send_form("Run", &[("sql", "SELECT '<b>' AS markup, 1 / (1 - count(*)) AS n FROM notes")]).await;
    let result = console.sees("7 rows from 8 tenants").await;
    assert!(result.contains("<b>") && result.contains("division by zero"), "{result}");
    console.audit("console-query-result").await;
}

#[tokio::test]
async fn a_commands_rollout_shows_its_line_its_output_and_that_it_waits() {
    let world = Setup::default().with_tenants().await;
    let tool = crate::commands::tool::Tool::new(&world, "billing");
    tool.write("1.sql", "SELECT '<b>one'::int");
    let refused = text(&tool.migrate(&world, "--line billing").await.json()["id"]);
    tool.write("1.sql", "ALTER TABLE notes ALTER body SET NOT NULL");
    world.sql("acme", "INSERT INTO notes DEFAULT VALUES").await;
    tool.migrate(&world, "--line billing --wave-size 1 --confirm-waves").await;
    let waiting = text(&world.run("rollout resume").await.json()["id"]);

    let console = Console::start(&world).await;
    for (name, path, words) in [
        ("fleet", "/", "The rollout of version command-1 of billing is waiting"),
        ("trial", &format!("/rollouts/{refused}"), "<b>one"),
        ("waiting", &format!("/rollouts/{waiting}"), "No command line is running it"),
        ("tenant", "/tenants/acme/migrations", "contains null values"),
    ] {
        console.open(path).await;
        console.sees(words).await;
        console.audit(&format!("console-command-{name}")).await;
    }
}
