//! A restore holds exactly the commits made before its moment, whatever the tenant and its neighbours have been through.

use aws_lc_rs::digest::{SHA256, digest};
use chrono::{TimeDelta, Utc};

use super::{
    Archived,
    apart::{SLOT_LIMIT, fill_segments, log_of},
    ledger::{Ledger, assert_restores, assert_restores_in_turn, written},
};
use crate::harness::{Admin, Postgres, Setup, eventually, first_value};

const LARGE_TABLE: &str = "CREATE TABLE large AS SELECT n, md5(n::text) AS body FROM generate_series(1, 20000) AS n;
                           CREATE INDEX ON large (n); CREATE INDEX ON large USING hash (body);
                           CREATE INDEX ON large USING gin ((ARRAY[n % 100])); CREATE INDEX ON large USING brin (n)";

/// Changes a table that the base backup has and that a restore does not fetch, and then replaces it.
async fn churn(postgres: &Postgres) {
    let session = postgres.superuser("neighbour").await;
    for sql in [
        "UPDATE large SET body = upper(body) WHERE n % 7 = 0",
        "DELETE FROM large WHERE n > 10000",
        "VACUUM large",
        "CREATE DATABASE copied STRATEGY file_copy",
        "INSERT INTO large SELECT n, 'again' FROM generate_series(1, 3000) AS n",
        "REINDEX TABLE large",
        "VACUUM FULL pg_class",
        "TRUNCATE large",
        "DROP TABLE large",
        LARGE_TABLE,
        "DROP DATABASE copied",
    ] {
        session.batch_execute(sql).await.unwrap();
    }
    fill_segments(postgres, 1).await;
}

#[tokio::test]
async fn twenty_random_moments_on_postgres_15() {
    twenty_random_moments(15).await;
}

#[tokio::test]
async fn twenty_random_moments_on_postgres_18() {
    twenty_random_moments(18).await;
}

/// `TENANTRY_TEST_SEED` gives other moments.
async fn twenty_random_moments(major: u32) {
    let postgres = Postgres::start(major, &[SLOT_LIMIT]).await;
    for name in ["neighbour", "doomed"] {
        postgres.execute("postgres", &format!("CREATE DATABASE {name}")).await;
        postgres.execute(name, LARGE_TABLE).await;
    }
    let (archived, catalog) = Archived::apart(postgres, &[], None).await;
    let (mut ledgers, start) = (Ledger::both(&archived, "").await, Utc::now());
    archived.create("initech", "database").await;
    let mut late = Ledger::start(&archived, "initech", "").await;
    churn(&archived.postgres).await;
    archived.postgres.execute("doomed", "DELETE FROM large WHERE n % 2 = 0").await;
    archived.postgres.execute("postgres", "DROP DATABASE doomed").await;
    let in_no_base = late.moment().await;
    late.stop();
    tokio::join!(archived.take_base(), churn(&archived.postgres));
    churn(&archived.postgres).await;
    let length = (ledgers[0].moment().await - start).num_microseconds().unwrap();
    ledgers.iter_mut().for_each(Ledger::stop);

    let (catalog, mut quiet) = (catalog.superuser("catalog").await, String::new());
    eventually("the window goes on past the last commit", async || {
        quiet = first_value(&catalog, "SELECT to_jsonb(ends_at) #>> '{}' FROM archive_spans WHERE ends_at > marked_at")
            .await;
        !quiet.is_empty()
    })
    .await;
    assert_restores(&archived, &[(&ledgers[0], quiet.parse().unwrap()), (&late, in_no_base)]).await;

    let seed = std::env::var("TENANTRY_TEST_SEED").unwrap_or_default();
    let moment = |number| {
        let hash = digest(&SHA256, format!("{seed} {major} {number}").as_bytes());
        start + TimeDelta::microseconds(i64::from_be_bytes(hash.as_ref()[..8].try_into().unwrap()).rem_euclid(length))
    };
    assert_restores_in_turn(&archived, &mut ledgers, &(0..20).map(moment).collect::<Vec<_>>()).await;
    assert!(archived.objects("wal").len() > 3 && archived.windows().await.len() == 1);
}

#[tokio::test]
async fn moments_before_during_and_after_an_online_move() {
    let setup = Setup::on(15, Admin::Superuser).postgres("wal_level=logical").postgres("log_replication_commands=on");
    let archived = Archived::start(setup).await;
    let other = Postgres::start(18, &["wal_level=logical"]).await;
    archived.json(&format!("cluster add other {}", other.url(Admin::Superuser, "postgres"))).await;
    archived.json("tenant create initech --isolation schema --cluster other").await;
    archived.json("cluster archive other --keep 1h").await;
    let [mut acme, mut globex] = Ledger::both(&archived, "--gateway").await;
    let mut resident = Ledger::start(&archived, "initech", "").await;

    let before = acme.moment().await;
    archived.json("tenant move acme --to other").await;
    archived.failpoints("move-tenant/cut-over=hold");
    let (_, during) = tokio::join!(archived.json("tenant move globex --to other"), async {
        archived.job_at("move-tenant", "cut-over").await;
        assert_eq!(other.value("SELECT count(*) FROM pg_subscription WHERE subenabled").await, "1");
        let during = globex.moment().await;
        archived.failpoints("");
        during
    });
    assert!(archived.jobs("kind=move-tenant").await.iter().all(|job| job["output"]["online"] == true));
    let (after, _) = tokio::join!(acme.moment(), globex.moment());
    [&mut acme, &mut globex, &mut resident].into_iter().for_each(Ledger::stop);

    // At that moment the resident's database had the subscription, which would ask the source for its slot.
    let subscribers = || log_of(&archived.postgres).matches("START_REPLICATION SLOT").count();
    let subscribed = subscribers();
    let moments = [(&resident, during), (&acme, before), (&globex, during), (&acme, after), (&globex, after)];
    assert_restores(&archived, &moments).await;
    assert!(subscribed > 0 && subscribers() == subscribed);
}

#[tokio::test]
async fn a_cluster_that_is_lost_for_good_takes_at_most_ten_seconds_of_writes_with_it() {
    let (mut archived, _catalog) = Archived::apart(Postgres::start(15, &[SLOT_LIMIT]).await, &[], None).await;
    let other = Postgres::start(15, &[]).await;
    archived.json(&format!("cluster add other {} --dedicated", other.url(Admin::Plain, "postgres"))).await;
    let mut ledgers = Ledger::both(&archived, "").await;
    for _ in 0..2 {
        archived.caught_up().await;
    }
    ledgers[0].moment().await;
    let loss = Utc::now();
    archived.world.postgres.crash();
    ledgers.iter_mut().for_each(Ledger::stop);

    eventually("the loss is noticed", async || archived.archive().await["trouble"].is_string()).await;
    let [_, end] = archived.windows().await[0];
    assert!(loss - end < TimeDelta::seconds(10), "the window ends at {end}, and the cluster was lost at {loss}");
    let restore = |slug: &str, at| format!("backup restore {slug} --at {} --cluster other --yes", written(at));
    archived.run(&restore("acme", Utc::now())).await.refused(&["outside the window"]);
    for (slug, ledger) in ["acme", "globex"].into_iter().zip(&ledgers) {
        archived.json(&restore(slug, end)).await;
        ledger.assert_held_by(&archived, slug, end).await;
    }
}
