//! What the request for a masked clone does beyond any clone's. The rows are masked in `tenantry-ops`.

use serde_json::{Value, json};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{clusters, placements::StoredPlacement, tenants::TenantRecord};
use tenantry_jobs::Stop;
use tenantry_ops::copy::Mask;

use crate::context::Context;

/// Refuses a source whose rules would stop the copy, before anything is created. The job reads them again in its snapshot.
pub(super) async fn require_rules(cx: &Context, source: &TenantRecord) -> Result<()> {
    let stored = StoredPlacement::of_tenant(cx.db(), source.id).await?;
    let stored = stored.ok_or_else(|| Error::not_found("tenant", &source.slug))?;
    let placement = stored.placement();
    let cluster = clusters::open(&cx.fleet, stored.cluster_id, "tenantry clone").await?;
    let admin = cluster.admin_in(placement.database()).await.map_err(|error| Stop::from(error).into_refusal())?;
    match Mask::read(&admin, &placement).await {
        Ok(_) => Ok(()),
        Err(tenantry_ops::Error::Failed(problems)) => Err(Error::conflict("bad_mask_rules", problems)),
        Err(error) => Err(Stop::from(error).into_refusal()),
    }
}

/// Keeps of the source's record only what the application needs to behave the same: its features, and the ids of its
/// sites, which rows may hold.
pub(super) fn record(source: TenantRecord) -> TenantRecord {
    let profile = &source.access["tenant"];
    let site = |(number, site): (usize, &Value)| {
        json!({
            "id": site["id"], "slug": format!("site-{number}"), "name": format!("Site {number}"),
            "time_zone": site["time_zone"], "active": site["active"], "settings": {},
        })
    };
    let sites: Vec<_> = (1..).zip(source.access["sites"].as_array().into_iter().flatten()).map(site).collect();
    let access = json!({
        "tenant": {
            "id": profile["id"], "kind": profile["kind"], "types": profile["types"], "features": profile["features"],
            "rate_limit": profile["rate_limit"], "settings": {},
        },
        "sites": sites,
    });
    TenantRecord { access, masked_copy: true, ..source }
}
