//! Runs `tests/postgrest-js`: Supabase's own client against the data API.

use std::{fs, path::Path};

use crate::harness::*;

#[tokio::test]
async fn supabases_client_passes_its_suite_in_both_modes() {
    let suite = Path::new(env!("CARGO_MANIFEST_DIR")).join("postgrest-js");
    let lock = fs::read_to_string(suite.join("package-lock.json")).unwrap();
    assert!(!lock.contains("\"resolved\""), "the lock file must work with any registry");
    Ran::of(&mut npm(&suite, &["ci", "--prefer-offline", "--no-audit", "--ignore-scripts"])).await.ok();
    Ran::of(&mut npm(&suite, &["run", "lint"])).await.ok();

    for (major, isolation) in [(15, "schema"), (18, "database")] {
        // On the bare base domain the token names the tenant, and `fetch` cannot set a Host header.
        let setup = Setup::on(major, Admin::Plain).with("TENANTRY_BASE_DOMAIN", "localhost");
        let world = setup.with("TENANTRY_MAX_ROWS", "50").empty().await;
        world.write("V1__library.sql", fs::read(suite.join("schema.sql")).unwrap());
        world.migrate("").await.ok();
        world.create("acme", isolation).await;
        let url = format!("{}/rest/v1", world.server.router_url.replace("127.0.0.1", "localhost"));
        let ran =
            Ran::of(npm(&suite, &["test"]).env("REST_URL", url).env("REST_TOKEN", world.token("acme").await)).await;
        assert!(ran.code == Some(0) && !ran.stdout.contains(" pass 0"), "{isolation}: {}{}", ran.stdout, ran.stderr);
    }
}
