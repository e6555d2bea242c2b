//! The permission function at each door, the caller's context in SQL, and view-as.

use std::time::Duration;

use axum::{Router, extract::Query, routing::get};
use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};
use tenantry_router::{TenantDb, require};

use crate::harness::*;

/// An application on the library, and its URL.
async fn embed(world: &World) -> String {
    let tenancy = world.tenancy().await;
    let sql = async |Query(query): Query<Vec<(String, String)>>, db: TenantDb| match db.simple_query(&query[0].1).await
    {
        Ok(_) => first_value(&db, "SELECT current_setting('app.user_id')").await,
        Err(error) => error.code().unwrap().code().to_owned(),
    };
    let mut routes = Router::new().route("/sql", get(sql));
    for permission in
        ["orders.view", "orders.delete", "inventory.view", "inventory.edit", "reports.view", "production.view"]
    {
        routes = routes.route(&format!("/{permission}"), get(async |_: TenantDb| ()).route_layer(require(permission)));
    }
    serve(routes.merge(tenancy.routes()).layer(tenancy)).await
}

fn ask(world: &World, origin: &str, token: &str, path: &str) -> reqwest::RequestBuilder {
    world.http.get(format!("{origin}{path}")).header("host", "acme.example.com").bearer_auth(token)
}

#[tokio::test]
async fn all_three_doors_give_the_same_answer_and_every_router_hears_of_a_revocation() {
    let world = Setup::default().empty().await;
    let tables =
        ["orders", "inventory", "reports", "production"].map(|table| format!("CREATE TABLE {table} (id int);"));
    world.write("V1__tables.sql", tables.concat());
    world.migrate("").await.ok();
    world.create_both().await;
    let user = world.user("agent@acme.test").await;
    world
        .script(
            "feature set acme orders.* inventory.* clients.* reports.*
             role set Sales orders.* clients.* --code SA
             member set acme Agent@acme.test --role sa --grant inventory.view --grant production.view --deny orders.delete
             member set globex agent@acme.test",
        )
        .await;
    let (application, token) = (embed(&world).await, world.member_token("acme", "agent@acme.test").await);
    for (permission, method, why) in [
        ("orders.view", "GET", "the role Sales gives orders.*"),
        ("inventory.view", "GET", "inventory.view is granted"),
        ("orders.delete", "DELETE", "orders.delete is denied"),
        ("inventory.edit", "PATCH", "no role or grant gives it"),
        ("reports.view", "GET", "no role or grant gives it"),
        ("production.view", "GET", "it is not a feature of the tenant"),
    ] {
        let explained = world.json(&format!("member why acme agent@acme.test {permission}")).await;
        assert_eq!(explained[0]["why"], why);
        let table = permission.split('.').next().unwrap();
        let data =
            world.call("acme", &token, &format!("{method} /rest/v1/{table}?id=eq.1"), json!({ "id": 1 })).await.status;
        let library = Reply::to(ask(&world, &application, &token, &format!("/{permission}"))).await.status;
        let expected = if explained[0]["allowed"] == true { 200 } else { 403 };
        assert_eq!([data, library, world.may("acme", &token, permission).await], [expected; 3], "{permission}");
    }
    assert_eq!(world.get("acme", &token, "/auth/v1/check").await.headers["x-user-id"], user);
    assert_eq!(world.may("acme", &token, "orders.*").await, 403);
    let whole = world.token("acme").await;
    assert_eq!(
        (world.may("acme", &whole, "orders.delete").await, world.may("acme", &whole, "production.view").await),
        (200, 403)
    );

    let second = world.second_server().await;
    let everywhere = async |token: &str, status: u16| {
        for origin in [&world.server.router_url, &second.router_url, &application] {
            let check = async || {
                Reply::to(ask(&world, origin, token, "/auth/v1/check?permission=orders.view")).await.status == status
            };
            eventually("a router hears of it", check).await;
        }
    };
    let (api, session) = (
        text(&world.json("api-token create acme erp orders.view").await["token"]),
        world.sign_in("acme", "agent@acme.test").await,
    );
    for token in [&token, &api, &session] {
        everywhere(token, 200).await;
    }
    assert_eq!(
        (world.may("acme", &api, "orders.edit").await, world.may("globex", &api, "orders.view").await),
        (403, 403)
    );
    assert_eq!(world.may("acme", &format!("{api}0"), "orders.view").await, 401);
    world.json("api-token revoke acme erp").await;
    everywhere(&api, 401).await;
    world.call("acme", &session, "POST /auth/v1/switch", json!({ "tenant": "globex" })).await.data();
    everywhere(&session, 401).await;
    world.json("role set sales clients.*").await;
    everywhere(&token, 403).await;
    world.json("member remove acme agent@acme.test --yes").await;
    everywhere(&token, 401).await;
    world.json("member set acme agent@acme.test --grant *").await;
    assert_eq!(world.may("acme", &token, "orders.view").await, 401, "a removed member's token stays dead");
}

const PRIVATE: &str = "
    CREATE TABLE diary (author text DEFAULT current_setting('app.user_id'), n int CHECK (n >= 0));
    ALTER TABLE diary ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON diary USING (author = current_setting('app.user_id'));
    CREATE VIEW slow WITH (security_invoker) AS SELECT author FROM diary, pg_sleep(0.02);
    CREATE FUNCTION scribble() RETURNS int LANGUAGE sql AS 'INSERT INTO diary (n) VALUES (7) RETURNING n';
    CREATE FUNCTION force() RETURNS int LANGUAGE plpgsql AS 'BEGIN RESET transaction_read_only; RETURN scribble(); END';
    CREATE FUNCTION sly() RETURNS int STABLE LANGUAGE sql AS 'SELECT scribble()';
    CREATE FUNCTION slyer() RETURNS int STABLE LANGUAGE sql AS 'SELECT force()';
    CREATE VIEW peek WITH (security_invoker) AS SELECT force();";

async fn two_members_on_one_connection() -> (World, [(String, String); 2]) {
    let world = Setup::default().with("TENANTRY_CONNECTION_LIMIT", "2").empty().await;
    world.write("V1__diary.sql", PRIVATE);
    world.migrate("").await.ok();
    world.create("acme", "schema").await;
    let member = async |email: &str| {
        let id = world.user(email).await;
        world.json(&format!("member set acme {email} --grant *")).await;
        let token = world.member_token("acme", email).await;
        assert_eq!(world.call("acme", &token, "POST /rest/v1/diary", json!({ "n": 1 })).await.status, 201);
        (id, token)
    };
    let members = [member("one@acme.test").await, member("two@acme.test").await];
    (world, members)
}

#[tokio::test]
async fn a_policy_never_sees_the_wrong_user_under_cancellations_and_errors() {
    let (world, members) = two_members_on_one_connection().await;
    let (application, nobody) = (embed(&world).await, (String::new(), world.token("acme").await));
    let callers = [&members[0], &members[1], &nobody];
    for origin in [&world.server.router_url, &application] {
        let client = async |(id, token): &(String, String), offset: u64| {
            for round in offset..offset + 40 {
                let ask = |path: &str| ask(&world, origin, token, path);
                let _ = match round % 5 {
                    0 => ask("/rest/v1/slow").timeout(Duration::from_millis(1 + round % 23)).send().await,
                    1 => ask("/rest/v1/diary?n=eq.x").send().await,
                    2 => {
                        world
                            .routed(Method::POST, "acme.example.com", token, "/rest/v1/diary")
                            .json(&json!({ "n": -1 }))
                            .send()
                            .await
                    }
                    3 => {
                        ask("/sql")
                            .query(&[("q", "BEGIN; SET app.user_id = 'forged'; COMMIT; SELECT 1/0")])
                            .send()
                            .await
                    }
                    _ => {
                        ask("/sql")
                            .query(&[("q", "SELECT pg_sleep(0.02)")])
                            .timeout(Duration::from_millis(1 + round % 23))
                            .send()
                            .await
                    }
                };
                let expected = if id.is_empty() { json!([]) } else { json!([{ "author": id }]) };
                assert_eq!(Reply::to(ask("/rest/v1/diary?select=author")).await.body, expected, "round {round}");
                if origin == &application {
                    assert_eq!(&ask("/sql?q=SELECT").send().await.unwrap().text().await.unwrap(), id);
                }
            }
        };
        join_all(callers.into_iter().zip(0..).map(|(caller, offset)| client(caller, offset))).await;
    }
}

#[tokio::test]
async fn view_as_sees_what_the_member_sees_and_cannot_write_even_through_a_function() {
    let (world, [(one, _), _]) = two_members_on_one_connection().await;
    let operator = text(&world.json("operator add help@staff.test --power view-as").await["token"]);
    let view = async |wish: Value| {
        Reply::to(
            world
                .http
                .post(format!("{}/v1/tenants/acme/view-as", world.server.admin_url))
                .bearer_auth(&operator)
                .json(&wish),
        )
        .await
    };
    assert_eq!(view(json!({ "reason": " " })).await.status, 422);
    assert_eq!(view(json!({ "reason": "x", "ttlSeconds": 3601 })).await.status, 422);
    let token = text(&view(json!({ "user": "one@acme.test", "reason": "ticket 7" })).await.data()["token"]);
    assert_eq!(world.get("acme", &token, "/rest/v1/diary?select=author").await.body, json!([{ "author": one }]));
    assert_eq!(world.get("acme", &token, "/auth/v1/me").await.data()["operator"], "help@staff.test");
    for route in [
        "POST /rest/v1/diary",
        "POST /rest/v1/rpc/scribble",
        "POST /rest/v1/rpc/sly",
        "PATCH /auth/v1/me",
        "POST /auth/v1/check",
    ] {
        assert!(world.call("acme", &token, route, json!({})).await.status >= 400, "{route}");
    }
    for route in ["POST /rest/v1/rpc/slyer", "GET /rest/v1/rpc/slyer", "GET /rest/v1/peek"] {
        world.call("acme", &token, route, json!({})).await;
    }
    let through_library = ask(&world, &embed(&world).await, &token, "/sql?q=SELECT scribble()");
    assert_eq!(through_library.send().await.unwrap().text().await.unwrap(), "25006");
    assert_eq!(world.sql("acme --owner", "SELECT count(*) FROM diary").await, "2");

    let writer = text(&view(json!({ "user": "one@acme.test", "reason": "=fix", "write": true })).await.data()["token"]);
    let write = world.routed(Method::POST, "acme.example.com", &writer, "/rest/v1/diary").header("x-request-id", "r-1");
    assert_eq!(Reply::to(write.json(&json!({ "n": 2 }))).await.status, 201);
    assert_eq!(world.call("acme", &writer, "POST /rest/v1/diary", json!({ "n": -2 })).await.status, 400);
    assert_eq!(
        world.call("acme", &writer, "PATCH /auth/v1/me", json!({ "name": "X" })).await.refusal(),
        (403, "not_signed_in")
    );
    let writes = world.json("audit --tenant acme --data --actor operator:help@staff.test").await;
    assert_eq!(
        (writes.as_array().unwrap().len(), &writes[0]["userId"], &writes[0]["requestId"]),
        (1, &json!(one), &json!("r-1"))
    );
    let exported = Ran::of(world.command().args(["audit", "--csv", "--action", "view_as"])).await.ok().stdout;
    assert!(exported.contains("ticket 7") && exported.contains("operator:help@staff.test"), "{exported}");
    world.json("tenant set acme --connection-limit 10").await;
    assert!(refusal(&*world.session("acme").await, "DELETE FROM tenantry_audit").await.contains("permission denied"));
    assert!(
        refusal(&*world.postgres.superuser("catalog").await, "DELETE FROM audit_log").await.contains("append-only")
    );

    world.json("operator remove help@staff.test --yes").await;
    assert_eq!(
        (world.may("acme", &token, "diary.view").await, view(json!({ "reason": "x" })).await.status),
        (401, 401)
    );
}

#[tokio::test]
async fn a_change_does_not_commit_without_its_record() {
    let world = Setup::default().with_tenants().await;
    world.postgres.execute("catalog", "ALTER TABLE audit_log ADD CHECK (false) NOT VALID").await;
    for command in [
        "feature set acme notes.view",
        "tenant suspend acme",
        "user add new@acme.test",
        "tenant url acme",
        "tenant create more",
    ] {
        world.run(command).await.refused(&[]);
    }
    let tenants = world.json("tenant list").await;
    assert_eq!(
        (tenants.as_array().unwrap().len(), &tenants[0]["status"], &tenants[0]["features"]),
        (2, &json!("active"), &Value::Null)
    );
    assert_eq!(world.json("user list").await, json!([]));
}
