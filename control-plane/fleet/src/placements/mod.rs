//! The catalog's record of storage on clusters: tenants', spares, templates and scratch copies.

mod course;
pub mod hosts;
mod position;
mod reserve;
mod state;
mod update;

pub use course::Course;
pub use position::Position;
pub use reserve::Order;
use sqlx::{PgExecutor, types::Json};
pub(crate) use state::claim_spare;
pub use state::{
    Purpose, delete, delete_on_cluster, insert_adopted, keep_after_move, make_template, put_in_use, retire,
    retire_of_job, retire_of_purged, take_over_from, take_template,
};
use tenantry_api_types::ids::{ClusterId, HostId, JobId, PlacementId};
use tenantry_catalog::{Error, Keyring, Result};
use tenantry_tenant_schema::{Adopted, Host, Ident, Limits, Passwords, Placement, TenantId};
pub use update::{
    claim_for_rollout, detach_all, end_rollout_claims, forget_template, hand_over, hold_requests, note_contents,
    note_owner_disclosed, release, release_requests, save_drift, set_limits, set_passwords, take_cluster,
};
pub(crate) use update::{claim_unmeasured, note_measured, set_drop_adopted};
use uuid::Uuid;

/// A query for [`StoredPlacement`]s from `placements p`, after any other columns.
#[macro_export]
macro_rules! select_placements {
    ($columns:expr, $rest:literal) => {
        concat!(
            "SELECT ",
            $columns,
            " p.id, p.cluster_id, p.host_id, p.schema_name, p.template_id, p.sealed_passwords, p.limits, p.owner_disclosed,
              p.release_id, p.applied, p.maybe_applied, p.complete, p.base_release_id, p.version, p.failure,
              p.line_versions, p.unfinished_lines, p.adopted_database, p.borrowed_schemas
              FROM placements p ",
            $rest
        )
    };
}

#[derive(Clone, Debug, sqlx::FromRow)]
pub struct StoredPlacement {
    pub id: PlacementId,
    pub cluster_id: ClusterId,
    pub host_id: Option<HostId>,
    #[sqlx(try_from = "String")]
    pub schema_name: Ident,
    pub template_id: Option<PlacementId>,
    sealed_passwords: Vec<u8>,
    limits: Option<Json<Limits>>,
    pub owner_disclosed: bool,
    adopted_database: Option<String>,
    borrowed_schemas: Json<Vec<Ident>>,
    #[sqlx(flatten)]
    pub position: Position,
}

impl StoredPlacement {
    pub async fn get(db: impl PgExecutor<'_>, id: PlacementId) -> Result<Self> {
        let found = sqlx::query_as(select_placements!("", "WHERE id = $1")).bind(id).fetch_optional(db).await?;
        found.ok_or_else(|| Error::conflict("storage_gone", "the storage has been dropped in the meantime"))
    }

    pub async fn of_tenant(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Option<Self>> {
        let sql = select_placements!("", "JOIN tenants t ON t.placement_id = p.id WHERE t.id = $1");
        Ok(sqlx::query_as(sql).bind(tenant).fetch_optional(db).await?)
    }

    /// Those that a job is building or dropping.
    pub async fn of_job(db: impl PgExecutor<'_>, job: JobId) -> Result<Vec<Self>> {
        Ok(sqlx::query_as(select_placements!("", "WHERE job_id = $1")).bind(job).fetch_all(db).await?)
    }

    pub fn placement(&self) -> Placement {
        let adopted = self.adopted_database.as_deref().map(|name| Adopted {
            database: Ident::new(name).expect("the catalog checks its length"),
            borrowed: self.borrowed_schemas.0.clone(),
        });
        Placement {
            id: self.id.into(),
            host: self.host_id.map(|host| Host(host.into())),
            schema: self.schema_name.clone(),
            adopted,
        }
    }

    /// The same for all that share a database.
    pub fn database_key(&self) -> Uuid {
        self.host_id.map_or(self.id.into(), Uuid::from)
    }

    pub fn passwords(&self, keyring: &Keyring) -> Result<Passwords> {
        keyring.unseal(self.id, &self.sealed_passwords)
    }

    pub fn limits(&self) -> Option<Limits> {
        self.limits.map(|limits| limits.0)
    }
}

/// A tenant with its storage.
#[derive(Clone, Debug, sqlx::FromRow)]
pub struct PlacedTenant {
    pub tenant_id: TenantId,
    pub slug: String,
    #[sqlx(flatten)]
    pub stored: StoredPlacement,
}

/// Puts tenants that share a database together.
pub fn by_database(tenants: Vec<PlacedTenant>) -> Vec<Vec<PlacedTenant>> {
    let mut groups = Vec::<Vec<_>>::new();
    let mut positions = std::collections::HashMap::new();
    for tenant in tenants {
        let position = *positions.entry(tenant.stored.database_key()).or_insert(groups.len());
        groups.resize_with(groups.len().max(position + 1), Vec::new);
        groups[position].push(tenant);
    }
    groups
}
