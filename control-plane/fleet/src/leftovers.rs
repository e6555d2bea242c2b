//! Storage with a tenant's rows that tenantry no longer manages. It is never dropped, only reported until it is gone.

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{
    ids::{ClusterId, PlacementId},
    tenants::{CopyKind, Disposal, TenantCopy},
};
use tenantry_catalog::{Result, Statement, Table, table};
use tenantry_tenant_schema::{Ident, TenantId};

use crate::placements::{self, StoredPlacement};

#[derive(sqlx::FromRow)]
pub struct Leftover {
    pub id: PlacementId,
    pub tenant_id: TenantId,
    pub slug: String,
    kind: CopyKind,
    cluster: String,
    address: String,
    pub database: String,
    pub schema: Option<String>,
    subscription: Option<String>,
    /// A purge has been asked to drop the tenant's adopted storage.
    pub unwanted: bool,
    /// A cluster through which its server can be asked.
    #[sqlx(default)]
    pub through: Option<ClusterId>,
    /// A tenant that has adopted it since, in whole or in part.
    #[sqlx(default)]
    occupant: Option<String>,
}

/// Whether the leftover `l` is on the server of the cluster `c`, and shares rows with this database or its schema.
macro_rules! overlaps {
    ($database:literal, $schema:literal) => {
        concat!(
            "(c.id = l.cluster_id OR (c.address, c.capabilities->>'systemId') = (l.address, l.system_id))
             AND l.database = ",
            $database,
            " AND coalesce(l.schema = ",
            $schema,
            ", true)"
        )
    };
}

impl Leftover {
    /// Records a leftover; call it before deleting the placement. `None` if the storage never held a tenant's rows.
    pub async fn record(tx: &mut PgConnection, stored: &StoredPlacement, kind: CopyKind) -> Result<Option<Self>> {
        let sql = "INSERT INTO leftovers
                   SELECT p.id, tenant_id, coalesce(
                              (SELECT slug::text COLLATE \"default\" FROM tenants WHERE id = tenant_id),
                              (SELECT label FROM jobs WHERE subject = tenant_id ORDER BY position DESC LIMIT 1), tenant_id::text),
                          $2, c.id, c.name, address, capabilities->>'systemId', $3, $4,
                          (SELECT min(state#>>'{link,name}') FROM moves WHERE target_id = p.id), drop_adopted
                   FROM placements p JOIN clusters c ON c.id = cluster_id WHERE p.id = $1 AND tenant_id IS NOT NULL
                   ON CONFLICT DO NOTHING RETURNING *";
        let placement = stored.placement();
        let database = placement.database();
        let schema = placement.host.map(|_| placement.schema.as_str());
        Ok(sqlx::query_as(sql)
            .bind(stored.id)
            .bind(kind)
            .bind(database.as_str())
            .bind(schema)
            .fetch_optional(tx)
            .await?)
    }

    pub async fn of_tenant(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<Self>> {
        let sql = concat!(
            "SELECT *, (SELECT id FROM clusters c WHERE c.id = l.cluster_id
                        OR (c.address, capabilities->>'systemId') = (l.address, system_id) LIMIT 1) AS through,
                       (SELECT min(t.slug::text) FROM tenants t JOIN placements p ON p.id = placement_id
                        JOIN clusters c ON c.id = p.cluster_id WHERE ",
            overlaps!("p.adopted_database", "CASE WHEN host_id IS NOT NULL THEN schema_name END"),
            ") AS occupant FROM leftovers l WHERE tenant_id = $1 ORDER BY cluster, database, schema"
        );
        Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
    }

    /// Those whose rows a tenant gets by adopting this database, or this schema of it.
    pub async fn in_storage(
        db: impl PgExecutor<'_>,
        cluster: ClusterId,
        database: &Ident,
        schema: Option<&Ident>,
    ) -> Result<Vec<Self>> {
        let sql = concat!("SELECT l.* FROM leftovers l, clusters c WHERE c.id = $1 AND ", overlaps!("$2", "$3"));
        let query = sqlx::query_as(sql).bind(cluster).bind(database.as_str()).bind(schema.map(Ident::as_str));
        Ok(query.fetch_all(db).await?)
    }

    pub fn describe(&self) -> TenantCopy {
        let Self { kind, cluster, address, database, schema, .. } = self;
        let quoted = |name: &str| Ident::new(name).map_or_else(|_| name.to_owned(), |name| name.to_string());
        let fate =
            if *kind == CopyKind::GivenBack { "given back to its owners" } else { "left when the cluster was removed" };
        let drop = match schema {
            Some(schema) => format!("run DROP SCHEMA {} CASCADE in that database", quoted(schema)),
            None => format!("run DROP DATABASE {}", quoted(database)),
        };
        let unsubscribe = self.subscription.iter().map(|name| {
            format!("drop the subscription {name}, which holds the password of another cluster's admin, and then ")
        });
        let vacate =
            self.occupant.iter().map(|slug| format!("the tenant {slug} lives there now: move or purge it, and then "));
        TenantCopy {
            kind: *kind,
            place: format!("{} ({address}), {fate}", place(database, schema.as_deref(), cluster)),
            remedy: vacate.chain(unsubscribe).chain([drop]).collect(),
        }
    }
}

pub fn place(database: &str, schema: Option<&str>, cluster: &str) -> String {
    let schema = schema.map(|schema| format!("the schema {schema} of ")).unwrap_or_default();
    format!("{schema}the database {database} on the cluster {cluster}")
}

/// Deletes the record of a leftover that someone has dropped.
pub fn forget(leftover: PlacementId) -> Statement {
    sqlx::query("DELETE FROM leftovers WHERE id = $1").bind(leftover)
}

/// Sets whether the tenant's adopted storage is dropped or given back, including any that a move or restore replaced.
/// Returns whether its current storage is adopted.
pub async fn set_disposal(tx: &mut PgConnection, tenant: TenantId, disposal: Disposal) -> Result<bool> {
    let drop = disposal == Disposal::Drop;
    let is_adopted = placements::set_drop_adopted(tx, tenant, drop).await?;
    sqlx::query("UPDATE leftovers SET unwanted = $2 WHERE tenant_id = $1 AND kind = 'given-back'")
        .bind(tenant)
        .bind(drop)
        .execute(tx)
        .await?;
    Ok(is_adopted)
}

pub const TABLE: Table = table!("leftovers");

pub async fn forget_all(tx: &mut PgConnection, tenant: TenantId) -> Result<()> {
    sqlx::query("DELETE FROM leftovers WHERE tenant_id = $1").bind(tenant).execute(tx).await?;
    Ok(())
}
