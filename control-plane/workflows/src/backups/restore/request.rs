//! Validates a request for a restore or a clone, and starts its job.

use tenantry_api_types::{
    backups::Destination,
    tenants::{NewTenant, Tenant, TenantStatus},
};
use tenantry_catalog::{Code, Error, Result};
use tenantry_fleet::{
    clusters, history, origins,
    tenants::{self, TenantRecord},
};
use tenantry_jobs::{Outcome, Stop};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use super::{Input, Migration, Overrides, RESTORE, masked};
use crate::{
    backups::{self, Owner, access_copy, create, manifest, past::Past, retire, unpack},
    context::Context,
    tenant_jobs::after_job,
};

pub async fn restore(cx: &Context, tenant: &str, to: Destination) -> Result<Outcome<Tenant>> {
    if to.mask || to.ttl_seconds.is_some() {
        return Err(Error::invalid("bad_destination", "only a clone can be masked, or have a time to live")
            .help("restore it as a new tenant, and clone that"));
    }
    let needs_backup = to.at.is_none() && to.from_server.is_none();
    if needs_backup {
        cx.stores.require()?;
    }
    let (owner, remains) = find_owner(cx, tenant, needs_backup).await?;
    if owner.tenant.is_some() && to.new_slug.is_none() {
        // What the tenant holds now is backed up before it is dropped.
        cx.stores.require()?;
    }
    let past = Past::choose(cx, &owner, &to).await?;
    let mut warning = None;
    let record = match (&owner.tenant, remains) {
        (Some(tenant), _) if to.new_slug.is_none() || tenant.status == TenantStatus::Provisioning => {
            tenants::require_ready(tenant).and(manifest::record_of(cx.db(), owner.id).await)?
        }
        (Some(_), _) => manifest::record_of(cx.db(), owner.id).await?,
        (None, Some(record)) if backups::of_tenant(cx.db(), owner.id).await?.is_empty() => {
            let lost = "it was purged with no backup, so its name, members, domains and settings are not known";
            warning = Some(lost.to_owned());
            record
        }
        (None, _) => {
            let backup = backups::choose(cx.db(), &owner, past.backup_id()).await?;
            let (_, manifest) = unpack::manifest_of(&backup, cx).await.map_err(Stop::into_refusal)?;
            TenantRecord { deleted: false, expires_at: None, ..manifest.tenant }
        }
    };
    let mut outcome = start(cx, record, to, Some(past), None).await?;
    if let Outcome::Done(tenant) = &mut outcome {
        tenant.warnings.extend(warning);
    }
    Ok(outcome)
}

/// Unless a backup is needed, a purged tenant is also found by its history, and comes with what that says of it.
async fn find_owner(cx: &Context, name: &str, needs_backup: bool) -> Result<(Owner, Option<TenantRecord>)> {
    let found = Owner::find(&cx.catalog, name).await;
    let is_purged = found.as_ref().map_or_else(|error| error.is(Code::NotFound), |owner| owner.tenant.is_none());
    if is_purged
        && !needs_backup
        && let Some(record) = history::purged_tenant(cx.db(), name).await?
    {
        return Ok((Owner { id: record.id, slug: record.slug.clone(), tenant: None }, Some(record)));
    }
    Ok((found?, None))
}

pub async fn clone(cx: &Context, tenant: &str, to: Destination) -> Result<Outcome<Tenant>> {
    if to.new_slug.is_none() || to.backup.is_some() || to.at.is_some() || to.from_server.is_some() {
        return Err(Error::invalid(
            "bad_destination",
            "a clone takes the new slug in `as`, and no backup, moment or server",
        ));
    }
    let source = tenants::find(cx.db(), tenant).await?;
    tenants::require_ready(&source)?;
    let mut record = manifest::record_of(cx.db(), source.id).await?;
    if to.mask {
        masked::require_rules(cx, &record).await?;
        record = masked::record(record);
    }
    start(cx, record, to, None, Some(source.id)).await
}

async fn start(
    cx: &Context,
    mut tenant: TenantRecord,
    to: Destination,
    past: Option<Past>,
    source_id: Option<TenantId>,
) -> Result<Outcome<Tenant>> {
    let ttl = to.ttl_seconds.map(tenants::valid_ttl).transpose()?;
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
            expires_at: None,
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
        .with(Input { past, source_id, tenant, cluster, migration, wishes, mask: to.mask, ttl })
        .enqueue(&mut tx)
        .await?;
    tx.commit().await?;
    let mut outcome = after_job(cx, id, job).await?;
    // The restore is done whatever becomes of the old storage, but its backup should be listed by the time we answer.
    if let Some(retiring) = retire::started_by(&cx.catalog, job).await? {
        let _ = tenantry_jobs::outcome_of(&cx.jobs, retiring).await;
    }
    if let Outcome::Done(tenant) = &mut outcome {
        tenant.warnings.extend(create::await_after_restore(cx, id, job).await?);
    }
    Ok(outcome)
}
