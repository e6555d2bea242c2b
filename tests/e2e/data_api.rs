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
async fn an_answer_is_the_same_whoever_joins_its_rows_and_has_the_same_limit() {
    let api = Api::start().await;
    // Asked for a count, PostgreSQL joins them.
    let both = async |path: &str| {
        let ask = async |prefer| {
            let answer = api.request(Method::GET, path).header("prefer", prefer).send().await.unwrap();
            (answer.status().is_success(), answer.text().await.unwrap())
        };
        let answer = ask("").await;
        assert_eq!(answer, ask("count=exact").await, "{path}");
        answer
    };
    for query in ["id=eq.9", "id=eq.3", "order=id.desc&limit=2", "select=n:name,price::text", "select=count"] {
        assert!(both(&format!("items?{query}")).await.0, "{query}");
    }
    assert!(both("items?select=name::int").await.1.contains("22P02"));

    api.world.sql("acme", "UPDATE items SET name = repeat('x', 90 << 20)").await;
    let (is_served, refusal) = both("items").await;
    assert!(!is_served && refusal.contains("over 256 MB"), "{refusal:.200}");
    assert!(both("items?select=a:name,b:name,c:name&id=eq.1").await.1.contains("over 256 MB"));
    assert_eq!(both("items?select=id&id=eq.2").await.1, r#"[{"id":2}]"#);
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
        (Method::GET, "items?select=notes(id)", "", 400, "PGRST200"),
        (Method::GET, "items?or=(id.eq.1", "", 400, "PGRST100"),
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

#[tokio::test]
async fn tenants_share_a_schema_until_one_is_changed_by_hand() {
    let world = Setup::default().with_tenants().await;
    let (acme, globex) = (world.token("acme").await, world.token("globex").await);
    for (slug, token) in [("acme", &acme), ("globex", &globex)] {
        let write = world.routed(Method::POST, &format!("{slug}.example.com"), token, "/rest/v1/notes");
        assert_eq!(Reply::to(write.body("{}")).await.status, 201);
    }
    let metrics = world.metrics().await;
    assert!(metrics.contains("tenantry_schemas_cached 1\n"), "{metrics}");

    let owner = world.session("acme --owner").await;
    for (change, path) in [
        ("CREATE TABLE plans (note_id bigint)", "plans"),
        ("ALTER TABLE notes ADD extra int", "notes?extra=is.null"),
        ("ALTER TABLE plans ADD FOREIGN KEY (note_id) REFERENCES notes", "notes?select=plans(*)"),
        ("CREATE FUNCTION one() RETURNS int STABLE RETURN 1", "rpc/one"),
    ] {
        owner.batch_execute(change).await.unwrap();
        let path = format!("/rest/v1/{path}");
        assert_eq!(world.get("acme", &acme, &path).await.status, 200, "{change}");
        assert!(matches!(world.get("globex", &globex, &path).await.status, 400 | 404), "{change}");
    }
    owner.batch_execute("DROP TABLE plans").await.unwrap();
    assert_eq!(world.get("acme", &acme, "/rest/v1/plans").await.body["code"], "PGRST205");

    world.write("V2__hide.sql", "COMMENT ON TABLE notes IS 'Internal (@hidden).'");
    world.migrate("").await.ok();
    assert_eq!((world.read("acme", &acme).await, world.read("globex", &globex).await), (404, 404));
}

#[tokio::test]
async fn one_setting_turns_the_api_off() {
    let world = Setup::default().with("TENANTRY_DATA_API", "false").start().await;
    world.create("acme", "schema").await;
    let token = world.token("acme").await;
    for path in ["/rest/v1/notes", "/live/v1/notes"] {
        let reply = world.get("acme", &token, path).await;
        assert_eq!((reply.status, reply.body["code"].as_str()), (404, Some("data_api_off")));
    }
    assert_eq!(world.get("acme", &token, "/auth/v1/check").await.status, 200);
}
