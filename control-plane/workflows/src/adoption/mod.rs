//! Taking a database or a schema that exists already under management, where it is.

mod compare;
mod history;
mod job;

pub(crate) use job::{ADOPT, CHECK};
use serde::{Deserialize, Serialize};
use tenantry_api_types::{
    adoption::{NewAdoption, SchemaSearch},
    clusters::Cluster,
    ids::ClusterId,
    tenants::NewTenant,
};
use tenantry_catalog::{Catalog, Code, Error, Result};
use tenantry_fleet::{Fleet, clusters, tenants};
use tenantry_jobs::{Outcome, Stop};
use tenantry_tenant_schema::{EXTENSIONS_SCHEMA, Ident};
use uuid::Uuid;

use crate::context::Context;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Input {
    tenant: NewTenant,
    cluster: ClusterId,
    database: Ident,
    schema: Option<Ident>,
    at: Option<String>,
    allow_drift: bool,
}

/// Starts the job that adopts the storage, or for a dry run the one that only compares it.
pub async fn start(cx: &Context, new: NewAdoption) -> Result<Outcome<serde_json::Value>> {
    let NewAdoption { slug, name, region, labels, at, allow_drift, .. } = new;
    let tenant = tenants::validate(&NewTenant { slug, name, region, labels, ..Default::default() }, &cx.fleet)?;
    let database = ident(&new.database)?;
    let schema = new.schema.as_deref().map(ident).transpose()?;
    let is_shared =
        |name: &str| ["public", "information_schema", EXTENSIONS_SCHEMA].contains(&name) || name.starts_with("pg_");
    if let Some(schema) = schema.as_ref().filter(|schema| is_shared(schema.as_str())) {
        return Err(Error::invalid("bad_name", format!("the schema {schema} cannot be one tenant's among others"))
            .help("leave --schema out to adopt the whole database"));
    }
    if at.as_ref().is_some_and(|version| version.len() > 255) {
        return Err(Error::invalid("bad_version", "a version has at most 255 bytes"));
    }
    let cluster = cluster(&cx.catalog, new.cluster.as_deref()).await?;
    if tenant.region.is_some() && tenant.region != cluster.region {
        return Err(Error::invalid("wrong_region", format!("the cluster {} is not in that region", cluster.name)));
    }
    match tenants::find(cx.db(), &tenant.slug).await {
        Err(error) if error.is(Code::NotFound) => {}
        found => return Err(Error::conflict(Code::SlugTaken, format!("the slug \"{}\" is taken", found?.slug))),
    }
    let job = if new.dry_run { &CHECK } else { &ADOPT }.job(&tenant.slug).on(Uuid::new_v4());
    let input = Input { tenant, cluster: cluster.id, database, schema, at, allow_drift };
    tenantry_jobs::run_for_output(&cx.jobs, job.with(input)).await
}

pub async fn adoptable_schemas(fleet: &Fleet, search: SchemaSearch) -> Result<Vec<String>> {
    let id = cluster(&fleet.catalog, search.cluster.as_deref()).await?.id;
    let database = ident(&search.database)?;
    let found = clusters::open(fleet, id, "tenantry adopt").await?.schemas_like(&database, &search.like).await;
    let sql = "SELECT name FROM unnest($1::text[]) AS name
               WHERE name NOT IN (SELECT schema_name FROM placements WHERE cluster_id = $2 AND adopted_database = $3)";
    let left = sqlx::query_scalar(sql).bind(found.map_err(|error| Stop::from(error).into_refusal())?);
    Ok(left.bind(id).bind(database.as_str()).fetch_all(fleet.db()).await?)
}

fn ident(name: &str) -> Result<Ident> {
    Ident::new(name).map_err(|error| Error::invalid("bad_name", error))
}

async fn cluster(catalog: &Catalog, name: Option<&str>) -> Result<Cluster> {
    if let Some(name) = name {
        return clusters::find(catalog.db(), name).await;
    }
    let only = <[Cluster; 1]>::try_from(clusters::list(catalog.db(), None).await?).map(|[only]| only);
    only.map_err(|_| {
        Error::invalid(Code::NoCluster, "say with --cluster which cluster has the database")
            .help("`tenantry cluster list` shows what there is, and `tenantry cluster add NAME URL` adds one")
    })
}
