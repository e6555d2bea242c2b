//! Adds a tenant, and gives it a spare or a job that builds its storage.

use sqlx::PgConnection;
use tenantry_api_types::{ids::JobId, tenants::NewTenant};
use tenantry_catalog::{Code, Error, Result, input};
use tenantry_tenant_schema::{Isolation, TenantId};

use super::{CREATE_TENANT, Profile, attach, features, open, state::insert_new, valid_labels, valid_name, valid_slug};
use crate::{
    clusters,
    context::Fleet,
    placements::{self, Order, Purpose},
    releases::StoredRelease,
};

/// Validates the request, and returns it normalised and with its defaults filled in.
pub fn validate(new: &NewTenant, fleet: &Fleet) -> Result<NewTenant> {
    let slug = valid_slug(&fleet.settings, &new.slug)?.to_string();
    profile(new).check()?;
    Ok(NewTenant {
        name: Some(valid_name(new.name.as_ref().unwrap_or(&slug))?),
        isolation: Some(new.isolation.unwrap_or(fleet.server.fleet_settings().isolation)),
        cluster: new.cluster.as_ref().map(|name| input::plain_name("cluster name", name)).transpose()?,
        region: new.region.as_ref().map(|region| input::plain_name("region", region)).transpose()?,
        labels: valid_labels(&new.labels)?,
        owner: new.owner.as_deref().map(input::valid_email).transpose()?,
        slug,
        ..new.clone()
    })
}

fn profile(new: &NewTenant) -> Profile<'_> {
    Profile { code: &new.code, branding: &new.branding, settings: &new.settings }
}

/// Chooses its cluster, and refuses if the release cannot run in its mode.
pub async fn storage_order<'a>(
    new: &NewTenant,
    fleet: &Fleet,
    tx: &mut PgConnection,
    release: &'a StoredRelease,
) -> Result<Order<'a>> {
    let isolation = new.isolation.unwrap_or(fleet.server.fleet_settings().isolation);
    if let Some(reason) = release.database_only().filter(|_| isolation == Isolation::Schema) {
        return Err(Error::invalid(
            "database_only",
            format!("{reason}, so a schema tenant cannot run the current release"),
        )
        .help("use --isolation database, or write the migrations without naming a schema"));
    }
    let cluster = clusters::choose(tx, new.cluster.as_deref(), new.region.as_deref()).await?;
    Ok(Order {
        purpose: Purpose::Tenant,
        cluster,
        isolation,
        release,
        limits: Some(fleet.server.fleet_settings().limits),
        copy_of: None,
    })
}

/// Gives it a spare, or else a job that builds its storage.
pub async fn provide_storage(
    new: &NewTenant,
    fleet: &Fleet,
    tx: &mut PgConnection,
    id: TenantId,
) -> Result<Option<JobId>> {
    let release = fleet.releases.current(tx).await?;
    let order = storage_order(new, fleet, tx, &release).await?;
    let (placement, job) = match placements::claim_spare(tx, &order).await? {
        Some(spare) => (spare, None),
        None => {
            let job =
                CREATE_TENANT.job(&new.slug).on(id).at(order.cluster).with(new.without_owner()).enqueue(tx).await?;
            (order.reserve(fleet, tx, job).await?, Some(job))
        }
    };
    if job.is_some() { attach(id, placement) } else { open(id, placement) }.execute(tx).await?;
    Ok(job)
}

/// Inserts the tenant, with its profile and types but no storage yet. This reserves the slug.
pub async fn insert(new: &NewTenant, tx: &mut PgConnection, id: TenantId, idempotency_key: Option<&str>) -> Result<()> {
    match insert_new(tx, id, new, idempotency_key).await {
        Err(error) if error.is(Code::SlugTaken) => {
            return Err(Error::conflict(Code::SlugTaken, format!("the slug \"{}\" is taken", new.slug))
                .help("choose another; a deleted tenant keeps its slug until it is purged"));
        }
        result => result?,
    };
    profile(new).store(tx, id).await?;
    features::change_types(tx, id, &new.types, &[]).await
}

/// Adds the tenant, and returns its job unless it is pending or a spare has made that needless.
pub async fn register(
    new: &NewTenant,
    fleet: &Fleet,
    tx: &mut PgConnection,
    id: TenantId,
    idempotency_key: Option<&str>,
) -> Result<Option<JobId>> {
    insert(new, tx, id, idempotency_key).await?;
    if new.pending { Ok(None) } else { provide_storage(new, fleet, tx, id).await }
}
