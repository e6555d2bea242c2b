//! Why logical replication cannot carry a tenant. Each reason is a sentence for the operator.

use tenantry_tenant_schema::{Cluster, Placement};
use tokio_postgres::{Client, error::SqlState};

use super::{relations, texts};
use crate::{
    Error,
    copy::{HASHED_BY_ID, unshared_settings},
};

/// `sql` gives rows of a condition and what it means.
async fn of_server(cluster: &Cluster, sql: &str) -> Result<Vec<String>, Error> {
    let sql = format!(
        "SELECT reason FROM pg_roles, LATERAL (VALUES {sql}) AS checks (fails, reason) WHERE rolname = current_user AND fails"
    );
    Ok(cluster.admin().await?.query_typed(&sql, &[]).await?.iter().map(|row| row.get(0)).collect())
}

pub async fn obstacles_at_source(cluster: &Cluster) -> Result<Vec<String>, Error> {
    // One slot and sender follow the changes, and at least one more copies the tables.
    let checks = "(current_setting('wal_level') <> 'logical', 'the source does not have wal_level = logical'),
         (NOT (rolsuper OR rolreplication OR coalesce(pg_has_role(to_regrole('rds_replication'), 'MEMBER'), false)),
          'the source''s admin lacks REPLICATION (on RDS, the role rds_replication)'),
         (current_setting('max_replication_slots')::int - (SELECT count(*) FROM pg_replication_slots) < 2,
          'the source has fewer than 2 of its max_replication_slots free'),
         (current_setting('max_wal_senders')::int - (SELECT count(*) FROM pg_stat_replication) < 2,
          'the source has fewer than 2 of its max_wal_senders free')";
    of_server(cluster, checks).await
}

pub async fn obstacles_at_target(cluster: &Cluster) -> Result<Vec<String>, Error> {
    let checks = "(NOT (rolsuper OR coalesce(pg_has_role(to_regrole('pg_create_subscription'), 'USAGE'), false)),
          'the destination''s admin lacks pg_create_subscription (on PostgreSQL 15, it must be a superuser)'),
         (current_setting('max_logical_replication_workers')::int - (SELECT count(pid) FROM pg_stat_subscription) < 2,
          'the destination has fewer than 2 of its max_logical_replication_workers free'),
         (current_setting('max_sync_workers_per_subscription')::int = 0,
          'the destination has max_sync_workers_per_subscription = 0'),
         (coalesce(current_setting('max_active_replication_origins', true), current_setting('max_replication_slots'))::int < 2,
          'the destination cannot track 2 replication origins')";
    of_server(cluster, checks).await
}

/// For a copy that has been given its settings. From PostgreSQL 16 on the admin applies the rows, without the settings of
/// the tenant's roles, and a check that reads one could refuse them.
pub async fn obstacle_in_settings(
    source: &Client,
    from: &Placement,
    target_admin: &Client,
    to: &Placement,
) -> Result<Option<String>, Error> {
    let applies_as_admin = "SELECT WHERE current_setting('server_version_num')::int >= 160000";
    let names = unshared_settings(target_admin, to).await?.join(", ");
    if names.is_empty() || target_admin.query_typed_opt(applies_as_admin, &[]).await?.is_none() {
        return Ok(None);
    }
    // No catalog records the use of a built-in function, so it is read from the stored expression.
    let unstable = r"SELECT quote_ident(conname) FROM pg_constraint JOIN space ON space.oid = connamespace
                     WHERE contype = 'c' AND (conbin::text ~ 'COERCEVIAIO|SQLVALUEFUNCTION' OR EXISTS (
                         SELECT FROM regexp_matches(conbin::text, 'funcid (\d+)', 'g') AS id
                         JOIN pg_proc p ON p.oid = id[1]::oid WHERE provolatile <> 'i'))
                     ORDER BY 1 LIMIT 1";
    let check = texts(source, from, unstable).await?.pop();
    Ok(check.map(|check| {
        format!("the check {check} may depend on the tenant's {names}, which replication would run without")
    }))
}

pub async fn obstacles_in_tenant(source: &Client, placement: &Placement) -> Result<Vec<String>, Error> {
    let sql = "SELECT format('the table %I is unlogged', relname) FROM own WHERE relkind = 'r' AND relpersistence = 'u'
               UNION ALL
               SELECT format('the rows of the table %I can be told apart only with its generated column %I', relname, min(attname::text))
               FROM own JOIN pg_attribute ON attrelid = own.oid
               WHERE relkind = 'r' AND attgenerated <> '' AND NOT attisdropped AND (relreplident IN ('f', 'n') OR coalesce(attnum = ANY(key), true))
               GROUP BY relname
               UNION ALL
               SELECT 'the source''s admin may not create a publication in the tenant''s database'
               WHERE NOT has_database_privilege(current_database(), 'CREATE')";
    let mut obstacles = texts(source, placement, sql).await?;
    let hashed = format!(
        "SELECT format('the table %I is partitioned by a hash that differs between databases, as an enum''s does', relname)
         FROM own WHERE {HASHED_BY_ID}"
    );
    obstacles.extend(texts(source, placement, &hashed).await?);
    if placement.has_large_objects(source).await? {
        obstacles.push("the tenant has large objects".into());
    }
    let keyless = "SELECT name, quote_ident(relname) || CASE WHEN EXISTS (SELECT FROM pg_index WHERE indrelid = own.oid AND indisprimary)
                                                        THEN ' has a deferrable' ELSE ' has no' END
                   FROM own WHERE relkind = 'r' AND key IS NULL AND relnatts > 0";
    for table in relations(source, placement, keyless).await? {
        // Without a key, a row is found by comparing every column. Preparing runs none of the tenant's code.
        match source.prepare(&format!("SELECT DISTINCT * FROM ONLY {}", table.get::<_, &str>(0))).await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_FUNCTION) => obstacles.push(format!(
                "the table {} primary key, and a column of a type that cannot be compared, such as json",
                table.get::<_, &str>(1)
            )),
            result => drop(result?),
        }
    }
    Ok(obstacles)
}
