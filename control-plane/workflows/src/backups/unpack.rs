//! Loads an archive into new storage, and verifies the result against the archive's checksums.

use tenantry_api_types::{
    backups::Backup,
    ids::{ClusterId, PlacementId},
};
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{self, Order, Position, Purpose, StoredPlacement},
    releases::StoredRelease,
};
use tenantry_jobs::Stop;
use tenantry_ops::{
    Reader,
    copy::{Origin, Snapshot, Source, conform, first_other_object, load, refill, require_same_rows},
};
use tenantry_settings::Settings;
use tenantry_tenant_schema::{AUDIT_TABLE, Cluster, Difference, Ident, Isolation, Limits, Locale, Placement, Shape};

use super::{
    manifest::{Contents, Manifest, release_id},
    vault::{Vault, data_key, manifest_key},
};
use crate::{
    context::Context,
    run::Run,
    storage::{Migrator, build_copy, clean_up},
};

/// Where a copy goes.
pub(super) struct Target {
    pub cluster: ClusterId,
    pub isolation: Isolation,
    /// Use a database of its own even for a schema tenant. A copy that is only verified needs no host.
    pub alone: bool,
    pub limits: Limits,
}

/// Restores a backup into storage that belongs to the job.
pub(super) async fn from_store(run: &Run, vault: &Vault, manifest: &Manifest, target: &Target) -> Result<(), Stop> {
    let key = data_key(manifest.tenant.id, manifest.id);
    let release = release_id(run.db(), &manifest.contents.release).await?;
    let origin = &manifest.contents.origin;
    let stored = prepare(run, &origin.schema, origin.locale(), release, target).await?;
    run.write(placements::note_contents(stored.id, manifest.tenant.id)).await?;
    let cluster = run.cluster(target.cluster).await?;
    fill(
        run,
        &cluster,
        &stored,
        &manifest.contents,
        vault.keys.open(&key, vault.read(&key).await?, Some(manifest.data.clone())),
    )
    .await
}

/// Copies a live tenant, as `snapshot` has it, into empty storage on `cluster`.
pub(crate) async fn from_snapshot(
    run: &Run,
    (source, reader, snapshot): (PlacementId, &Source<'_>, &Snapshot),
    cluster: &Cluster,
    stored: &StoredPlacement,
) -> Result<(), Stop> {
    let contents =
        Contents::describe(&run.cx.fleet, source, reader.origin.clone(), snapshot, snapshot.digests().await?).await?;
    fill(run, cluster, stored, &contents, Box::pin(reader.dump(Some(snapshot)).await?)).await
}

async fn releases(run: &Run, contents: &Contents) -> Result<[StoredRelease; 2], Stop> {
    let base = release_id(run.db(), &contents.base_release).await?;
    let release = release_id(run.db(), &contents.release).await?;
    Ok([run.release(base).await?, run.release(release).await?])
}

/// Creates empty storage for the copy, after dropping whatever an earlier attempt of the job has left.
pub(super) async fn prepare(
    run: &Run,
    schema: &Ident,
    locale: Option<&Locale>,
    release: i64,
    target: &Target,
) -> Result<StoredPlacement, Stop> {
    clean_up(run).await?;
    let release = run.release(release).await?;
    let keeps_name = (schema.as_str() == "public") == (target.isolation == Isolation::Database);
    let order = Order {
        purpose: Purpose::Scratch,
        cluster: target.cluster,
        isolation: if target.alone { Isolation::Database } else { target.isolation },
        release: &release,
        limits: Some(target.limits),
        copy_of: match target.isolation {
            _ if keeps_name => Some(schema.clone()),
            // With `copy_of` set, the database starts empty instead of from a template.
            Isolation::Database => Ident::new("public").ok(),
            Isolation::Schema => None,
        },
    };
    build_copy(run, order, locale).await
}

/// Copies what needs the cluster's admin: the source's settings, and its extensions with their rows.
pub(crate) async fn apply_origin(
    settings: &Settings,
    cluster: &Cluster,
    target: &Placement,
    origin: &Origin,
) -> Result<(), Stop> {
    let installed = cluster.install_extensions(target, &origin.extensions, &settings.extensions).await;
    installed.map_err(|(_, error)| error)?;
    origin.carry_settings(cluster, target, &settings.copy_without).await?;
    Ok(origin.carry_extension_rows(cluster, target).await?)
}

/// Uses one of `cluster`'s connections at a time.
pub(super) async fn fill(
    run: &Run,
    cluster: &Cluster,
    stored: &StoredPlacement,
    contents: &Contents,
    archive: Reader,
) -> Result<(), Stop> {
    let (cx, placement, [base, release]) = (&run.cx, stored.placement(), releases(run, contents).await?);
    // No migration makes the router's tables, and no archive has their grants.
    let equip = if contents.tables.contains_key(AUDIT_TABLE) { placement.router_tables_sql() } else { String::new() };
    let session = if placement.schema == contents.origin.schema {
        apply_origin(&cx.settings, cluster, &placement, &contents.origin).await?;
        let session = Migrator::new(&cx.fleet, cluster).own_session(stored).await?;
        load(&session, &placement, &contents.origin, archive).await?;
        session.batch_execute(&equip).await?;
        session
    } else {
        contents.origin.carry_settings(cluster, &placement, &cx.settings.copy_without).await?;
        let mut migrator = Migrator::new(&cx.fleet, cluster);
        match contents.complete {
            true => migrator.migrate(stored, &release).await?,
            false => migrator.retrace(stored, &base, &release.prefix(contents.applied)).await?,
        }
        drop(migrator);
        contents.origin.carry_extension_rows(cluster, &placement).await?;
        let session = Migrator::new(&cx.fleet, cluster).own_session(stored).await?;
        require_no_drift(&session, stored, contents).await?;
        session.batch_execute(&equip).await?;
        refill(&session, &placement, &contents.origin, archive).await?;
        session
    };
    require_same_rows(&session, &placement, &contents.origin, &contents.tables).await?;
    conform(&session, &placement, &contents.origin).await?;
    run.warn(contents.origin.omissions()).await?;
    drop(session);
    if placement.host.is_none() {
        cluster.return_large_objects(&placement, &contents.origin.owners_large_objects()).await?;
    }

    let seen = Position { base_release_id: Some(base.id), ..stored.position.seen_at(&release, contents.applied) };
    let mut position = if contents.complete { Position::reached(&release) } else { seen };
    position.unfinished_lines.clone_from(&contents.unfinished_lines);
    let mut tx = run.tx().await?;
    Position::save(&mut tx, [(stored.id, position)]).await?;
    Ok(tx.commit().await?)
}

/// Fails if the tenant had drifted, since storage that is built by migrations would lose its extra objects.
async fn require_no_drift(
    session: &tokio_postgres::Client,
    stored: &StoredPlacement,
    contents: &Contents,
) -> Result<(), Stop> {
    session.batch_execute(&contents.origin.printing_sql()).await?;
    let built = Shape::read(session, &[&stored.placement()]).await?.pop().unwrap_or_default();
    let version = session.query_typed_one("SELECT current_setting('server_version_num')::int", &[]).await;
    let same_version = version?.get::<_, i32>(0) / 10_000 == contents.origin.server_version / 10_000;
    // Another major version prints some definitions differently.
    let counts = |difference: &Difference| same_version || difference.expected.is_none() || difference.actual.is_none();
    let other = first_other_object(session, &stored.placement(), &contents.origin, same_version).await?;
    session.batch_execute("RESET ALL").await?;
    match contents.shape.differences(&built).into_iter().find(counts).or(other) {
        Some(first) => Err(Stop::Failed(format!(
            "the tenant had drifted ({first}), so it can be copied only in its own isolation"
        ))),
        None => Ok(()),
    }
}

pub(super) async fn manifest_of(backup: &Backup, cx: &Context) -> Result<(Vault, Manifest), Stop> {
    let vault = super::vault_of(backup, cx).await?;
    let manifest = Manifest::read(&vault, &manifest_key(backup.tenant_id, backup.id)).await?;
    Ok((vault, manifest))
}
