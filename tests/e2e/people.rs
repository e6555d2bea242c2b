//! Importing people, and bringing them back with their tenants.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_list_of_people_is_imported_whole_or_not_at_all() {
    let world = Setup::default().with_tenants().await;
    Ran::of(world.command().args(["role", "set", "Sales Agent", "orders.*"])).await.ok();
    world.script("site set acme east\ntenant set globex --code 0042").await;
    let import = async |bytes: &[u8]| {
        std::fs::write(world.home.path().join("people.csv"), bytes).unwrap();
        world.run("user import people.csv").await
    };
    let faulty = b"email,tenant,role,rank,phone\na@x.test,acme,,owner\nb,acme\nc@x.test,nowhere\nd@x.test,acme,Chef\ne@x.test,acme,,boss\nA@x.test,acme\nf@x.test,,,,123\n";
    import(faulty).await.refused(&["csv:3", "csv:4", "csv:5", "csv:6", "csv:7", "csv:8"]);
    assert_eq!(world.json("user list").await, json!([]));

    let saved = b"Staff;;\r\n\r\nE-mail;Name;Tenant;Roles;Sites;Rank\r\nA@x.test;Ren\xe9e;acme;Sales Agent, viewer;east:manager;Admin\r\na@x.test;;0042;;;\r\nb@x.test;;;;;\r\n";
    assert_eq!(import(saved).await.ok().json(), json!({ "usersAdded": 2, "membersAdded": 2, "problems": [] }));
    let members = world.json("member list acme").await;
    assert_eq!((&members[0]["name"], &members[0]["roles"]), (&json!("Renée"), &json!(["Sales Agent", "Viewer"])));
    assert_eq!((&members[0]["rank"], &members[0]["sites"][0]["level"]), (&json!("admin"), &json!("manager")));
    let again = import(saved).await.ok();
    assert!(again.json()["membersAdded"] == 0 && again.stderr.contains("csv:4 is not UTF-8"), "{again:?}");
    assert_eq!(world.json("member list acme").await, members);
}

#[tokio::test]
async fn imported_users_keep_their_ids_so_that_a_policy_matches() {
    let [ann, bob, cy] = ["a", "b", "c"].map(|letter| format!("{}-0000-4000-8000-000000000000", letter.repeat(8)));
    let tables = format!(
        "CREATE TABLE diary (author uuid, body text); INSERT INTO diary VALUES ('{ann}', 'hers'), ('{bob}', 'his');
         ALTER TABLE diary ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON diary USING (author = nullif(current_setting('app.user_id', true), '')::uuid);"
    );
    let (world, _) = Setup::default().with_tables(&tables).await;
    let import = async |text: &str, flags: &str| {
        std::fs::write(world.home.path().join("people.csv"), text).unwrap();
        world.run(&format!("user import people.csv {flags}")).await
    };
    let ignored = import(&format!("id,email\n7,old@x.test\n{cy},older@x.test"), "").await.ok();
    assert!(ignored.stderr.contains("\"id\" is left out") && ignored.stderr.contains("--keep-ids"), "{ignored:?}");
    assert_eq!(world.json(&format!("user add cy@x.test --id {cy}")).await["id"], cy);
    world.run(&format!("user add di@x.test --id {cy}")).await.refused(&["belongs to cy@x.test"]);
    world.json("operator add help@staff.test --power read-only").await;
    let operator = first_value(&*world.postgres.superuser("catalog").await, "SELECT id FROM operators").await;

    let before = world.json("user list").await;
    for (rows, words) in [
        ("7,ann@x.test".to_owned(), "csv:2: the id \"7\" is no UUID"),
        (format!("{},ann@x.test", uuid::Uuid::nil()), "csv:2: the nil UUID"),
        (format!("{ann},ann@x.test\n{bob},Ann@x.test"), "csv:3: the list gives Ann@x.test two ids"),
        (format!("{ann},ann@x.test\n{ann},bob@x.test"), "belongs to ann@x.test"),
        (format!("{operator},ann@x.test"), "belongs to an operator"),
        (format!("{bob},bob@x.test\n{ann},old@x.test"), "csv:3: old@x.test has the id"),
        (",ann@x.test".to_owned(), "no id to keep"),
    ] {
        import(&format!("id,email\n{rows}"), "--keep-ids").await.refused(&[words]);
    }
    let saved = format!(
        "\u{feff}ID;Email;Tenant;Grants\r\n;ann@x.test;acme;diary.view\r\n{};Ann@x.test;;\r\n{bob};bob@x.test;acme;diary.view\r\n;eve@x.test;;\r\n",
        ann.to_uppercase()
    );
    assert_eq!(import(&saved, "--keep-ids --dry-run").await.ok().json()["usersAdded"], 3);
    assert_eq!(world.json("user list").await, before);
    for added in [3, 0] {
        assert_eq!(import(&saved, "--keep-ids").await.ok().json()["usersAdded"], added);
    }
    for (email, id, body) in [("ann@x.test", ann, "hers"), ("bob@x.test", bob, "his")] {
        let token = world.member_token("acme", email).await;
        assert_eq!(world.get("acme", &token, "/rest/v1/diary").await.body, json!([{ "author": id, "body": body }]));
    }
}

#[tokio::test]
async fn a_recovery_brings_people_back_and_a_clone_takes_none_along() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let old = setup().with_tenants().await;
    old.user("user@acme.test").await;
    old.script(
        "type set shop notes.*
         role set Writer notes.*
         tenant set acme --type shop --code ACM --color 123456
         site set acme east
         member set acme user@acme.test --role writer --deny notes.delete --site east:manager
         relationship set acme globex
         share set acme notes --with globex
         tenant create waiting --pending --owner user@acme.test",
    )
    .await;
    let api = text(&old.json("api-token create acme erp notes.*").await["token"]);
    let operator = text(&old.json("operator add help@staff.test --power read-only").await["token"]);
    assert_eq!(old.call("acme", &api, "POST /rest/v1/notes", json!({})).await.status, 201);
    old.back_up("acme").await;

    let clone = old.json("tenant clone acme staging --isolation schema").await;
    assert_eq!((&clone["features"], &clone["code"]), (&json!(["notes.*"]), &json!(null)));
    assert_eq!(old.json("site list staging").await, old.json("site list acme").await);
    assert_eq!((old.json("member list staging").await, old.json("share list staging").await), (json!([]), json!([])));
    assert_eq!(old.json("audit --tenant staging --data").await.as_array().unwrap().len(), 1);

    old.back_up_catalog().await;
    let new = setup().empty().await;
    new.json("recover --yes").await;
    for command in [
        "member list acme",
        "member list waiting",
        "tenant show acme",
        "relationship list globex",
        "share list globex",
        "role list",
        "type list",
    ] {
        assert_eq!(new.json(command).await, old.json(command).await, "{command}");
    }
    let token = new.sign_in("acme", "user@acme.test").await;
    assert_eq!((new.read("acme", &token).await, new.may("acme", &token, "notes.delete").await), (200, 403));
    assert_eq!(new.call("acme", &api, "POST /rest/v1/notes", json!({})).await.status, 201);
    assert_eq!(new.json("audit --tenant acme --data").await.as_array().unwrap().len(), 2);
    Ran::of(new.command().env("TENANTRY_TOKEN", operator).args(["tenant", "list"])).await.ok();
    assert_eq!(new.json("tenant approve waiting").await["status"], "active");
}
