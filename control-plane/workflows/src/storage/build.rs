//! The steps that create a reserved placement on its cluster. Tenants, spares and templates share them.

use sqlx::PgConnection;
use tenantry_api_types::{ids::PlacementId, tenants::NewTenant};
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{
        self, Order, Position, StoredPlacement,
        hosts::{self, password_of},
    },
    tenants,
};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::{Host, Locale, TenantId};

use super::{Migrator, catch_up};
use crate::run::Run;

/// The one placement that the job is building.
pub(crate) async fn reserved(run: &Run) -> Result<StoredPlacement, Stop> {
    let placement = StoredPlacement::of_job(run.db(), run.id).await?.pop();
    placement.ok_or_else(|| Stop::Failed("its cluster has been removed".into()))
}

pub(crate) async fn create_host(run: &Run) -> Result<(), Stop> {
    ensure_host(run, &reserved(run).await?, None).await
}

pub(crate) async fn create_storage(run: &Run) -> Result<(), Stop> {
    create_placement(run, &reserved(run).await?, None).await
}

pub(crate) async fn run_migrations(run: &Run) -> Result<(), Stop> {
    migrate_new(run, &reserved(run).await?).await
}

/// Brings storage that has just been created to its release. A clone is there already.
pub(crate) async fn migrate_new(run: &Run, stored: &StoredPlacement) -> Result<(), Stop> {
    let release = run.release(stored.position.release_id).await?;
    if stored.template_id.is_none() {
        return Ok(catch_up(run, stored, &release).await??);
    }
    // A clone's login has been given everything, the history table of a command's tool too.
    Migrator::new(&run.cx.fleet, &run.cluster(stored.cluster_id).await?).apply_revokes(stored, &release).await?;
    let mut tx = run.tx().await?;
    Position::save(&mut tx, [(stored.id, Position::reached(&release))]).await?;
    placements::forget_template(&mut *tx, stored.id).await?;
    Ok(tx.commit().await?)
}

/// Reserves and creates storage in one go. No migration is run. It belongs to the job until that puts it to use.
pub(crate) async fn build_for_job(run: &Run, order: Order<'_>) -> Result<StoredPlacement, Stop> {
    build_copy(run, order, None).await
}

/// As [`build_for_job`], in the locale of the copy's source, if that is known.
pub(crate) async fn build_copy(run: &Run, order: Order<'_>, locale: Option<&Locale>) -> Result<StoredPlacement, Stop> {
    let mut locale = locale.filter(|_| !run.cx.settings.copy_without.iter().any(|name| name == "locale"));
    if let Some(wanted) = locale
        && wanted.is_default(&*run.cluster(order.cluster).await?.admin().await?).await?
    {
        locale = None;
    }
    let mut tx = run.tx().await?;
    let id = order.reserve_in(&run.cx.fleet, &mut tx, run.id, locale).await?;
    let stored = StoredPlacement::get(&mut *tx, id).await?;
    tx.commit().await?;
    ensure_host(run, &stored, locale).await?;
    create_placement(run, &stored, locale).await?;
    Ok(stored)
}

/// Creates reserved storage, and its host if that is new too.
pub(crate) async fn create(run: &Run, stored: &StoredPlacement) -> Result<(), Stop> {
    ensure_host(run, stored, None).await?;
    create_placement(run, stored, None).await
}

/// Inserts a ready tenant on storage that a job has finished building. `new` must have been validated.
pub(crate) async fn open_as_tenant(
    tx: &mut PgConnection,
    placement: PlacementId,
    tenant: TenantId,
    new: &NewTenant,
) -> Result<(), Stop> {
    tenants::insert(new, tx, tenant, None).await?;
    placements::put_in_use(tx, placement, None).await?;
    tenants::open(tenant, placement).execute(tx).await?;
    Ok(())
}

async fn ensure_host(run: &Run, stored: &StoredPlacement, locale: Option<&Locale>) -> Result<(), Stop> {
    let Some(host) = stored.host_id else { return Ok(()) };
    let (password, false) = password_of(&run.cx.fleet.catalog, host).await? else { return Ok(()) };
    run.cluster(stored.cluster_id).await?.create_host(Host(host.into()), &password, locale).await?;
    run.write(hosts::mark_ready(host)).await
}

async fn create_placement(run: &Run, stored: &StoredPlacement, locale: Option<&Locale>) -> Result<(), Stop> {
    let template = match stored.template_id {
        Some(id) => Some(StoredPlacement::get(run.db(), id).await?.placement()),
        None => None,
    };
    let cluster = run.cluster(stored.cluster_id).await?;
    let passwords = stored.passwords(&run.catalog.keyring)?;
    Ok(cluster.create_placement(&stored.placement(), &passwords, stored.limits(), template.as_ref(), locale).await?)
}

/// Reads the locale of the placement's database from its cluster.
pub(crate) async fn locale_of(stored: &StoredPlacement, run: &Run) -> Result<Locale, Stop> {
    let cluster = run.cluster(stored.cluster_id).await?;
    Ok(Locale::of(&*cluster.admin().await?, stored.placement().database().as_str()).await?)
}
