//! Lets a tenant keep the id that it has in the source, provided that nothing of another tenant is filed under that id.

use std::collections::HashMap;

use sqlx::PgConnection;
use tenantry_catalog::{Error, Result};
use tenantry_ops::split::Listed;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

pub(super) fn id_of(listed: &Listed) -> Result<TenantId> {
    let fault = match listed.id.as_deref().map(|text| (text, text.trim().parse::<Uuid>())) {
        Some((_, Ok(id))) if !id.is_nil() => return Ok(id.into()),
        Some((_, Ok(_))) => "the nil UUID is no id".into(),
        Some((text, Err(_))) => format!("{text:?} is no UUID"),
        None => "its tenant_id is null".into(),
    };
    Err(Error::invalid("bad_id", format!("{fault}: have the query yield a UUID as tenant_id, or leave out --keep-ids")))
}

/// The listed ids that cannot be given out, each with the reason.
pub(super) struct TakenIds(HashMap<TenantId, String>);

impl TakenIds {
    pub(super) async fn among(db: &mut PgConnection, listed: &[Listed]) -> Result<Self> {
        let ids: Vec<_> = listed.iter().filter_map(|listed| id_of(listed).ok()).map(Uuid::from).collect();
        let sql = "SELECT DISTINCT ON (id) id, format(reason, id, slug) FROM (
                       SELECT 1, id, slug, 'the tenant %2$s has the id %1$s: erase that tenant, or leave this one out of the query' FROM tenants
                       UNION ALL SELECT 2, tenant_id, slug, 'the erasure of %2$s, which had the id %1$s, is not complete: run `tenantry tenant erase %1$s`' FROM erasures
                       UNION ALL SELECT 3, tenant_id, slug, 'the purged tenant %2$s has backups under the id %1$s: restore it, or run `tenantry tenant erase %1$s`' FROM backups
                       UNION ALL SELECT 4, tenant_id, '', 'a purged tenant has left storage under the id %1$s: run `tenantry tenant erase %1$s`'
                                 FROM (SELECT tenant_id FROM placements UNION ALL SELECT tenant_id FROM leftovers) AS storage
                       UNION ALL SELECT 5, subject, kind, 'a %2$s job is not yet done with the id %1$s: wait for it' FROM jobs WHERE finished_at IS NULL
                   ) AS holders (rank, id, slug, reason) WHERE id = ANY($1) ORDER BY id, rank";
        Ok(Self(sqlx::query_as(sql).bind(ids).fetch_all(db).await?.into_iter().collect()))
    }

    pub(super) fn claim(&mut self, listed: &Listed) -> Result<TenantId> {
        let id = id_of(listed)?;
        match self.0.insert(id, format!("the query yields the id {id} twice")) {
            Some(reason) => Err(Error::conflict("id_taken", reason)),
            None => Ok(id),
        }
    }
}
