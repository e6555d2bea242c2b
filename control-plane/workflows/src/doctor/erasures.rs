//! What is left of erased tenants.

use tenantry_catalog::{Catalog, Result};
use tenantry_tenant_schema::TenantId;

use super::Part;
use crate::copies;

pub(super) async fn check(catalog: &Catalog) -> Result<Part> {
    let mut part = Part::new("erasures");
    let mut db = catalog.db().acquire().await?;
    // An erasure that is still making progress is not reported.
    let sql = "SELECT tenant_id, slug FROM erasures
               WHERE NOT EXISTS (SELECT FROM jobs WHERE finished_at IS NULL AND kind = 'erase-backups' AND input = to_jsonb(tenant_id) AND NOT stuck)
               ORDER BY slug";
    for (id, slug) in sqlx::query_as::<_, (TenantId, String)>(sql).fetch_all(&mut *db).await? {
        let left = copies::of_tenant(&mut db, id).await?;
        if !left.is_empty() {
            part.fault(
                format!("the tenant {slug} was to be erased, and these still hold its rows:{}", copies::lines(&left)),
                format!("remove them and run `tenantry tenant erase {id}`, or add --accept-leftovers"),
            );
        }
    }
    Ok(part.or_ok("nothing is left of any erased tenant"))
}
