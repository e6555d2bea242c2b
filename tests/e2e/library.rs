//! An application that embeds the router.

use std::time::Duration;

use axum::{Router, extract::Query, routing::get};
use tenantry_router::{AnonymousDb, Caller, HostTenant, Tenancy, TenantDb};

use crate::harness::*;

async fn run_sql(Query(query): Query<std::collections::HashMap<String, String>>, db: TenantDb) -> String {
    let value = first_value(&db, &query["q"]).await;
    assert_ne!(value, "panic", "the handler was asked to");
    value
}

struct Application {
    world: World,
    url: String,
}

impl Application {
    async fn start() -> Self {
        let world = Setup::default().with("TENANTRY_CONNECTION_LIMIT", "2").with_tenants().await;
        assert!(
            Tenancy::connect(&world.server.admin_url, "wrong").await.unwrap_err().to_string().contains("router token")
        );
        let tenancy = world.tenancy().await;
        let public = async |HostTenant(tenant): HostTenant, AnonymousDb(db): AnonymousDb| {
            format!("{} {}", tenant.slug(), first_value(&db, "SELECT 1").await)
        };
        let routes = Router::new()
            .route("/sql", get(run_sql))
            .route("/who", get(async |caller: Caller| caller.tenant().slug().to_string()))
            .route("/public", get(public))
            .merge(tenancy.routes())
            .layer(tenancy);
        Self { world, url: serve(routes).await }
    }

    fn request(&self, token: &str, path: &str) -> reqwest::RequestBuilder {
        self.world.http.get(format!("{}{path}", self.url)).header("host", "acme.example.com").bearer_auth(token)
    }

    async fn text(&self, token: &str, path: &str) -> (u16, String) {
        let response = self.request(token, path).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }
}

#[tokio::test]
async fn an_embedded_router_follows_the_control_plane() {
    let mut application = Application::start().await;
    let (token, other) = (application.world.token("acme").await, application.world.token("globex").await);
    assert_eq!(application.text(&token, "/who").await, (200, "acme".into()));
    assert_eq!(application.text(&token, "/rest/v1/notes").await, (200, "[]".into()));
    assert_eq!(application.text("", "/public").await, (200, "acme 1".into()));
    assert_eq!((application.text("", "/sql?q=").await.0, application.text(&other, "/sql?q=").await.0), (401, 403));

    application.world.server.start().await;
    application.world.json("tenant suspend acme").await;
    eventually("the suspension arrives", async || application.text(&token, "/who").await.0 == 403).await;
}

#[tokio::test]
async fn a_connection_that_has_lost_its_prepared_statements_is_not_used_again() {
    let application = Application::start().await;
    let token = application.world.token("acme").await;
    let backend = async |sql: &str| {
        let request = application.request(&token, "/sql").query(&[("q", format!("{sql} SELECT pg_backend_pid()"))]);
        request.send().await.unwrap().text().await.unwrap().parse::<u32>().unwrap()
    };
    assert_eq!(application.text(&token, "/rest/v1/notes").await, (200, "[]".into()));
    let deallocated = backend("DEALLOCATE ALL;").await;
    assert_eq!(application.text(&token, "/rest/v1/notes").await, (200, "[]".into()));
    assert_ne!(backend("").await, deallocated);
}

#[tokio::test]
async fn nothing_of_one_request_reaches_the_next_on_the_same_connection() {
    let application = Application::start().await;
    let token = application.world.token("acme").await;
    let send = |sql: &str| application.request(&token, "/sql").query(&[("q", sql)]);
    let traces = "SELECT concat_ws('|', current_setting('app.user_id'), (SELECT count(*) FROM notes), to_regclass('pg_temp.left_over'),
                         (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))";
    let dirty = "SET app.user_id = 'someone'; CREATE TEMP TABLE left_over (); SELECT FROM pg_advisory_lock(1); COMMIT; BEGIN; INSERT INTO notes DEFAULT VALUES";
    let value = async |sql: &str| send(sql).send().await.unwrap().text().await.unwrap();
    value(dirty).await;
    assert_eq!(value(traces).await, "|0|0");
    assert!(send(&format!("{dirty}; SELECT 'panic'")).send().await.is_err());
    assert_eq!(value(traces).await, "|0|0");

    let sleeping = format!("{dirty}; SELECT pg_sleep(600)");
    tokio::select! {
        _ = send(&sleeping).timeout(Duration::from_secs(60)).send() => panic!("it should still be sleeping"),
        () = application.world.statement_running("pg_sleep(600)") => {}
    }
    assert_eq!(value(traces).await, "|0|0");
}

#[tokio::test]
async fn only_a_trusted_proxy_chooses_the_host() {
    let world = Setup::default().with_tenants().await;
    let token = text(&world.json("router-token create shop").await["token"]);
    for (proxy, prefix_length, slug) in [([127, 0, 0, 0], 8, "globex"), ([127, 0, 0, 2], 32, "acme")] {
        let builder = Tenancy::builder(&world.server.admin_url, &token).trust_proxy(proxy.into(), prefix_length);
        let whose = async |HostTenant(tenant): HostTenant| tenant.slug().to_string();
        let url = serve(Router::new().route("/", get(whose)).layer(builder.connect().await.unwrap())).await;
        let request = world.http.get(url).header("host", "acme.example.com");
        let answer = request.header("x-forwarded-host", "globex.example.com").send().await.unwrap();
        assert_eq!(answer.text().await.unwrap(), slug);
    }
}
