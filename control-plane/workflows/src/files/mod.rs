//! What jobs do with the contents of a Supabase tenant's files: cloning, moving, sweeping and removing them.
//!
//! Contents leave a store only in a job on their tenant, so two jobs never take one in opposite directions.

mod gather;
mod remove;
mod sweep;

use std::collections::{BTreeSet, HashSet};

use futures_util::future::try_join_all;
pub(crate) use gather::{after_move, gather_soon, require_store};
pub(crate) use remove::{describe, remove, require_visible};
pub(crate) use sweep::{SWEEP, start_due};
use tenantry_api_types::{
    ids::ClusterId,
    words::{counted, some_of},
};
use tenantry_jobs::Stop;
use tenantry_ops::{Store, objects::Object};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{
    context::Context,
    file_stores::{AT_ONCE, contents, key},
    run::Run,
};

/// The contents that these rows name, in order and each once.
pub(crate) fn versions(objects: &[Object]) -> Vec<Uuid> {
    objects.iter().filter_map(|object| object.version).collect::<BTreeSet<_>>().into_iter().collect()
}

/// How many rows name none of the contents that were found, and a warning about them.
///
/// A purge takes contents from under a copy, which must then fail instead.
pub(crate) async fn missing(
    cx: &Context,
    tenant: TenantId,
    objects: &[Object],
    found: &HashSet<Uuid>,
) -> Result<(usize, Option<String>), Stop> {
    let lacks = |object: &&Object| object.version.is_none_or(|version| !found.contains(&version));
    let paths: Vec<_> = objects.iter().filter(lacks).map(Object::path).collect();
    if paths.is_empty() {
        return Ok((0, None));
    }
    if !exists(cx, tenant).await? {
        return Err(Stop::Failed("the tenant has been purged".into()));
    }
    let names = some_of(paths.iter().map(String::as_str), paths.len());
    let warning = format!("the store had no content for {} in storage.objects: {names}", counted(paths.len(), "row"));
    Ok((paths.len(), Some(warning)))
}

pub(crate) async fn exists(cx: &Context, tenant: TenantId) -> Result<bool, Stop> {
    Ok(sqlx::query("SELECT FROM tenants WHERE id = $1").bind(tenant).fetch_optional(cx.db()).await?.is_some())
}

/// The store for the contents of the job's tenant, once that is on this cluster.
pub(crate) async fn destination(run: &Run, cluster: ClusterId) -> Result<std::sync::Arc<Store>, Stop> {
    let sql = "SELECT c.region, t.region IS NOT NULL FROM tenants t, clusters c WHERE t.id = $1 AND c.id = $2";
    let found = sqlx::query_as(sql).bind(run.tenant()).bind(cluster).fetch_optional(run.db()).await?;
    let (region, is_bound): (Option<String>, bool) =
        found.ok_or_else(|| Stop::Failed("the tenant or its cluster has been removed".into()))?;
    let home = run.cx.files.home(region.as_deref(), is_bound).map_err(Stop::Failed)?;
    run.cx.files.open_for_writing(run.tenant(), home).await
}

/// Gives the job's tenant its own copy of each content that these rows of `source` name. The caller has a hold on them.
pub(crate) async fn clone(run: &Run, source: TenantId, objects: &[Object], cluster: ClusterId) -> Result<(), Stop> {
    let found = copy_contents(run, source, objects, cluster).await?;
    let (_, warning) = missing(&run.cx, source, objects, &found).await?;
    run.warn(Vec::from_iter(warning)).await
}

/// As [`clone`], but only returns the contents that it has found.
pub(crate) async fn copy_contents(
    run: &Run,
    source: TenantId,
    objects: &[Object],
    cluster: ClusterId,
) -> Result<HashSet<Uuid>, Stop> {
    let files = &run.cx.files;
    let places = files.places(source).await?;
    let mut found = HashSet::new();
    // A tenant that has rows and has never had a store needs none for its clone.
    if !objects.is_empty() && (!places.stores.is_empty() || files.home_of(&places).is_ok()) {
        let store = destination(run, cluster).await?;
        let earlier = contents(&store, run.tenant()).await?;
        let copy = async |version: Uuid| {
            if !earlier.contains_key(&version) {
                let Some(content) = files.find(source, &places, version, None).await? else { return Ok(None) };
                store.upload(&key(run.tenant(), version), content).await?;
            }
            Ok::<_, Stop>(Some(version))
        };
        for batch in versions(objects).chunks(AT_ONCE) {
            let copies = try_join_all(batch.iter().map(|version| copy(*version)));
            found.extend(run.while_leased(copies).await?.into_iter().flatten());
        }
    }
    Ok(found)
}

/// Whether a sweep must make way: for a copy that needs the contents, or for the tenant's next job.
async fn must_yield(run: &Run) -> Result<bool, Stop> {
    let sql = "SELECT files_are_held($1) OR EXISTS (SELECT FROM jobs WHERE subject = $1 AND finished_at IS NULL AND id <> $2)";
    Ok(sqlx::query_scalar(sql).bind(run.tenant()).bind(run.id).fetch_one(run.db()).await?)
}

/// Lists this server's stores for the tenant, where they hold contents that the catalog does not know of: after a
/// recovery, or a crash in an upload that had lost its store to a move. Returns those that hold none.
async fn discover(run: &Run, tenant: TenantId) -> Result<Vec<String>, Stop> {
    let files = &run.cx.files;
    let listed = files.places(tenant).await?.stores;
    let mut empty = Vec::new();
    for address in Vec::from_iter(files.named().filter(|address| !listed.contains(address)).cloned()) {
        match contents(&*files.open(&address).await?, tenant).await {
            Ok(found) if found.is_empty() => empty.push(address),
            Ok(_) => files.note(tenant, &address).await?,
            Err(cause) => tracing::warn!(?cause, store = address, "cannot look for a tenant's files"),
        }
    }
    Ok(empty)
}
