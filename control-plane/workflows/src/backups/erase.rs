//! Erases a tenant's storage and all its backups. If anything else still holds its rows, the job fails and lists it.

use std::collections::HashSet;

use std::time::Duration;

use sqlx::PgConnection;
use tenantry_api_types::{
    ids::{BackupId, JobId},
    jobs::MAX_ATTEMPTS,
    tenants::{CopyKind, Disposal, Erasure, TenantCopy, TenantStatus},
};
use tenantry_catalog::{Code, Result, Table, table};
use tenantry_fleet::{history, leftovers, origins, tenants};
use tenantry_jobs::{Delayed, Kind, Outcome, Stop, step};
use tenantry_tenant_schema::TenantId;

use super::{
    leftovers::forget,
    stores, subject,
    vault::{self, Vault, purged_key},
};
use crate::{
    context::Context,
    copies, file_stores, files,
    run::{Run, Workflow},
    stores::{KnownStore, MAIN},
};

pub(super) const ERASURES: Table = table!("erasures");

pub(crate) static ERASE: Workflow<TenantId> = Kind::must_finish("erase-backups").steps(&[
    step!("await-purge", await_purge),
    step!("remove-backups", remove_backups),
    step!("find-leftovers", conclude),
]);

/// The last step of a purge, as a job of its own for tenants whose cluster was removed by force.
pub(crate) static MARK_PURGED: Workflow = Kind::must_finish("mark-purged").steps(&[step!("tell-store", mark_purged)]);

pub async fn erase(cx: &Context, tenant: &str, wish: Erasure) -> Result<Outcome<serde_json::Value>> {
    let ((id, slug), mut tx) = (copies::owner(&cx.catalog, tenant).await?, cx.db().begin().await?);
    if wish.with_copies {
        for copy in origins::descendants(&mut *tx, id).await? {
            start(&mut tx, copy.id, &copy.slug, wish.accept_leftovers).await?;
        }
    }
    let job = start(&mut tx, id, &slug, wish.accept_leftovers).await?;
    tx.commit().await?;
    Ok(tenantry_jobs::outcome_of(&cx.jobs, job).await?.into_output())
}

async fn start(tx: &mut PgConnection, id: TenantId, slug: &str, accepted: bool) -> Result<JobId> {
    match tenants::lock(tx, &id.to_string()).await {
        Ok(tenant) if tenant.status == TenantStatus::Provisioning => tenants::require_ready(&tenant)?,
        Ok(_) => drop(tenants::start_purge(tx, id, slug, false).await?),
        Err(error) if error.is(Code::NotFound) => {}
        Err(error) => return Err(error),
    }
    history::erase(&mut *tx, id).await?;
    leftovers::set_disposal(tx, id, Disposal::Drop).await?;
    let sql = "INSERT INTO erasures VALUES ($1, $2, $3) ON CONFLICT (tenant_id) DO UPDATE SET accepted = $3";
    sqlx::query(sql).bind(id).bind(slug).bind(accepted).execute(&mut *tx).await?;
    ERASE.job(slug).on(subject(id)).with(id).enqueue(tx).await
}

async fn await_purge(run: &Run) -> Result<(), Stop> {
    let sql = "SELECT count(j.id), max(trouble) FROM tenants t LEFT JOIN jobs j ON subject = t.id AND finished_at IS NULL WHERE t.id = $1 GROUP BY t.id";
    match sqlx::query_as(sql).bind(ERASE.input(run)?).fetch_optional(run.db()).await? {
        Some((0i64, _)) => Err(Stop::Failed("the tenant's purge has not succeeded".into())),
        Some((_, Some(trouble))) => Err(Stop::Trouble(trouble)),
        Some((_, None)) => Err(Stop::Later(Duration::from_millis(50))),
        None => Ok(()),
    }
}

/// May run on several servers in turn: each deletes from the stores that it can reach.
async fn remove_backups(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let tenant = ERASE.input(run)?;
    let mut tx = run.tx().await?;
    let sql = "INSERT INTO erasures SELECT $1, label FROM jobs WHERE id = $2
               ON CONFLICT (tenant_id) DO UPDATE SET slug = erasures.slug RETURNING stores_done";
    let done: Vec<String> = sqlx::query_scalar(sql).bind(tenant).bind(run.id).fetch_one(&mut *tx).await?;
    let unlist = sqlx::query("UPDATE backups SET finished = false, job_id = $2 WHERE tenant_id = $1");
    unlist.bind(tenant).bind(run.id).execute(&mut *tx).await?;
    tenantry_jobs::retry_delayed(&mut tx, Delayed::Holding(tenant)).await?;
    tx.commit().await?;

    stores::sync_store_list(cx).await?;
    let mut obstacle = None;
    for store in cx.stores.known().iter().filter(|store| !done.contains(&store.url)) {
        match clear(run, store, tenant).await {
            Ok(()) => {}
            // A former store may be gone for good. The last step reports the backups that it had.
            Err(Stop::Failed(cause) | Stop::Trouble(cause)) if !store.is_present() => {
                tracing::warn!(cause, store = store.url, "cannot erase a tenant from a former store");
            }
            Err(stop) => {
                obstacle = if matches!(stop, Stop::Elsewhere(_)) { Some(stop) } else { obstacle.or(Some(stop)) };
                continue;
            }
        }
        let note = sqlx::query("UPDATE erasures SET stores_done = stores_done || $2::text WHERE tenant_id = $1");
        run.write(note.bind(tenant).bind(&store.url)).await?;
    }
    obstacle.map_or(Ok(()), Err)
}

/// Removes all of the tenant's files, also those that the catalog does not know of.
async fn clear(run: &Run, known: &KnownStore, tenant: TenantId) -> Result<(), Stop> {
    let (Vault { store, .. }, folder) =
        (Vault::open_for_writing(&run.cx, &known.url).await?, format!("tenants/{tenant}/"));
    let sql = "SELECT id, upload_id FROM backups WHERE tenant_id = $1 AND coalesce(store_url = $2, store = ANY($3))";
    let rows = sqlx::query_as(sql).bind(tenant).bind(&known.url).bind(&known.regions);
    let rows: Vec<(BackupId, Option<String>)> = rows.fetch_all(run.db()).await?;
    for (id, upload_id) in rows.iter().filter(|(_, upload_id)| upload_id.is_some()) {
        store.abandon(&vault::data_key(tenant, *id), upload_id.as_deref()).await?;
    }
    store.abandon(&folder, None).await?;
    // In reverse order, so that each manifest is deleted before its archive.
    for key in store.list(&folder).await?.iter().rev() {
        store.delete(key).await?;
    }
    super::files::clear(&store, &vault::contents_folder(tenant)).await?;
    forget(run, rows.into_iter().map(|(id, _)| id).collect()).await
}

async fn conclude(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let tenant = ERASE.input(run)?;
    copies::await_storage(run, tenant).await?;
    let sql = "SELECT FROM jobs JOIN tenant_origins ON input = to_jsonb(copy_id)
               WHERE origin_id = $1 AND kind = 'erase-backups' AND finished_at IS NULL AND attempts < $2";
    if sqlx::query(sql).bind(tenant).bind(MAX_ATTEMPTS).fetch_optional(cx.db()).await?.is_some() {
        return Err(Stop::Later(Duration::from_millis(100)));
    }
    copies::forget_gone(run, tenant).await?;
    let obstacle = files::remove(run, tenant).await?.err().map(|cause| format!(" ({cause})")).unwrap_or_default();

    let archived = archived(run, tenant).await?;

    let mut tx = run.tx().await?;
    let sql = "UPDATE erasures SET stores_done = '{}' WHERE tenant_id = $1 RETURNING accepted";
    let Some(accepted): Option<bool> = sqlx::query_scalar(sql).bind(tenant).fetch_optional(&mut *tx).await? else {
        run.output_if_none(serde_json::json!({ "id": tenant, "left": [], "archived": archived }))
            .execute(&mut *tx)
            .await?;
        return Ok(tx.commit().await?);
    };
    history::erase(&mut *tx, tenant).await?;
    super::missing_rows::erase_keys(&mut tx, tenant).await?;
    let left = copies::of_tenant(&mut tx, tenant).await?;
    if left.is_empty() || accepted {
        for sql in ["DELETE FROM erasures WHERE tenant_id = $1", "DELETE FROM backups WHERE tenant_id = $1"] {
            sqlx::query(sql).bind(tenant).execute(&mut *tx).await?;
        }
        leftovers::forget_all(&mut tx, tenant).await?;
        file_stores::forget_all(&mut *tx, tenant).await?;
        origins::forget(&mut tx, tenant).await?;
    }
    let output = serde_json::json!({ "id": tenant, "left": left, "archived": archived });
    run.output(output).execute(&mut *tx).await?;
    tx.commit().await?;
    cx.catalog.changed.store(true, std::sync::atomic::Ordering::SeqCst);
    if left.is_empty() || accepted {
        return Ok(());
    }
    let has_copies = left.iter().any(|copy| copy.kind == CopyKind::Tenant);
    Err(Stop::Failed(format!(
        "the tenant is gone, but these still hold its rows:{}{obstacle}\nThen run `tenantry tenant erase {tenant}` again{}; \
         --accept-leftovers lets them stay",
        copies::lines(&left),
        if has_copies { ", where --with-copies erases those tenants too" } else { "" }
    )))
}

/// The archives that have the tenant's rows, also as those of its copies that are gone.
async fn archived(run: &Run, tenant: TenantId) -> Result<Vec<TenantCopy>, Stop> {
    // The erasure of a copy has forgotten its origin by now, but was queued in one transaction with this one.
    let sql = "SELECT tenant_id, coalesce(max(slug), tenant_id::text) FROM dropped_storage
               WHERE tenant_id <> $1 AND tenant_id NOT IN (SELECT id FROM tenants)
                 AND (tenant_id IN (SELECT copy_id FROM tenant_origins WHERE origin_id = $1) OR to_jsonb(tenant_id) IN (
                     SELECT input FROM jobs WHERE kind = 'erase-backups' AND created_at = (SELECT created_at FROM jobs WHERE id = $2)))
               GROUP BY 1 ORDER BY 2";
    let gone: Vec<(TenantId, String)> = sqlx::query_as(sql).bind(tenant).bind(run.id).fetch_all(run.db()).await?;
    let mut all = copies::in_archives(run.db(), tenant).await?;
    for (copy, slug) in gone {
        let of_copy =
            |archive: TenantCopy| TenantCopy { place: format!("{}, as its copy {slug}", archive.place), ..archive };
        all.extend(copies::in_archives(run.db(), copy).await?.into_iter().map(of_copy));
    }
    Ok(all)
}

/// Deletes the tombstones of purged tenants that are coming back under their ids, or a recovery would skip them.
pub(crate) async fn unmark_purged(run: &Run, tenants: Vec<TenantId>) -> Result<(), Stop> {
    if run.cx.stores.are_set()
        && let Some(vault) = Vault::if_ours(&run.cx, MAIN).await?
    {
        let mut keys: Vec<_> = tenants.into_iter().map(purged_key).collect();
        if keys.len() > 1 {
            let present: HashSet<_> = vault.store.list("purged/").await?.into_iter().collect();
            keys.retain(|key| present.contains(key));
        }
        for key in keys {
            vault.store.delete(&key).await?;
        }
    }
    Ok(())
}

/// A step of purging: writes a tombstone to the main store, so that a recovery does not bring the tenant back.
pub(crate) async fn mark_purged(run: &Run) -> Result<(), Stop> {
    if run.cx.stores.are_set()
        && let Some(vault) = Vault::if_ours(&run.cx, MAIN).await?
    {
        vault.store.put(&purged_key(run.tenant()), b"\n").await?;
    }
    Ok(())
}
