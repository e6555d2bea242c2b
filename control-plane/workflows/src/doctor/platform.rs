//! The checks of the settings, the fleet and the backup stores.

use tenantry_api_types::{clusters::Cluster, ids::JobId};
use tenantry_catalog::{Catalog, Error, Result};
use tenantry_jobs::Stop;

use super::Part;
use crate::{backups, context::Context};

pub(super) fn settings(cx: &Context, clusters: &[Cluster]) -> Part {
    let mut part = Part::new("settings");
    let settings = &cx.settings;
    if settings.base_domain == "localhost" {
        part.warn("tenants are at <slug>.localhost, which only this machine reaches", "set TENANTRY_BASE_DOMAIN");
    }
    if settings.admin_listen.ip().is_unspecified() {
        part.warn(
            format!("the admin listener takes plain HTTP on every interface, at {}", settings.admin_listen),
            "keep it off public networks, or set TENANTRY_ADMIN_LISTEN to a private address",
        );
    }
    if settings.trusted_proxies.iter().any(|network| network.prefix_len() == 0) {
        part.warn("every client counts as a trusted proxy", "list only your proxies in TENANTRY_TRUSTED_PROXIES");
    }
    for (region, _) in &settings.region_backup_urls {
        if clusters.iter().all(|cluster| cluster.region.as_ref() != Some(region)) {
            part.warn(
                format!("the region {region} has a store and no cluster"),
                "correct its name in TENANTRY_REGION_BACKUP_URLS, or add a cluster with --region",
            );
        }
    }
    part.or_ok("they fit together")
}

pub(super) async fn fleet(catalog: &Catalog, clusters: &[Cluster]) -> Result<Part> {
    let mut part = Part::new("fleet");
    if clusters.is_empty() {
        part.warn("there is no cluster", "run `tenantry cluster add NAME URL`");
    }
    let sql = "SELECT (SELECT jsonb_array_length(entries) = 0 FROM platform JOIN releases r ON r.id = release_id),
                      count(*) FILTER (WHERE failure IS NOT NULL), count(*) FILTER (WHERE drift <> '{}')
               FROM tenants JOIN placements p ON p.id = placement_id WHERE state = 'ready'";
    let (no_release, failed, drifted): (bool, i64, i64) = sqlx::query_as(sql).fetch_one(catalog.db()).await?;
    if no_release {
        part.warn("there is no release", "run `tenantry migrate DIR`");
    }
    if failed > 0 {
        part.warn(format!("tenants whose last migration failed: {failed}"), "`tenantry status` has the causes");
    }
    if drifted > 0 {
        part.warn(format!("tenants that have drifted: {drifted}"), "`tenantry drift` has the differences");
    }
    let sql =
        "SELECT id, kind || ' ' || label, coalesce(trouble, error, 'it was cancelled'), finished_at IS NULL FROM jobs
               WHERE (finished_at IS NULL AND attempts >= 3)
                  OR (status IN ('failed', 'cancelled') AND id IN (SELECT job_id FROM placements))
               ORDER BY position LIMIT 20";
    let jobs: Vec<(JobId, String, String, bool)> = sqlx::query_as(sql).fetch_all(catalog.db()).await?;
    for (id, what, cause, is_open) in jobs {
        let state = if is_open { "cannot go on" } else { "has left storage behind" };
        part.warn(
            format!("the job {what} {state}: {cause}"),
            format!("remove the cause, and run `tenantry job retry {id}`"),
        );
    }
    Ok(part.or_ok("no tenant has failed or drifted, and no job is stuck"))
}

pub(super) async fn store(cx: &Context) -> Result<Part> {
    let mut part = Part::new("store");
    if !cx.stores.are_set() {
        part.warn(
            "there is none, so nothing is backed up",
            "set TENANTRY_BACKUP_URL to file:///folder or s3://bucket/prefix",
        );
        return Ok(part);
    }
    let probes = backups::probe_stores(cx).await;
    let stores = backups::list_all(cx.db()).await?;
    for store in &stores {
        let url = &store.url;
        let forget = format!("`tenantry store forget '{}'`", store.url);
        let (name, setting) = match &store.regions[..] {
            _ if store.main => ("the main store".to_owned(), "TENANTRY_BACKUP_URL"),
            regions => (format!("the store of {}", regions.join(" and ")), "TENANTRY_REGION_BACKUP_URLS"),
        };
        let Some((_, result)) = probes.iter().find(|(probed, _)| probed == url) else {
            let message = format!("the former store {url} holds {}", store.contents());
            if store.reached_by.is_empty() {
                part.warn(
                    format!("{message}, and no server reaches it"),
                    format!("let a server reach it, or if it is gone, run {forget}"),
                );
            } else {
                part.ok(message);
            }
            continue;
        };
        let fix = format!("check {setting}, and the folder's permissions or the AWS_* variables");
        match result {
            Ok(()) => part.ok(format!("{name} can be written, read, listed and pruned")),
            Err(Stop::Elsewhere(_)) => {
                part.warn(format!("this server does not reach {name}, {url}, and leaves its jobs to others"), fix)
            }
            Err(Stop::Failed(cause) | Stop::Trouble(cause) | Stop::Interrupted(cause)) => {
                part.fault(format!("{name} does not work: {cause}"), fix)
            }
            Err(other) => return Err(Error::internal(format!("{other:?}"))),
        }
        if store.named_by.is_empty() {
            part.warn(
                format!("{name} is still {url}, though no running server has it in its settings"),
                format!("set {setting}, or stop the backups with {forget}"),
            );
        }
    }
    let sql = "SELECT count(*) FROM tenants t
               WHERE state = 'ready' AND (SELECT verify_error IS NOT NULL FROM backups WHERE tenant_id = t.id AND finished
                                          ORDER BY created_at DESC LIMIT 1)";
    let unsound: i64 = sqlx::query_scalar(sql).fetch_one(cx.db()).await?;
    if backups::policy_of(cx.db(), None).await?.cron.is_none() {
        part.warn("the fleet has no schedule of backups", "set one, as with `tenantry backup schedule '0 3 * * *'`");
    }
    if unsound > 0 {
        part.fault(
            format!("tenants whose newest backup does not restore: {unsound}"),
            "`tenantry backup status` names them; make new ones with `tenantry backup create SLUG`",
        );
    }
    Ok(part)
}
