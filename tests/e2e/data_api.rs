use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::harness::*;

const ITEMS: &str = r#"CREATE TABLE items (
    id int PRIMARY KEY, name text, price numeric, "odd, ""name" text, tenant text DEFAULT current_setting('app.tenant_id', true));
INSERT INTO items VALUES (1, 'apple', 1.5), (2, 'Banana', 3), (3, 'a,"b', NULL);"#;

struct Api {
    world: World,
    token: String,
}

impl Api {
    async fn start() -> Self {
        let world = Setup::default().start().await;
        world.write("V2__items.sql", ITEMS);
        world.migrate("").await.ok();
        world.create("acme", "schema").await;
        Self { token: world.token("acme").await, world }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.world.routed(method, "acme.example.com", &self.token, &format!("/rest/v1/{path}"))
    }

    async fn get(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::GET, path)).await
    }
}

#[tokio::test]
async fn rows_are_selected_filtered_ordered_and_limited() {
    let api = Api::start().await;
    for (query, ids) in [
        ("id=eq.1", json!([1])),
        ("id=neq.1&price=is.null", json!([3])),
        ("price=gt.1.5", json!([2])),
        ("id=gte.2&id=lt.3", json!([2])),
        ("price=not.lte.1.5", json!([2])),
        ("name=like.b*", json!([])),
        ("name=ilike.b*", json!([2])),
        (r#"name=in.(apple,"a,\"b")"#, json!([1, 3])),
        ("name=eq.';DROP TABLE items;--", json!([])),
        ("order=price.desc.nullslast,id&limit=2&offset=1", json!([1, 3])),
    ] {
        let rows = api.get(&format!("items?{query}")).await.body;
        assert_eq!(rows.as_array().unwrap().iter().map(|row| row["id"].clone()).collect::<Value>(), ids, "{query}");
    }
    assert_eq!(
        api.get(r#"items?id=eq.1&select=title:name,"odd, \"name""#).await.body,
        json!([{ "title": "apple", "odd, \"name": null }])
    );
    let counted = Reply::to(api.request(Method::GET, "items?limit=2").header("prefer", "count=exact")).await;
    assert_eq!((counted.status, counted.headers["content-range"].to_str().unwrap()), (206, "0-1/3"));
}

#[tokio::test]
async fn rows_are_inserted_updated_and_deleted() {
    let api = Api::start().await;
    let returning = |request: RequestBuilder| Reply::to(request.header("prefer", "return=representation"));
    let rows = r#"[{"id": 4, "price": 12345678901234567890.123456789}, {"price": null, "id": 5}]"#;
    let inserted = returning(api.request(Method::POST, "items?select=id,tenant").body(rows)).await;
    let tenant = api.world.json("tenant show acme").await["id"].take();
    assert_eq!(
        (inserted.status, inserted.body),
        (201, json!([{ "id": 4, "tenant": tenant }, { "id": 5, "tenant": tenant }]))
    );
    assert_eq!(api.world.sql("acme", "SELECT price FROM items WHERE id = 4").await, "12345678901234567890.123456789");
    assert_eq!(returning(api.request(Method::POST, "notes").body("{}")).await.body, json!([{ "id": 1, "body": null }]));

    assert_eq!(
        Reply::to(api.request(Method::PATCH, "items?id=gt.3").json(&json!({ "name": "pear" }))).await.status,
        204
    );
    assert_eq!(
        returning(api.request(Method::DELETE, "items?name=eq.pear&select=id")).await.body,
        json!([{ "id": 4 }, { "id": 5 }])
    );
    assert_eq!(api.get("items").await.body.as_array().unwrap().len(), 3);
}

#[tokio::test]
async fn a_bad_request_gets_postgrests_error_and_changes_nothing() {
    let api = Api::start().await;
    let (deep, large) = (format!(r#"{{"name": {}}}"#, "[".repeat(5000)), " ".repeat(11 << 20));
    for (method, path, body, status, code) in [
        (Method::GET, "nothing", "", 404, "PGRST205"),
        (Method::GET, "pg_roles", "", 404, "PGRST205"),
        (Method::GET, "refinery_schema_history", "", 404, "PGRST205"),
        (Method::GET, "items_pkey", "", 404, "PGRST205"),
        (Method::GET, "notes_id_seq", "", 404, "PGRST205"),
        (Method::GET, "items?select=nothing", "", 400, "42703"),
        (Method::GET, "items?id=eq.one", "", 400, "22P02"),
        (Method::GET, "items?id=1", "", 400, "PGRST100"),
        (Method::GET, "items?limit=-1", "", 400, "PGRST100"),
        (Method::GET, "items?select=notes(id)", "", 400, "PGRST127"),
        (Method::GET, "items?or=(id.eq.1)", "", 400, "PGRST127"),
        (Method::POST, "items", "{", 400, "PGRST102"),
        (Method::POST, "items", &deep, 400, "PGRST102"),
        (Method::POST, "items", &large, 413, "PGRST102"),
        (Method::POST, "items", r#"[{"id": 8}, {"name": "x"}]"#, 400, "PGRST102"),
        (Method::POST, "items", r#"{"nothing": 1}"#, 400, "PGRST204"),
        (Method::POST, "items", r#"[{"id": 9}, {"id": 1}]"#, 409, "23505"),
        (Method::PATCH, "items?id=eq.1", r#"{"nothing": 1}"#, 400, "PGRST204"),
        (Method::PATCH, "items", r#"{"name": "all"}"#, 400, "21000"),
        (Method::DELETE, "items", "", 400, "21000"),
    ] {
        let reply = Reply::to(api.request(method, path).body(body.to_owned())).await;
        assert_eq!((reply.status, reply.body["code"].as_str()), (status, Some(code)), "{path}: {reply:?}");
    }
    assert_eq!(
        api.world.sql("acme", "SELECT string_agg(name, ' ' ORDER BY id) FROM items").await,
        "apple Banana a,\"b"
    );
}

#[tokio::test]
async fn a_prepared_statement_survives_a_change_of_its_columns() {
    let api = Api::start().await;
    assert_eq!(api.get("items?id=eq.1&select=*").await.status, 200);
    api.world.write(
        "V3__retype.sql",
        "ALTER TABLE items ALTER id TYPE text, DROP price, DROP tenant, DROP \"odd, \"\"name\"",
    );
    api.world.migrate("").await.ok();
    assert_eq!(api.get("items?id=eq.1&select=*").await.body, json!([{ "id": "1", "name": "apple" }]));
}
