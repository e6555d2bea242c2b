//! The split's job. Counting and copying are one step, because they must see one snapshot.
//!
//! A tenant becomes visible only once it is fully copied, and is kept even if others fail.

use std::collections::{HashMap, HashSet};

use tenantry_api_types::{
    splits::{SplitReport, SplitTenant},
    tenants::NewTenant,
};
use tenantry_catalog::{Code, Error, Result};
use tenantry_fleet::{
    placements::{Order, Purpose},
    releases::StoredRelease,
    tenants,
};
use tenantry_jobs::{Kind, Stop, step};
use tenantry_ops::split::{Layout, Listed, Split};
use tenantry_tenant_schema::{Isolation, Login, TenantId};
use uuid::Uuid;

use super::{
    Input,
    fill::{Pending, fill},
    kept_ids::{self, TakenIds},
};
use crate::{
    run::{Run, Workflow},
    storage::{self, Migrator},
};

pub(crate) static SPLIT: Workflow<Input> = Kind::cancellable("split")
    .steps(&[step!("copy", copy, undo: give_up), step!("forget-source", forget_source)])
    .instead_of_retry("run the same `tenantry split` again; it goes on where it stopped");

const MAX_PROBLEMS_IN_ERROR: usize = 10;

async fn copy(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let input = SPLIT.input(run)?;
    storage::clean_up(run).await?;
    let sealed = sqlx::query_scalar("SELECT sealed_login FROM split_sources WHERE job_id = $1").bind(run.id);
    let sealed: Vec<u8> = sealed.fetch_one(cx.db()).await?;
    let login: Login = cx.catalog.keyring.unseal(run.id, &sealed)?;
    let release = cx.fleet.releases.current(&mut *cx.db().acquire().await?).await?;
    let layout = layout_of(run, &input.defaults, &release).await?;

    let mut split =
        Split::open(&login, &format!("tenantry split {}", Uuid::from(run.id).simple()), &input.rules, layout).await?;
    let (mut tenants, pending) = classify_tenants(run, &input, &release, &mut split).await?;
    let reference_migration = if input.reference_migration {
        split.reference_migration().await?
    } else {
        split.offer_reference_migration();
        None
    };
    let problems = &split.report.problems;
    if input.dry_run {
        return run.set_output(SplitReport { tenants, reference_migration, account: split.report }).await;
    }
    if !problems.is_empty() {
        let more = if problems.len() > MAX_PROBLEMS_IN_ERROR { "\n- and more, which --dry-run lists" } else { "" };
        let list: String =
            problems.iter().take(MAX_PROBLEMS_IN_ERROR).map(|problem| format!("\n- {problem}")).collect();
        return Err(Stop::Failed(format!("nothing was copied, because{list}{more}")));
    }
    if input.keep_ids {
        crate::backups::unmark_purged(run, pending.iter().map(|tenant| tenant.id).collect()).await?;
    }
    fill(run, &input.source, &split, &release, &pending).await?;
    for Pending { at, id, .. } in pending {
        tenants[at].id = Some(id);
    }
    run.set_output(SplitReport { tenants, reference_migration, account: split.close().await? }).await
}

/// Builds an empty tenant to read the release's tables and columns.
async fn layout_of(run: &Run, like: &NewTenant, release: &StoredRelease) -> Result<Layout, Stop> {
    let alone = NewTenant { isolation: Some(Isolation::Database), ..like.clone() };
    let order = tenants::storage_order(&alone, &run.cx.fleet, &mut *run.db().acquire().await?, release).await?;
    let empty = storage::build_for_job(run, Order { purpose: Purpose::Scratch, ..order }).await?;
    storage::migrate_new(run, &empty).await?;
    let mut layout = {
        let cluster = run.cluster(empty.cluster_id).await?;
        Layout::of_release(&*Migrator::new(&run.cx.fleet, &cluster).own_session(&empty).await?, &empty.placement())
            .await?
    };
    // A tenant has the release's migrations, whichever the source has.
    if release.last_command().is_some() {
        layout.keep_rows(tenantry_migrations::is_bookkeeping);
    }
    storage::clean_up(run).await?;
    Ok(layout)
}

#[derive(sqlx::FromRow)]
struct Earlier {
    id: TenantId,
    slug: String,
    state: String,
    tenant_column: String,
    key: String,
    mark: i64,
}

/// All the listed tenants, and those of them that are still to be made. What is wrong with any goes into the report.
async fn classify_tenants(
    run: &Run,
    input: &Input,
    release: &StoredRelease,
    split: &mut Split,
) -> Result<(Vec<SplitTenant>, Vec<Pending>), Stop> {
    let cx = &run.cx;
    let mut db = run.db().acquire().await?;
    let sql = "SELECT id, slug, state, tenant_column, key, mark FROM split_tenants JOIN tenants ON id = tenant_id WHERE source = $1";
    let earlier: Vec<Earlier> = sqlx::query_as(sql).bind(&input.source).fetch_all(&mut *db).await?;
    let earlier: HashMap<_, _> =
        earlier.iter().map(|tenant| ((&*tenant.tenant_column, &*tenant.key), tenant)).collect();
    let slugs: Vec<_> = split.tenants.iter().map(|tenant| tenant.slug.to_ascii_lowercase()).collect();
    let taken = sqlx::query_scalar("SELECT slug FROM tenants WHERE slug = ANY($1)").bind(slugs);
    let taken: HashSet<String> = taken.fetch_all(&mut *db).await?.into_iter().collect();
    let mut taken_ids = if input.keep_ids { Some(TakenIds::among(&mut db, &split.tenants).await?) } else { None };

    let mut tenants = Vec::new();
    let mut pending = Vec::new();
    let mut seen = HashSet::new();
    let mut placeable = HashSet::new();
    let mut any_kept = false;
    for (at, listed) in split.tenants.iter().enumerate() {
        let column = listed.by.filter(|_| input.rules.by.len() > 1).map_or("", |at| input.rules.by[at].as_str());
        let key = listed.key.clone();
        let rows = split.rows_of(at);
        let mark = split.checksum_of(at);
        if let Some(Earlier { id, slug, state, mark: copied, .. }) = earlier.get(&(column, &*key)) {
            let is_kept = kept_ids::id_of(listed).is_ok_and(|kept| kept == *id);
            any_kept |= is_kept;
            // A purged tenant's backups would go on holding its id.
            let remove = if is_kept { "erase" } else { "purge" };
            if state != "ready" {
                split.report.problems.push(format!("{slug} is deleted: undelete or {remove} it first"));
            } else if input.keep_ids && !is_kept {
                split.report.warnings.push(format!(
                    "{slug} was made by an earlier run, with the id {id} instead of the source's: purge it to copy it again"
                ));
            } else if *copied != mark {
                split.report.warnings.push(format!(
                    "{slug} was made by an earlier run, and its rows in the source have changed since: {remove} it to copy it again"
                ));
            }
            tenants.push(SplitTenant { key, slug: slug.clone(), id: Some(*id), rows });
            continue;
        }
        let checked = async {
            let new = tenants::validate(&new_tenant(listed, &input.defaults)?, &cx.fleet)?;
            if !seen.insert(new.slug.clone()) {
                return Err(Error::conflict(
                    Code::SlugTaken,
                    format!("the query yields the slug \"{}\" twice", new.slug),
                ));
            }
            if taken.contains(&new.slug) {
                let message = format!("the slug \"{}\" is taken by a tenant that did not come from this key", new.slug);
                return Err(Error::conflict(Code::SlugTaken, message));
            }
            if placeable.insert((new.isolation, new.cluster.clone(), new.region.clone())) {
                tenants::storage_order(&new, &cx.fleet, &mut db, release).await?;
            }
            let id = taken_ids.as_mut().map_or_else(|| Ok(Uuid::new_v4().into()), |taken| taken.claim(listed))?;
            Ok((id, new))
        };
        match checked.await {
            Ok((id, new)) => pending.push(Pending { at, id, column: column.to_owned(), new }),
            Err(error) if !error.is_refusal() => return Err(error.into()),
            Err(error) => split.report.problems.push(format!("the tenant with the key {key:?}: {error}")),
        }
        tenants.push(SplitTenant { key, slug: listed.slug.to_ascii_lowercase(), id: None, rows });
    }
    if any_kept && !input.keep_ids && !pending.is_empty() {
        split.report.problems.push(
            "the tenants of an earlier run have kept their ids, and the others would not: add --keep-ids, or leave the \
             earlier ones out of the query"
                .into(),
        );
    }
    Ok((tenants, pending))
}

fn new_tenant(listed: &Listed, defaults: &NewTenant) -> Result<NewTenant> {
    let isolation = listed.isolation.as_deref().map(str::parse).transpose();
    Ok(NewTenant {
        slug: listed.slug.clone(),
        name: listed.name.clone().filter(|name| !name.trim().is_empty()),
        isolation: isolation.map_err(|error| Error::invalid("bad_isolation", error))?.or(defaults.isolation),
        cluster: listed.cluster.clone().or_else(|| defaults.cluster.clone()),
        region: listed.region.clone().or_else(|| defaults.region.clone()),
        ..defaults.clone()
    })
}

async fn forget_source(run: &Run) -> Result<(), Stop> {
    run.write(sqlx::query("DELETE FROM split_sources WHERE job_id = $1").bind(run.id)).await
}

async fn give_up(run: &Run) -> Result<(), Stop> {
    forget_source(run).await?;
    storage::clean_up(run).await
}
