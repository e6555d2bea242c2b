//! Finds tenants.

use sqlx::PgExecutor;
use tenantry_api_types::{
    fleet::Selection,
    paging::Page,
    tenants::{Tenant, TenantFilter},
};
use tenantry_catalog::{Catalog, Error, PageQuery, Result};
use tenantry_tenant_schema::Isolation;

use super::select_tenants;
use crate::{placements::PlacedTenant, select_placements};

pub async fn list(catalog: &Catalog, filter: TenantFilter, page: PageQuery) -> Result<Page<Tenant>> {
    let sql = select_tenants!(
        "WHERE t.slug > $1 AND coalesce(t.status = $2, $3 OR t.state NOT IN ('deleted', 'purging'))
           AND ($2 IS DISTINCT FROM 'pending' OR t.state = 'pending')
           AND ($4::boolean IS NULL OR (p.host_id IS NULL) = $4) AND ($5::text IS NULL OR c.name = lower($5))
           AND ($6::text IS NULL OR c.region = lower($6)) AND ($7::text IS NULL OR lower($7) = ANY(t.labels))
           AND ($8::text IS NULL OR p.version = $8)
           AND ($9::text IS NULL OR strpos(t.slug, lower($9)) > 0 OR strpos(lower(t.name), lower($9)) > 0 OR lower(t.code) = lower($9))
           AND ($11::text IS NULL OR lower($11) = ANY(t.types))
         ORDER BY t.slug LIMIT $10"
    );
    // Planned anew each time, so that it uses the index of whichever filter is given.
    let tenants = sqlx::query_as(sql)
        .persistent(false)
        .bind(page.cursor.as_deref().unwrap_or_default())
        .bind(filter.status)
        .bind(filter.all)
        .bind(filter.isolation.map(|mode| mode == Isolation::Database))
        .bind(filter.cluster)
        .bind(filter.region)
        .bind(filter.label)
        .bind(filter.version)
        .bind(filter.search)
        .bind(page.fetch_limit()?)
        .bind(filter.r#type);
    Ok(page.of(tenants.fetch_all(catalog.db()).await?, |tenant: &Tenant| tenant.slug.clone()))
}

/// The active and suspended tenants that `selection` matches, sorted by slug.
pub async fn select(selection: &Selection, db: impl PgExecutor<'_>) -> Result<Vec<PlacedTenant>> {
    let sql = select_placements!(
        "t.id AS tenant_id, t.slug,",
        "JOIN tenants t ON t.placement_id = p.id
         WHERE t.state = 'ready' AND ($1 = '{}'::text[] OR t.slug = ANY($1)) AND ($2::text IS NULL OR lower($2) = ANY(t.labels)) ORDER BY t.slug"
    );
    let slugs: Vec<_> = selection.tenants.iter().map(|slug| slug.to_ascii_lowercase()).collect();
    let tenants: Vec<PlacedTenant> = sqlx::query_as(sql).bind(&slugs).bind(&selection.label).fetch_all(db).await?;
    match slugs.iter().find(|slug| tenants.binary_search_by(|tenant| tenant.slug.cmp(slug)).is_err()) {
        Some(missing) if selection.label.is_none() => Err(Error::not_found("tenant", missing)),
        Some(missing) => Err(Error::invalid("no_tenants", format!("no tenant {missing:.80} has that label"))),
        _ if selection.label.is_some() && tenants.is_empty() => {
            Err(Error::invalid("no_tenants", "no tenant has that label"))
        }
        _ => Ok(tenants),
    }
}

pub async fn with_slugs(db: impl PgExecutor<'_>, slugs: Vec<String>) -> Result<Vec<Tenant>> {
    Ok(sqlx::query_as(select_tenants!("WHERE t.slug = ANY($1)")).bind(slugs).fetch_all(db).await?)
}
