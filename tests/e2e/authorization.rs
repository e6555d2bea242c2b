//! Walks both OpenAPI documents, so that no route goes without a rule.

use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

/// Each operation with its method and a path whose parameters are filled in.
fn operations(description: &Value, user: &str) -> Vec<(Method, String, Value)> {
    let paths = description["paths"].as_object().unwrap().iter();
    let all = paths.flat_map(|(path, item)| {
        item.as_object().unwrap().iter().map(move |(method, operation)| (path, method, operation))
    });
    let fill = |path: &str| path.replace("{tenant}", "acme").replace("{user}", user).replace(['{', '}'], "");
    all.map(|(path, method, operation)| (method.to_uppercase().parse().unwrap(), fill(path), operation.clone()))
        .collect()
}

#[tokio::test]
async fn only_the_power_all_purges_without_a_last_backup() {
    let world = Setup::default().with_tenants().await;
    let token = text(&world.json("operator add help@staff.test --power tenants").await["token"]);
    let purge = async |flags: &[&str]| {
        Ran::of(world.command().env("TENANTRY_TOKEN", &token).args(["tenant", "purge", "acme", "--yes"]).args(flags))
            .await
    };
    purge(&["--no-backup"]).await.refused(&["the power all"]);
    assert_eq!(world.json("tenant show acme").await["status"], "active");
    purge(&[]).await.ok();
}

#[tokio::test]
async fn every_route_has_a_rule_and_refuses_whoever_it_is_not_for() {
    let world = Setup::default().with("TENANTRY_ATTEMPTS_PER_ADDRESS", "1000").with_tenants().await;
    let user = world.user("member@acme.test").await;
    world.user("owner@globex.test").await;
    world.script("member set acme member@acme.test --grant * --deny users.*\nmember set globex owner@globex.test --rank owner").await;
    let (member, stranger) =
        (world.sign_in("acme", "member@acme.test").await, world.sign_in("globex", "owner@globex.test").await);
    let router = text(&world.json("router-token create app").await["token"]);
    let mut operators = Vec::new();
    for power in ["read-only", "tenants", "users", "migrations", "backups", "view-as"] {
        operators.push((
            power,
            text(&world.json(&format!("operator add {power}@staff.test --power {power}")).await["token"]),
        ));
    }
    let reader = operators[0].1.clone();
    let before = world.json("audit").await;

    let description = Reply::to(world.admin(Method::GET, "/v1/openapi.json")).await.body;
    let admin_routes = operations(&description, &user);
    assert!(admin_routes.len() > 80);
    for (method, path, operation) in admin_routes {
        let status = async |token: &str| {
            let request = world.http.request(method.clone(), format!("{}{path}", world.server.admin_url));
            request.bearer_auth(token).send().await.unwrap().status().as_u16()
        };
        for token in ["", &stranger, &member] {
            assert_eq!(status(token).await, 401, "{method} {path}");
        }
        if ["router", "service"].map(|tag| json!([tag])).contains(&operation["tags"]) {
            assert_eq!(
                (status(&reader).await, Reply::to(world.admin(method.clone(), &path)).await.status),
                (401, 401),
                "{method} {path}"
            );
            continue;
        }
        assert_eq!(status(&router).await, 401, "{method} {path}");
        let powers = operation["x-powers"].as_array().unwrap_or_else(|| panic!("{method} {path} has no rule"));
        assert!(method == Method::GET || !powers.contains(&json!("read-only")), "{method} {path}");
        for (power, token) in &operators {
            match powers.contains(&json!(power)) {
                false => assert_eq!(status(token).await, 403, "{power}: {method} {path}"),
                true if method == Method::GET => {
                    assert!(!matches!(status(token).await, 401 | 403 | 500), "{power}: {path}")
                }
                true => {}
            }
        }
    }

    let people_description = world.get("acme", "", "/auth/v1/openapi.json").await.body;
    for (method, path, operation) in operations(&people_description, &user) {
        let status = async |token: &str| world.call("acme", token, &format!("{method} {path}"), json!({})).await.status;
        let refused = [status("").await, status(&reader).await, status(&stranger).await];
        match operation["tags"][0].as_str().unwrap() {
            "anyone" if method == Method::GET => assert!(refused.iter().all(|status| *status == refused[0]), "{path}"),
            "anyone" => {
                assert!(refused.iter().all(|status| (400..500).contains(status)), "{method} {path}: {refused:?}")
            }
            "account" => assert_eq!(refused, [401, 401, 403], "{method} {path}"),
            "team" => assert_eq!((refused, status(&member).await), ([401, 401, 403], 403), "{method} {path}"),
            tag => panic!("{method} {path} has no rule for its tag {tag}"),
        }
    }
    assert_eq!(world.json("audit").await, before, "a refused request has changed something");

    for description in [description, people_description] {
        for reference in
            description.to_string().split("#/components/schemas/").skip(1).map(|rest| rest.split('"').next().unwrap())
        {
            assert!(description["components"]["schemas"].get(reference).is_some(), "{reference} is not described");
        }
    }
}

#[tokio::test]
async fn an_admin_rises_above_neither_their_rank_nor_the_features_and_takes_over_no_account() {
    let inbox = Inbox::start().await;
    let world = inbox.setup().with_tenants().await;
    let [owner, admin, shared, outsider] = [
        world.user("owner@acme.test").await,
        world.user("admin@acme.test").await,
        world.user("shared@both.test").await,
        world.user("outsider@globex.test").await,
    ];
    world
        .script(
            "feature set acme notes.*
             tenant set acme --code ACM
             role set Payroll payroll.*
             member set acme owner@acme.test --rank owner
             member set acme admin@acme.test --rank admin
             member set acme shared@both.test
             member set globex shared@both.test --rank owner
             member set globex outsider@globex.test",
        )
        .await;
    let token = world.sign_in("acme", "admin@acme.test").await;
    let change =
        async |user: &str, body| world.call("acme", &token, &format!("PATCH /auth/v1/members/{user}"), body).await;
    for (user, body, refusal) in [
        (&admin, json!({ "rank": "owner" }), (403, "rank_too_high")),
        (&shared, json!({ "rank": "owner" }), (403, "rank_too_high")),
        (&owner, json!({ "denials": ["*"] }), (403, "rank_too_high")),
        (&shared, json!({ "grants": ["payroll.view"] }), (403, "not_a_feature")),
        (&shared, json!({ "roles": ["payroll"] }), (403, "not_a_feature")),
        (&shared, json!({ "primary": true }), (403, "not_yours")),
        (&shared, json!({ "email": "admin2@acme.test" }), (422, "bad_json")),
        (&shared, json!({ "password": "known to the admin" }), (422, "bad_json")),
        (&shared, json!({ "phone": "+37120000000" }), (422, "bad_json")),
        (&shared, json!({ "status": "invited" }), (409, "already_member")),
        (&outsider, json!({}), (404, "not_found")),
    ] {
        assert_eq!(change(user, body.clone()).await.refusal(), refusal, "{body}");
    }
    assert_eq!(world.call("acme", &token, &format!("DELETE /auth/v1/members/{owner}"), Value::Null).await.status, 403);
    change(&shared, json!({ "grants": ["*"], "rank": "admin" })).await.data();
    let raised = world.sign_in("acme", "shared@both.test").await;
    assert_eq!(
        (world.may("acme", &raised, "notes.edit").await, world.may("acme", &raised, "payroll.view").await),
        (200, 403)
    );

    // Neither inviting someone nor registering in their name gives a way in.
    let invited =
        world.call("acme", &token, "POST /auth/v1/members", json!({ "email": "outsider@globex.test" })).await.data();
    assert!(!invited.to_string().contains("Own Name"), "{invited}");
    change(&outsider, json!({ "status": "disabled" })).await.data();
    assert_eq!(change(&outsider, json!({ "status": "approved" })).await.refusal(), (403, "not_accepted"));
    for email in ["shared@both.test", "future@globex.test"] {
        let registration = json!({ "code": "acm", "email": email, "name": "X", "password": "known to the admin", "phone": "+37120000000" });
        assert_eq!(world.post("", "register", registration).await.status, 202);
    }
    assert_eq!(world.try_password("", "shared@both.test", "known to the admin").await.status, 401);
    change(&text(&world.json("user show future@globex.test").await["id"]), json!({ "status": "approved" }))
        .await
        .data();
    world.json("member set globex future@globex.test --role viewer").await;
    assert_eq!(
        world.try_password("globex", "future@globex.test", "known to the admin").await.refusal(),
        (403, "unconfirmed")
    );
    let squatter = world.try_password("", "future@globex.test", "known to the admin").await.data();
    assert_eq!(squatter["memberships"].as_array().unwrap().len(), 1);
    let squatter = text(&squatter["token"]);
    assert_eq!(world.call("", &squatter, "POST /auth/v1/switch", json!({ "tenant": "globex" })).await.status, 403);
    world.post("globex", "phone/code", json!({ "phone": "+37120000000" })).await.data();
    world.post("acme", "phone/code", json!({ "phone": "+37120000000" })).await.data();
    let by_phone = json!({ "phone": "+37120000000", "code": inbox.codes().await[0]["code"] });
    assert_eq!(world.post("globex", "phone/sign-in", by_phone).await.refusal(), (403, "unconfirmed"));

    world.post("", "reset/request", json!({ "email": "future@globex.test" })).await.data();
    world
        .post("", "reset", json!({ "token": inbox.token("future@globex.test").await, "password": PASSWORD }))
        .await
        .data();
    assert_eq!(world.read("globex", &world.sign_in("globex", "future@globex.test").await).await, 200);
    assert_eq!(world.get("acme", &squatter, "/auth/v1/me").await.status, 401);
    assert_eq!(world.json("user show future@globex.test").await["phone"], Value::Null);

    world.run("member remove acme owner@acme.test --yes").await.refused(&["handing over"]);
    let boss = world.sign_in("acme", "owner@acme.test").await;
    world.call("acme", &boss, &format!("PATCH /auth/v1/members/{admin}"), json!({ "rank": "owner" })).await.data();
    assert_eq!(world.get("acme", &boss, "/auth/v1/check").await.headers["x-user-rank"], "admin");
    let log = world.get("acme", &boss, "/auth/v1/audit?tenant=globex&limit=1000").await.data();
    let acme = world.json("tenant show acme").await["id"].take();
    assert!(
        log[0]["actor"] == format!("user:{owner}")
            && log.as_array().unwrap().iter().all(|entry| entry["tenantId"] == acme),
        "{log}"
    );
}
