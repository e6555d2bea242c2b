use tenantry_api_types::{
    paging::Page,
    tenants::{Tenant, TenantFilter},
};
use tenantry_catalog::{PageQuery, Result};
use tenantry_tenant_schema::Isolation;

use super::select_tenants;
use crate::app::App;

pub async fn list(app: &App, filter: TenantFilter, page: PageQuery) -> Result<Page<Tenant>> {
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
        .bind(page.fetch()?)
        .bind(filter.r#type);
    Ok(page.of(tenants.fetch_all(app.db()).await?, |tenant: &Tenant| tenant.slug.clone()))
}
