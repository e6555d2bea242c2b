//! Validates a request for a restore or a clone, and starts its job.

use tenantry_api_types::{
    backups::Destination,
    ids::BackupId,
    tenants::{NewTenant, Tenant, TenantStatus},
};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{
    clusters, origins,
    tenants::{self, TenantRecord},
};
use tenantry_jobs::{Outcome, Stop};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use super::{Input, Migration, Overrides, RESTORE};
use crate::{
    backups::{self, Owner, access_copy, manifest, retire, unpack},
    context::Context,
    tenant_jobs::after_job,
};

pub async fn restore(cx: &Context, tenant: &str, to: Destination) -> Result<Outcome<Tenant>> {
    cx.stores.require()?;
    let owner = Owner::find(&cx.catalog, tenant).await?;
    let backup = backups::choose(cx.db(), &owner, to.backup).await?;
    let record = match &owner.tenant {
        Some(tenant) if to.new_slug.is_none() || tenant.status == TenantStatus::Provisioning => {
            tenants::require_ready(tenant).and(manifest::record_of(cx.db(), owner.id).await)?
        }
        Some(_) => manifest::record_of(cx.db(), owner.id).await?,
        None => TenantRecord {
            deleted: false,
            ..unpack::manifest_of(&backup, cx).await.map_err(Stop::into_refusal)?.1.tenant
        },
    };
    start(cx, record, to, Some(backup.id), None).await
}

pub async fn clone(cx: &Context, tenant: &str, to: Destination) -> Result<Outcome<Tenant>> {
    if to.new_slug.is_none() || to.backup.is_some() {
        return Err(Error::invalid("bad_destination", "a clone takes the new slug in `as`, and no backup"));
    }
    let source = tenants::find(cx.db(), tenant).await?;
    tenants::require_ready(&source)?;
    start(cx, manifest::record_of(cx.db(), source.id).await?, to, None, Some(source.id)).await
}

async fn start(
    cx: &Context,
    mut tenant: TenantRecord,
    to: Destination,
    backup_id: Option<BackupId>,
    source_id: Option<TenantId>,
) -> Result<Outcome<Tenant>> {
    let mut tx = cx.db().begin().await?;
    tenant.isolation = to.isolation.unwrap_or(tenant.isolation);
    let is_new = to.new_slug.is_some();
    if let Some(slug) = to.new_slug {
        // The new tenant gets the original's data, region, features and sites, but not its members.
        let new =
            tenants::validate(&NewTenant { slug, region: tenant.region.clone(), ..NewTenant::default() }, &cx.fleet)?;
        let id = TenantId::from(Uuid::new_v4());
        let name = new.slug.clone();
        let slug = new.slug.clone();
        tenants::insert(&new, &mut tx, id, None).await?;
        access_copy::restore_tenant(&mut tx, id, &tenant.access).await?;
        let labels = Vec::new();
        let domains = Vec::new();
        tenant.origins.push(tenant.id);
        origins::note_origins(&mut tx, id, &tenant.origins).await?;
        tenant = TenantRecord {
            id,
            slug,
            name,
            labels,
            domains,
            suspended: false,
            deleted: false,
            pinned: false,
            backup_policy: None,
            ..tenant
        };
    }
    manifest::put_back(&tenant, &mut tx).await?;
    let is_in_place = tenants::lock(&mut tx, &tenant.id.to_string()).await?.status != TenantStatus::Provisioning;
    let region = tenant.region.as_deref();
    let cluster = match to.cluster.as_deref() {
        Some(name) if is_new || !name.eq_ignore_ascii_case(&tenant.cluster) => {
            clusters::choose(&mut tx, Some(name), region).await?
        }
        None if is_new => clusters::choose_near(&mut tx, &tenant.cluster, region).await?,
        _ => clusters::prefer(&mut tx, &tenant.cluster, region).await?,
    };
    let id = tenant.id;
    let migration = if to.no_migrate { Migration::Skipped } else { Migration::Required };
    let wishes = is_in_place.then(|| Overrides { cluster: to.cluster.map(|_| cluster), isolation: to.isolation });
    let job = RESTORE
        .job(&tenant.slug)
        .on(id)
        .at(cluster)
        .with(Input { backup_id, source_id, tenant, cluster, migration, wishes })
        .enqueue(&mut tx)
        .await?;
    tx.commit().await?;
    let outcome = after_job(cx, id, job).await?;
    // The restore is done whatever becomes of the old storage, but its backup should be listed by the time we answer.
    if let Some(retiring) = retire::started_by(&cx.catalog, job).await? {
        let _ = tenantry_jobs::outcome_of(&cx.jobs, retiring).await;
    }
    Ok(outcome)
}
