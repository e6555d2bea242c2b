//! One story for each kind of platform that the model of access must fit.

use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const STOCK: &str = "
    CREATE TABLE shipments (id int PRIMARY KEY);
    CREATE TABLE packages (id int PRIMARY KEY, site_id uuid DEFAULT nullif(current_setting('app.site_id', true), '')::uuid);
    COMMENT ON TABLE packages IS '@feature inventory';";

fn each(list: &Value, field: &str) -> Vec<String> {
    list.as_array().unwrap().iter().map(|item| text(&item[field])).collect()
}

#[tokio::test]
async fn in_a_supply_chain_a_relationship_reveals_nothing_and_a_share_one_feature() {
    let world = Setup::default().empty().await;
    world.write("V1__stock.sql", STOCK);
    world.migrate("").await.ok();
    world
        .script(
            "type set producer inventory.* shipments.*
             type set logistics shipments.*
             tenant create mill --type producer --code MIL
             tenant create haul --type logistics --isolation schema --owner boss@haul.test
             relationship set haul mill
             user add clerk@haul.test
             member set haul clerk@haul.test",
        )
        .await;
    assert_eq!(each(&world.json("relationship list mill").await, "side"), ["supplier"]);
    assert_eq!(each(&world.json("relationship list haul").await, "side"), ["client"]);
    world.sql("mill", "INSERT INTO shipments VALUES (1); INSERT INTO packages VALUES (1)").await;
    let (boss, clerk) =
        (world.member_token("haul", "boss@haul.test").await, world.member_token("haul", "clerk@haul.test").await);
    let read = async |token: &str, table: &str| world.get("mill", token, &format!("/rest/v1/{table}")).await;
    assert_eq!(read(&boss, "shipments").await.refusal(), (403, "wrong_tenant"));

    world.json("share set mill shipments --with haul").await;
    assert_eq!(read(&boss, "shipments").await.body, json!([{ "id": 1 }]));
    assert_eq!(world.call("", &boss, "GET /rest/v1/shipments?org=mill", Value::Null).await.body, json!([{ "id": 1 }]));
    assert_eq!(read(&boss, "packages").await.status, 403);
    assert_eq!(read(&clerk, "shipments").await.status, 403, "the permission is needed at home too");
    assert_eq!(read(&world.token("haul").await, "shipments").await.status, 403, "a share is for members");
    for path in ["check", "me", "members"] {
        assert_eq!(
            world.get("mill", &boss, &format!("/auth/v1/{path}")).await.refusal(),
            (403, "wrong_tenant"),
            "{path}"
        );
    }
    let write = async |route: &str| world.call("mill", &boss, route, json!({ "id": 2 })).await.status;
    assert_eq!(write("POST /rest/v1/shipments").await, 403);
    world.json("share set mill shipments --with haul --level edit").await;
    assert_eq!((write("POST /rest/v1/shipments").await, write("DELETE /rest/v1/shipments?id=eq.1").await), (201, 403));

    let uses =
        async |slug: &str| each(&world.json(&format!("audit --tenant {slug} --action use_share")).await, "target");
    eventually("both sides have the uses", async || uses("mill").await.len() == 3 && uses("haul").await.len() == 3)
        .await;
    assert_eq!(
        uses("haul").await,
        ["permission:shipments.create", "permission:shipments.view", "permission:shipments.view"]
    );
    let writes = world.json("audit --tenant mill --data").await;
    assert_eq!(
        (each(&writes, "action"), &writes[0]["userId"]),
        (vec!["shipments.create".into()], &world.json("user show boss@haul.test").await["id"])
    );

    world.json("share set mill shipments --with haul --ttl 2s").await;
    eventually("the share expires", async || read(&boss, "shipments").await.status == 403).await;
}

#[tokio::test]
async fn in_a_manufacturers_dashboard_a_policy_keeps_each_member_to_their_factories() {
    let world = Setup::default().empty().await;
    let policy = "ALTER TABLE packages ENABLE ROW LEVEL SECURITY;
                  CREATE POLICY at_site ON packages USING (site_id = ANY(nullif(current_setting('app.site_ids', true), '')::uuid[]));";
    world.write("V1__stock.sql", format!("{STOCK}{policy}"));
    world.migrate("").await.ok();
    world.user("chief@works.test").await;
    world.user("hand@works.test").await;
    world
        .script(
            "tenant create works --owner chief@works.test --color 1A7 --logo-url https://works.test/logo.png
             site set works east --time-zone europe/riga
             site set works north
             site set works west
             member set works hand@works.test --role viewer --site east --site west:manager:default",
        )
        .await;
    assert_eq!(world.get("works", "", "/auth/v1/branding").await.data()["branding"]["color"], "#11aa77");
    let (chief, answer) = (
        world.sign_in("works", "chief@works.test").await,
        world.try_password("works", "HAND@works.test", PASSWORD).await.data(),
    );
    assert_eq!(each(&answer["sites"], "level"), ["standard", "manager"]);
    assert_eq!(answer["permissions"], json!(["inventory.view", "shipments.view", "users.view"]));
    for (id, site) in ["east", "north", "west"].into_iter().enumerate() {
        assert_eq!(
            world.call(&format!("{site}.works"), &chief, "POST /rest/v1/packages", json!({ "id": id })).await.status,
            201
        );
    }

    let hand = text(&answer["token"]);
    let seen = async |token: &str, front: &str, query: &str, site: &str| {
        let request = world.routed(
            Method::GET,
            &format!("{front}example.com"),
            token,
            &format!("/rest/v1/packages?select=id&order=id{query}"),
        );
        let reply = Reply::to(request.header("x-site", site)).await;
        reply.body.as_array().map_or(Err(reply.status), |rows| {
            Ok(rows.iter().map(|row| row["id"].as_u64().unwrap()).collect::<Vec<_>>())
        })
    };
    assert_eq!(seen(&chief, "works.", "", "").await, Ok(vec![0, 1, 2]));
    assert_eq!(seen(&chief, "works.", "", "north").await, Ok(vec![1]));
    assert_eq!(seen(&hand, "works.", "", "").await, Ok(vec![2]));
    for (front, query, site) in [("east.works.", "", ""), ("works.", "", "EAST"), ("", "&org=works&site=east", "")] {
        assert_eq!(seen(&hand, front, query, site).await, Ok(vec![0]), "{front} {query} {site}");
    }
    for (front, query, site) in
        [("north.works.", "", ""), ("works.", "", "all"), ("", "&site=north", ""), ("east.works.", "", "west")]
    {
        assert_eq!(seen(&hand, front, query, site).await, Err(403), "{front} {query} {site}");
    }
    assert_eq!(seen(&hand, "south.works.", "", "").await, Err(404));
    assert_eq!(world.get("west.works", &hand, "/auth/v1/check").await.headers["x-site-level"], "manager");

    world.json("site set works west --active false").await;
    assert_eq!((seen(&hand, "works.", "", "west").await, seen(&hand, "works.", "", "").await), (Err(403), Ok(vec![0])));
    world.json("member set works hand@works.test --no-sites").await;
    assert_eq!(seen(&hand, "works.", "", "").await, Ok(vec![]));
}

#[tokio::test]
async fn in_a_marketplace_a_person_is_a_tenant_and_also_joins_an_agency() {
    let inbox = Inbox::start().await;
    let world =
        inbox.setup().with("TENANTRY_PERSONAL_TENANTS", "true").with("TENANTRY_ISOLATION", "schema").start().await;
    world.user("solo@free.test").await;
    world.user("head@agency.test").await;
    world.json("tenant create agency --owner head@agency.test").await;
    world.settle().await;
    let first = world.try_password("", "solo@free.test", PASSWORD).await.data();
    let (own, token) = (text(&first["tenant"]["slug"]), text(&first["token"]));
    assert_eq!(
        (&first["userKind"], &first["url"]),
        (&json!("independent"), &json!(format!("https://{own}.example.com")))
    );
    assert_eq!(world.call(&own, &token, "POST /rest/v1/notes", json!({ "body": "mine" })).await.status, 201);
    world.run(&format!("member set {own} head@agency.test")).await.refused(&["personal tenant"]);

    let head = world.sign_in("agency", "head@agency.test").await;
    let invitation = json!({ "email": "solo@free.test", "membership": { "roles": ["Viewer"] } });
    assert_eq!(world.call("agency", &head, "POST /auth/v1/members", invitation).await.data()["name"], Value::Null);
    let switch = async |token: &str| world.call("", token, "POST /auth/v1/switch", json!({ "tenant": "agency" })).await;
    assert_eq!(switch(&token).await.refusal(), (403, "not_accepted"));
    let link = json!({ "token": inbox.token("solo@free.test").await });
    assert_eq!(world.post("agency", "invitation", link.clone()).await.data()["passwordSet"], false);
    assert_eq!(world.post("agency", "invitation", link).await.refusal(), (422, "dead_link"));

    let switched = switch(&token).await.data();
    let claims: Value = jsonwebtoken::dangerous::insecure_decode_claims(text(&switched["token"])).unwrap();
    assert_eq!((&claims["org_id"], &claims["org_role"]), (&switched["tenant"]["id"], &json!("member")));
    assert_eq!((&claims["sub"], &claims["device_id"]), (&first["user"]["id"], &first["deviceId"]));
    assert_eq!(each(&switched["memberships"], "slug"), [own.as_str(), "agency"]);
    assert_eq!(world.get("agency", &text(&switched["token"]), "/rest/v1/notes").await.body, json!([]));
    assert_eq!((world.read(&own, &token).await, world.read(&own, &text(&switched["token"])).await), (401, 403));

    world.run("user erase solo@free.test --yes").await.refused(&["personal tenant"]);
    let exported = world.json("user export solo@free.test").await;
    assert!(
        exported["memberships"].as_array().unwrap().len() == 2
            && each(&exported["audit"], "action").contains(&"switch_tenant".into())
    );
    world.script(&format!("tenant purge {own} --yes\nuser erase solo@free.test --yes")).await;
    assert_eq!(world.read("agency", &text(&switched["token"])).await, 401);
    let catalog = world.postgres.superuser("catalog").await;
    let traces = "SELECT count(*) FROM pg_tables WHERE schemaname = 'public' AND query_to_xml('SELECT r::text FROM ' || tablename || ' r', true, false, '')::text ~ 'solo@'";
    assert_eq!(first_value(&catalog, traces).await, "0");
    assert!(!world.server.log().contains("solo@"));
}

#[tokio::test]
async fn in_a_wholesalers_portal_staff_approve_each_customer_and_each_of_its_users() {
    let inbox = Inbox::start().await;
    let world = inbox.setup().start().await;
    let before = world.postgres.objects().await;
    for shop in ["shop --code 10442", "stall"] {
        assert_eq!(world.json(&format!("tenant create {shop} --pending")).await["status"], "pending");
    }
    assert_eq!(world.json("tenant reject stall --reason unpaid").await["rejection"], "unpaid");
    assert_eq!(world.postgres.objects().await, before);
    let register = async |email: &str, phone: &str| {
        world.post("", "register", json!({ "code": "10442", "email": email, "name": "Buyer", "phone": phone })).await
    };
    assert_eq!(register("buyer@shop.test", "+371 2000 0001").await.refusal(), (422, "unknown_code"));

    world.failpoints("create-tenant/migrate=fail");
    world.run("tenant approve shop").await.refused(&[]);
    world.failpoints("");
    assert_eq!(world.json("tenant show shop").await["status"], "pending");
    assert_eq!(world.json("tenant approve shop").await["status"], "active");
    assert_eq!(register("buyer@shop.test", "+371 2000 0001").await.data()["status"], "pending");
    assert_eq!(register("other@shop.test", "+371 2000 0002").await.status, 202);
    assert_eq!(each(&world.json("member list").await, "phone"), ["+37120000001", "+37120000002"]);

    world.script("member approve shop buyer@shop.test\nmember set shop buyer@shop.test --role viewer").await;
    for phone in ["+37120000002", "+37120000003", "0037120000001"] {
        assert_eq!(world.post("", "phone/code", json!({ "phone": phone })).await.status, 204);
    }
    let codes = inbox.codes().await;
    assert_eq!(each(&json!(codes), "phone"), ["+37120000001"]);
    let enter =
        async |phone: &str| world.post("", "phone/sign-in", json!({ "phone": phone, "code": codes[0]["code"] })).await;
    assert_eq!(enter("+37120000002").await.refusal(), (401, "wrong_code"));
    assert_eq!(world.read("shop", &text(&enter("+37120000001").await.data()["token"])).await, 200);
    assert_eq!(enter("+37120000001").await.refusal(), (401, "wrong_code"));
    assert_eq!(world.json("tenant purge stall --yes").await["status"], "purged");
}
