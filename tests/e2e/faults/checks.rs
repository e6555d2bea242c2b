//! What must be true once the faults are over.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use reqwest::Method;
use serde_json::{Value, json};
use tenantry_tenant_schema::explain;
use tokio::time::{sleep, timeout};

use super::{
    Run,
    ledger::Contents,
    operations::{PATIENCE, POLL},
    plan::Kind,
    stage::Part,
    writers::{DIRECT_WRITES, GATEWAY_WRITES, ROUTED_READS, ROUTED_WRITES},
};
use crate::harness::{column, text};

const RESTORED: &str = "backups restored and compared at the end";
const CLAIMED_AGAIN: &str = "jobs that were claimed more than once";
/// For a tenant to take a write, with nothing in the way.
const WRITE_PATIENCE: Duration = Duration::from_secs(60);

impl Run {
    pub(super) async fn check(&self) {
        // Before the checks add work of their own.
        self.check_effort().await;
        self.report.log("checking the jobs and what they have left");
        self.check_strays().await;
        self.check_jobs().await;
        self.report.log("checking the tenants");
        self.check_tenants().await;
        self.report.log("checking the backups");
        self.check_backups().await;
        for (at, server) in self.stage.servers.iter().enumerate() {
            for line in server.lock().await.log().lines().filter(|line| line.contains("panicked at")) {
                self.report.find(format!("process {at}: {line}"));
            }
        }
    }

    pub(super) async fn in_catalog(&self, sql: &str) -> Vec<String> {
        column(&*self.stage.postgres(Part::Catalog).lock().await.superuser("catalog").await, sql).await
    }

    async fn check_effort(&self) {
        for (what, condition) in
            [("jobs", "true"), (CLAIMED_AGAIN, "epoch > 1"), ("jobs that failed and were undone", "status = 'failed'")]
        {
            self.report.add(what, self.in_catalog(&format!("SELECT id FROM jobs WHERE {condition}")).await.len());
        }
        let mut kinds = Kind::DECK.to_vec();
        kinds.dedup();
        for kind in kinds {
            self.report.require(&kind.tally(), self.plan.least() / Kind::DECK.len());
        }
        for what in [ROUTED_WRITES, DIRECT_WRITES, GATEWAY_WRITES, ROUTED_READS] {
            self.report.require(what, self.plan.faults.len());
        }
        self.report.require(CLAIMED_AGAIN, self.plan.faults.len() / 15);
    }

    /// A fault may make a job give up, but not one that has passed the point where it can be undone.
    async fn check_jobs(&self) {
        let sql = "SELECT concat_ws(' ', kind, label, id, error) FROM jobs WHERE status = 'failed' AND NOT cancellable";
        for job in self.in_catalog(sql).await {
            self.report.find(format!("a job was left half done: {job}"));
        }
    }

    async fn check_tenants(&self) {
        let live = self.progress.borrow().live.clone();
        let listed = self.look("/v1/tenants?all=true&limit=1000").await;
        let listed: Vec<_> = listed.as_array().unwrap().iter().map(|tenant| text(&tenant["slug"])).collect();
        if !listed.iter().eq(&live) {
            self.report.find(format!("the tenants are {listed:?}, and should be {live:?}"));
        }
        for slug in &live {
            let write = async {
                for server in 0..2 {
                    while !self.write_routed(server, slug, &mut None).await {
                        sleep(POLL).await;
                    }
                }
                self.write_directly(slug, &self.log_in(slug, &mut None).await?).await.then_some(())
            };
            if timeout(WRITE_PATIENCE, write).await != Ok(Some(())) {
                self.report.find(format!("the tenant {slug} does not take writes"));
            }
            let contents = self.ledger.tenant(slug).clone();
            self.compare(&format!("the tenant {slug}"), slug, &contents).await;
        }
    }

    /// The tenant must have these notes, and must have run each migration once.
    async fn compare(&self, what: &str, slug: &str, contents: &Contents) {
        let Some(session) = self.log_in(slug, &mut None).await else {
            return self.report.find(format!("{what} lets nobody in"));
        };
        let sql = "SELECT ARRAY(SELECT body FROM notes), ARRAY(SELECT version FROM versions ORDER BY 1)";
        let row = match session.query_one(sql, &[]).await {
            Ok(row) => row,
            Err(error) => return self.report.find(format!("{what} cannot be read: {}", explain(&error))),
        };
        for problem in contents.judge(&row.get::<_, Vec<&str>>(0)) {
            self.report.find(format!("{what}: {problem}"));
        }
        let rollouts =
            self.progress.borrow().done.iter().filter(|at| self.plan.operations[**at].kind() == Kind::Migrate).count();
        let versions: Vec<i32> = row.get(1);
        if !versions.iter().copied().eq(1..=1 + rollouts as i32) {
            self.report.find(format!("{what} has run the migrations {versions:?}, after {rollouts} rollouts"));
        }
    }

    async fn check_backups(&self) {
        let (tenants, mut listed) = (self.ledger.tenants.borrow().clone(), Vec::new());
        for (slug, tenant) in tenants {
            let backups = self.backups_of(&slug).await;
            let is_purged = !self.progress.borrow().live.contains(&slug);
            if is_purged && backups.first().is_none_or(|newest| newest["reason"] != "before-purge") {
                self.report.find(format!("{slug} was purged without a last backup"));
            }
            for backup in backups {
                let contents = self.expected_of(&backup, &tenant);
                listed.push((slug.clone(), text(&backup["id"]), contents));
            }
        }
        for backup in self.ledger.backups.borrow().iter().filter(|made| listed.iter().all(|(_, id, _)| *id != made.id))
        {
            self.report.find(format!("the backup {} of {} is no longer listed", backup.id, backup.slug));
        }
        let restore = async |(slug, id, contents): &(String, String, Contents)| {
            if timeout(PATIENCE, self.restore(slug, id, contents)).await.is_err() {
                self.report.find(format!("restoring the backup {id} of {slug} does not end"));
            }
        };
        stream::iter(&listed).for_each_concurrent(3, restore).await;
        self.report.require(RESTORED, listed.len().max(1));
    }

    fn expected_of(&self, backup: &Value, tenant: &Contents) -> Contents {
        match self.ledger.backups.borrow().iter().find(|made| backup["id"] == made.id) {
            Some(made) => made.contents.clone(),
            None if backup["reason"] == "before-purge" => tenant.clone(),
            // A scheduled one, or a second for one operation. Its moment is not known.
            None => Contents { required: Vec::new(), ..tenant.clone() },
        }
    }

    async fn restore(&self, slug: &str, id: &str, contents: &Contents) {
        let (what, copy) = (format!("the backup {id} of {slug}"), format!("copy-{id}"));
        let (path, jobs) = (format!("/v1/tenants/{slug}/restore"), format!("tenant={copy}"));
        let reply = self.ask(Method::POST, &path, &json!({ "backup": id, "as": copy }), &jobs).await;
        if self.look(&format!("/v1/tenants/{copy}")).await["status"] != "active" {
            return self
                .report
                .find(format!("{what} does not restore: {:?}", reply.map(|reply| reply.body.to_string())));
        }
        self.compare(&what, &copy, contents).await;
        self.report.count(RESTORED);
        self.ask(Method::DELETE, &format!("/v1/tenants/{copy}?purge=true&noBackup=true"), &json!({}), &jobs).await;
    }
}
