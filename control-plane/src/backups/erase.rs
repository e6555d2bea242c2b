//! Erasing a tenant: its storage, and every backup of it.

use std::{sync::Arc, time::Duration};

use axum::{extract::State, http::StatusCode};
use uuid::Uuid;

use super::{
    Owner, discard_unfinished,
    stores::{MAIN, Vault, purged_key},
    subject,
};
use crate::{
    api::{Data, Outcome, Path},
    app::App,
    error::Result,
    jobs::{self, Job, Kind, Run, Stop, step},
    placements,
    tenants::{self, TenantStatus},
};

pub static ERASE: Kind =
    Kind::obligation("erase-backups", &[step!("await-purge", await_purge), step!("remove-backups", remove_backups)]);
/// What is left of a purge whose cluster is gone.
pub static MARK_PURGED: Kind = Kind::obligation("mark-purged", &[step!("tell-store", mark_purged)]);

/// Drop a tenant's storage and remove all of its backups. The tenant may be purged already
#[utoipa::path(post, path = "/v1/tenants/{tenant}/erase", tag = "tenants",
    responses((status = OK, body = Data<Object>), (status = ACCEPTED, body = Data<Job>)))]
pub(super) async fn erase_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
) -> Result<Outcome<serde_json::Value>> {
    let (owner, mut tx) = (Owner::find(&app, &tenant).await?, app.db().begin().await?);
    if let Some(tenant) = &owner.tenant {
        if tenant.status == TenantStatus::Provisioning {
            tenant.require_ready()?;
        }
        placements::set_disposal(&mut tx, tenant.id, placements::Disposal::Drop).await?;
        tenants::start_purge(&mut tx, tenant.id, &tenant.slug, false).await?;
    }
    let job = ERASE.job(&owner.slug).on(subject(owner.id)).with(owner.id).enqueue(&mut tx).await?;
    tx.commit().await?;
    Ok(jobs::settle(&app, job).await?.into_output(StatusCode::OK))
}

async fn await_purge(run: &Run) -> Result<(), Stop> {
    let sql = "SELECT count(j.id), max(trouble) FROM tenants t LEFT JOIN jobs j ON subject = t.id AND finished_at IS NULL WHERE t.id = $1 GROUP BY t.id";
    match sqlx::query_as(sql).bind(run.input::<Uuid>()?).fetch_optional(run.app.db()).await? {
        Some((0i64, _)) => Err(Stop::Failed("the tenant's purge has not succeeded".into())),
        Some((_, Some(trouble))) => Err(Stop::Trouble(trouble)),
        Some((_, None)) => Err(Stop::Later(Duration::from_millis(50))),
        None => Ok(()),
    }
}

async fn remove_backups(run: &Run) -> Result<(), Stop> {
    let (app, tenant) = (&run.app, run.input::<Uuid>()?);
    // Storage that a restore replaced is still there if backing it up failed.
    let leftovers = "UPDATE placements SET job_id = $2 WHERE job_id IN (SELECT id FROM jobs WHERE subject = $1 AND status = 'failed')";
    run.write(sqlx::query(leftovers).bind(run.subject).bind(run.id)).await?;
    placements::clean_up(run).await?;
    let mut vaults = Vec::new();
    for name in app.stores.names() {
        vaults.push(Vault::own(app, name).await?);
    }
    run.write(
        sqlx::query("UPDATE backups SET finished = false, job_id = $2 WHERE tenant_id = $1").bind(tenant).bind(run.id),
    )
    .await?;
    discard_unfinished(run).await?;
    // Also whatever the catalog does not know of, such as an upload that a lost catalog had started.
    let folder = format!("tenants/{tenant}/");
    for Vault { store, .. } in vaults {
        store.abandon(&folder, None).await?;
        for key in store.list(&folder).await?.iter().rev() {
            store.delete(key).await?;
        }
    }
    run.set_output(serde_json::json!({ "id": tenant })).await
}

/// A step of purging: tells the store, so that a recovery does not bring the tenant back.
pub async fn mark_purged(run: &Run) -> Result<(), Stop> {
    if run.app.stores.are_set()
        && let Some(vault) = Vault::if_ours(&run.app, MAIN).await?
    {
        vault.store.put(&purged_key(run.subject), b"\n").await?;
    }
    Ok(())
}
