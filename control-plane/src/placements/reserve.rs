//! Writing down a placement before it is made, or taking one that is made already.

use sqlx::{PgConnection, types::Json};
use tenantry_catalog::{Lock, Result};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::{Host, Ident, Isolation, Limits, Locale, Passwords, Placement, Secret};
use uuid::Uuid;

use crate::{app::App, releases::StoredRelease, run::Run};

#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Purpose {
    Tenant,
    Spare,
    Template,
    Scratch,
}

/// A placement to be made.
pub struct Order<'a> {
    pub purpose: Purpose,
    pub cluster: Uuid,
    pub isolation: Isolation,
    pub release: &'a StoredRelease,
    /// `None` gives the application no login.
    pub limits: Option<Limits>,
    /// For a copy: its source's schema name. A copy starts empty, and never from a template.
    pub copy_of: Option<Ident>,
}

impl Order<'_> {
    /// From here on the placement belongs to `job`, whose clean-up drops it unless it has been put to use.
    pub async fn reserve(self, app: &App, tx: &mut PgConnection, job: Uuid) -> Result<Uuid> {
        self.reserve_in(app, tx, job, None).await
    }

    /// With a `locale`, for a copy whose source's is not the cluster's.
    pub(super) async fn reserve_in(
        self,
        app: &App,
        tx: &mut PgConnection,
        job: Uuid,
        locale: Option<&Locale>,
    ) -> Result<Uuid> {
        let host = match self.isolation {
            Isolation::Schema => Some(host_with_room(app, tx, self.cluster, self.copy_of.as_ref(), locale).await?),
            Isolation::Database => None,
        };
        let mut template: Option<Uuid> = None;
        if host.is_none() && self.copy_of.is_none() && self.limits.is_some() && self.release.is_cloneable() {
            let sql = "SELECT id FROM placements WHERE purpose = 'template' AND cluster_id = $1 AND release_id = $2 AND job_id IS NULL
                       LIMIT 1 FOR SHARE";
            template =
                sqlx::query_scalar(sql).bind(self.cluster).bind(self.release.id).fetch_optional(&mut *tx).await?;
        }
        let Placement { id, schema, .. } = Placement::new(host.map(Host));
        sqlx::query(
            "INSERT INTO placements (id, cluster_id, host_id, schema_name, purpose, job_id, template_id, sealed_passwords, limits,
                                     release_id, maybe_applied, owner_disclosed, tenant_id)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12,
                     (SELECT subject FROM jobs WHERE id = $6 AND kind IN ('move-tenant', 'restore-tenant')))",
        )
        .bind(id)
        .bind(self.cluster)
        .bind(host)
        .bind(self.copy_of.as_ref().unwrap_or(&schema).as_str())
        .bind(self.purpose)
        .bind(job)
        .bind(template)
        .bind(app.catalog.keyring.seal(id, &Passwords::generate()))
        .bind(self.limits.map(Json))
        .bind(self.release.id)
        .bind(self.release.length())
        // A copy has whatever code an owner put in its source, and a backup does not say whether one could.
        .bind(self.copy_of.is_some())
        .execute(tx)
        .await?;
        Ok(id)
    }
}

/// Notes that scratch storage is about to get a tenant's rows.
pub async fn note_contents(run: &Run, placement: Uuid, tenant: Uuid) -> Result<(), Stop> {
    let sql = "UPDATE placements SET tenant_id = $2 WHERE id = $1 AND tenant_id IS NULL";
    run.write(sqlx::query(sql).bind(placement).bind(tenant)).await
}

/// The fullest host that has room, this locale, and no schema of this name. Filling one at a time keeps their number low.
async fn host_with_room(
    app: &App,
    tx: &mut PgConnection,
    cluster: Uuid,
    schema: Option<&Ident>,
    locale: Option<&Locale>,
) -> Result<Uuid> {
    Lock::Hosts(cluster).take(tx).await?;
    let sql = "SELECT h.id FROM hosts h JOIN placements ON host_id = h.id WHERE h.cluster_id = $1 AND h.job_id IS NULL AND h.adopted_database IS NULL
                 AND h.locale IS NOT DISTINCT FROM $4
               GROUP BY h.id HAVING count(*) < $2 AND every(schema_name IS DISTINCT FROM $3) ORDER BY count(*) DESC LIMIT 1";
    let found = sqlx::query_scalar(sql)
        .bind(cluster)
        .bind(app.fleet_settings().schemas_per_host)
        .bind(schema.map(Ident::as_str));
    if let Some(id) = found.bind(locale.map(Json)).fetch_optional(&mut *tx).await? {
        return Ok(id);
    }
    let id = Uuid::new_v4();
    let insert = sqlx::query("INSERT INTO hosts (id, cluster_id, sealed_password, locale) VALUES ($1, $2, $3, $4)")
        .bind(id)
        .bind(cluster);
    insert.bind(app.catalog.keyring.seal(id, &Secret::generate())).bind(locale.map(Json)).execute(tx).await?;
    Ok(id)
}

/// Turns a spare that is just what `order` asks for into a tenant's storage.
pub async fn claim_spare(tx: &mut PgConnection, order: &Order<'_>) -> Result<Option<Uuid>> {
    let sql = "UPDATE placements SET purpose = 'tenant' WHERE id = (
                   SELECT id FROM placements
                   WHERE purpose = 'spare' AND job_id IS NULL AND cluster_id = $1 AND (host_id IS NULL) = $2 AND release_id = $3 AND limits = $4
                   LIMIT 1 FOR UPDATE SKIP LOCKED)
               RETURNING id";
    let claim =
        sqlx::query_scalar(sql).bind(order.cluster).bind(order.isolation == Isolation::Database).bind(order.release.id);
    Ok(claim.bind(order.limits.map(Json)).fetch_optional(tx).await?)
}
