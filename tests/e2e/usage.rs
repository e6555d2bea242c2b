//! Tenants' requests and sizes, for billing.

use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

/// Over two days, in case the test runs across midnight.
async fn requests(world: &World, slug: &str) -> i64 {
    let days = world.json(&format!("usage {slug} --days 2")).await;
    days.as_array().unwrap().iter().map(|day| day["requests"].as_i64().unwrap()).sum()
}

async fn size(world: &World, slug: &str) -> Option<i64> {
    let days = world.json(&format!("usage {slug} --days 2")).await;
    days[1]["sizeBytes"].as_i64().or(days[0]["sizeBytes"].as_i64())
}

#[tokio::test]
async fn every_router_counts_a_tenants_own_requests_and_reports_the_last_as_it_stops() {
    let mut world = Setup::default().with_tenants().await;
    let (token, other) = (world.token("acme").await, world.token("globex").await);
    let look = text(&world.json("view-as acme --reason support").await["token"]);
    assert_eq!((world.read("acme", "").await, world.read("acme", &other).await), (401, 403));
    assert_eq!((world.read("acme", &look).await, world.read("globex", &other).await), (200, 200));
    assert_eq!(world.read("acme", &token).await, 200);
    eventually("a report arrives", async || requests(&world, "acme").await > 0).await;

    let tenancy = world.tenancy().await;
    let check = format!("{}/auth/v1/check", serve(tenancy.routes()).await);
    let embedded = world.http.get(check).header("host", "acme.example.com").bearer_auth(&token);
    let ask_embedded = async || assert_eq!(Reply::to(embedded.try_clone().unwrap()).await.status, 200);
    ask_embedded().await;

    assert_eq!(world.read("acme", &token).await, 200);
    world.server.signal(Signal::SIGTERM);
    assert_eq!(world.server.exit().await, Some(0));
    // What cannot be reported is kept for the next time.
    ask_embedded().await;
    tenancy.shutdown().await;
    ask_embedded().await;
    world.server.start().await;
    tenancy.shutdown().await;
    assert_eq!((requests(&world, "acme").await, requests(&world, "globex").await), (5, 1));
}

#[tokio::test]
async fn a_period_is_totalled_with_repeated_reports_once_and_purged_tenants_too() {
    let world = Setup::default().with_tenants().await;
    let [acme, globex] =
        [world.json("tenant show acme").await["id"].take(), world.json("tenant show globex").await["id"].take()];
    let catalog = connect(&world.postgres.url(Admin::Superuser, "catalog")).await.unwrap();
    let today: i64 =
        first_value(&catalog, "SELECT (now() AT TIME ZONE 'UTC')::date - '1970-01-01'").await.parse().unwrap();
    let date = async |ago: i64| first_value(&catalog, &format!("SELECT date '1970-01-01' + {}", today - ago)).await;
    let (token, holder) = (text(&world.json("router-token create shop").await["token"]), uuid::Uuid::new_v4());
    for (number, tenant, ago, requests) in
        [(1, &acme, 3, 7), (1, &acme, 3, 7), (2, &acme, 2, 5), (3, &globex, 2, 1), (2, &acme, 2, 5), (4, &acme, 400, 9)]
    {
        let counts = json!([{ "tenant": tenant, "day": today - ago, "requests": requests }]);
        let request = world.http.post(format!("{}/v1/router/usage", world.server.admin_url)).bearer_auth(&token);
        Reply::to(request.json(&json!({ "holder": holder, "number": number, "counts": counts }))).await.data();
    }
    let days = Reply::to(world.admin(Method::GET, "/v1/tenants/acme/usage")).await.data();
    let days = days.as_array().unwrap();
    let (from, to) = (date(3).await, date(2).await);
    let first = days.iter().position(|day| *day == json!({ "day": from, "requests": 7, "sizeBytes": null })).unwrap();
    assert_eq!((days.len(), &days[first - 1]["requests"], &days[first + 1]["requests"]), (30, &json!(0), &json!(5)));

    world.json("tenant delete globex --purge --yes").await;
    catalog.batch_execute(&format!("UPDATE usage SET size_bytes = requests * 100 WHERE day <= '{to}'")).await.unwrap();
    let csv = Ran::of(world.command().args(["usage", "--csv", "--from", &from, "--to", &to])).await.ok().stdout;
    let (acme, globex) = (text(&acme), text(&globex));
    assert_eq!(
        csv,
        format!(
            "slug,requests,averageSizeBytes,peakSizeBytes,tenantId\nacme,12,600,700,{acme}\nglobex,1,100,100,{globex}\n"
        )
    );
    let page = async |cursor: &str| {
        Reply::to(world.admin(Method::GET, &format!("/v1/usage?from={from}&to={to}&limit=1&cursor={cursor}")))
            .await
            .body
    };
    let one = page("").await;
    let two = page(&text(&one["meta"]["nextCursor"])).await;
    assert!(
        one["data"][0]["slug"] != two["data"][0]["slug"] && two["meta"]["nextCursor"] == Value::Null,
        "{one} {two}"
    );

    let oldest = format!("usage --from 1970-01-01 --to {}", date(4).await);
    assert_eq!(world.json(&oldest).await[0]["requests"], 9);
    catalog.batch_execute("UPDATE schedules SET last_run_at = '-infinity' WHERE name = 'forget-jobs'").await.unwrap();
    eventually("old usage is forgotten", async || world.json(&oldest).await == json!([])).await;
    assert_eq!(world.json(&format!("usage --from {from} --to {from}")).await[0]["requests"], 7);

    for (path, status) in [
        ("/v1/tenants/acme/usage?days=0", 422),
        ("/v1/tenants/acme/usage?days=401", 422),
        ("/v1/tenants/nobody/usage", 404),
        ("/v1/usage?from=2026-02-30", 400),
        ("/v1/usage?from=-9999-01-01", 422),
        ("/v1/usage?from=2026-03-02&to=2026-03-01", 422),
        ("/v1/usage?cursor=acme", 422),
    ] {
        assert_eq!(Reply::to(world.admin(Method::GET, path)).await.status, status, "{path}");
    }
}

async fn each_tenant_is_measured_soon_after_it_is_made_and_then_daily(setup: Setup) {
    let world = setup.with_tenants().await;
    world.create("initech", "schema").await;
    let sizes = async || [size(&world, "acme").await, size(&world, "globex").await, size(&world, "initech").await];
    eventually("all are measured", async || sizes().await.iter().all(Option::is_some)).await;
    let before = sizes().await;
    let catalog = connect(&world.postgres.url(Admin::Superuser, "catalog")).await.unwrap();
    let tomorrow = "SELECT count(*) FROM placements p JOIN tenants t ON placement_id = p.id
                    WHERE (size_due_at AT TIME ZONE 'UTC')::date = (SELECT max(day) + 1 FROM usage WHERE tenant_id = t.id)";
    assert_eq!(first_value(&catalog, tomorrow).await, "3");

    for slug in ["acme", "globex"] {
        world.sql(slug, "INSERT INTO notes (body) SELECT repeat('x', 1000) FROM generate_series(1, 1000)").await;
    }
    catalog.batch_execute("UPDATE placements SET size_due_at = now()").await.unwrap();
    eventually("the rows show", async || sizes().await[..2].iter().all(|size| *size > Some(1_000_000))).await;
    assert!(before.iter().all(|size| *size < Some(200_000)), "{before:?}");
    assert_eq!(size(&world, "initech").await, before[2], "a neighbour's rows have counted");
}
on_every_cluster!(each_tenant_is_measured_soon_after_it_is_made_and_then_daily);
