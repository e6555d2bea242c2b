//! Once every job has ended, the clusters and the store must have what is in use, and nothing else.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::{
    Run,
    operations::{PATIENCE, POLL},
    stage::CLUSTERS,
};
use crate::harness::eventually;

/// Longer than the upkeep loop takes to start what is due.
const QUIET: Duration = Duration::from_secs(2);

const UNDER_WAY: &str = "
    SELECT concat_ws(' ', 'the job', kind, label, id, status, trouble) FROM jobs WHERE finished_at IS NULL
    UNION ALL SELECT 'the grace period of the placement ' || id FROM placements WHERE kept_until IS NOT NULL AND job_id IS NULL";

const STRAY_RECORDS: &str = "
    SELECT concat_ws(' ', purpose, 'placement', id, 'of the job', job_id) FROM placements p
    WHERE job_id IS NOT NULL OR held OR read_only
       OR (purpose NOT IN ('spare', 'template') AND NOT EXISTS (SELECT FROM tenants WHERE placement_id = p.id))
    UNION ALL SELECT 'host ' || id FROM hosts h WHERE NOT EXISTS (SELECT FROM placements WHERE host_id = h.id)
    UNION ALL SELECT 'move ' || job_id FROM moves
    UNION ALL SELECT 'unfinished backup ' || id FROM backups WHERE NOT finished";

const FILES: &str = "SELECT format('fleet/tenants/%s/%s/%s.zst.age', tenant_id, id, name)
                     FROM backups, unnest(ARRAY['data.dump', 'manifest.json']) name WHERE finished";

/// The databases, schemas and roles of the cluster's placements and hosts.
fn names_on(cluster: &str) -> String {
    format!(
        "WITH here AS (SELECT p.* FROM placements p JOIN clusters c ON c.id = cluster_id WHERE c.name = '{cluster}')
         SELECT schema_name FROM here WHERE host_id IS NOT NULL
         UNION ALL SELECT 'tn_' || replace(id::text, '-', '') || suffix
                   FROM here, unnest(ARRAY['', '_owner', '_app', '_migrator']) suffix WHERE suffix <> '' OR host_id IS NULL
         UNION ALL SELECT DISTINCT 'tn_host_' || replace(host_id::text, '-', '') || suffix
                   FROM here, unnest(ARRAY['', '_members', '_migrator']) suffix WHERE host_id IS NOT NULL"
    )
}

/// A copy keeps its source's schema name, so a name counts as often as it is there.
fn differences(place: &str, mut expected: Vec<String>, actual: Vec<String>) -> Vec<String> {
    let mut findings = Vec::new();
    for name in actual {
        match expected.iter().position(|other| *other == name) {
            Some(at) => _ = expected.swap_remove(at),
            None => findings.push(format!("stray in {place}: {name}")),
        }
    }
    findings.extend(expected.iter().map(|name| format!("missing from {place}: {name}")));
    findings
}

impl Run {
    pub(super) async fn check_strays(&self) {
        let (deadline, jobs) = (Instant::now() + PATIENCE, async || self.in_catalog("SELECT count(*) FROM jobs").await);
        // A look counts only if no job ran from a while before it until its end.
        let findings = loop {
            let (before, under_way) = (jobs().await, self.in_catalog(UNDER_WAY).await);
            if under_way.is_empty() {
                self.sweep_now().await;
                sleep(QUIET).await;
                if jobs().await == before {
                    let strays = self.strays().await;
                    if jobs().await == before {
                        break strays;
                    }
                }
            }
            if Instant::now() > deadline {
                break vec![format!("the jobs do not end: {under_way:?}")];
            }
            sleep(POLL).await;
        };
        findings.into_iter().for_each(|finding| self.report.find(finding));
    }

    /// The next sweep of a backup that was abandoned early in a long run may be many minutes away.
    async fn sweep_now(&self) {
        let now = &self.in_catalog("SELECT now()").await[0];
        self.in_catalog(&format!("UPDATE abandoned_backups SET sweep_at = '{now}'")).await;
        let due = format!("SELECT id FROM abandoned_backups WHERE sweep_at = '{now}'");
        eventually("the sweeps begin", async || self.in_catalog(&due).await.is_empty()).await;
    }

    async fn strays(&self) -> Vec<String> {
        let mut findings = differences("the catalog", Vec::new(), self.in_catalog(STRAY_RECORDS).await);
        for (name, part) in CLUSTERS {
            let postgres = self.stage.postgres(part).lock_owned().await;
            let mut found = postgres.objects().await;
            found.retain(|name| name.starts_with("tn_"));
            found.extend(postgres.replication().await);
            findings.extend(differences(name, self.in_catalog(&names_on(name)).await, found));
        }
        let mut found = self.stage.store.keys("fleet/tenants/").await;
        found.extend(self.stage.store.upload_keys().await.iter().map(|key| format!("an upload to {key}")));
        findings.extend(differences("the store", self.in_catalog(FILES).await, found));
        findings
    }
}
