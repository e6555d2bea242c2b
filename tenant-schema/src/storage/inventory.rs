//! What a cluster holds under tenantry's names, to compare with the catalog.

use std::collections::BTreeSet;

use tokio_postgres::types::Type;

use super::survey::GENERATED_NAME;
use crate::{Cluster, Error};

#[derive(Debug)]
pub struct Inventory {
    /// Every database on the server.
    pub databases: BTreeSet<String>,
    /// The roles and databases that are named as tenantry names its own.
    pub generated: BTreeSet<String>,
    /// Other roles that are members of a generated role: the member, one such role, and how many it is a member of.
    pub outsiders: Vec<(String, String, i64)>,
    /// Those of the roles that the admin may not alter or drop, as after `pg_upgrade` from version 15.
    pub out_of_reach: BTreeSet<String>,
    /// Inactive replication slots, which retain WAL.
    pub idle_slots: Vec<String>,
    /// Those of `fsync`, `full_page_writes` and `autovacuum` that are off.
    pub switched_off: Vec<String>,
}

impl Cluster {
    pub async fn inventory(&self) -> Result<Inventory, Error> {
        let admin = self.admin().await?;
        let pattern = [(&GENERATED_NAME as _, Type::TEXT)];
        let sql = "SELECT ARRAY(SELECT datname::text FROM pg_database),
                          ARRAY(SELECT datname::text FROM pg_database WHERE datname ~ $1
                                UNION SELECT rolname::text FROM pg_roles WHERE rolname ~ $1),
                          ARRAY(SELECT slot_name::text FROM pg_replication_slots WHERE NOT active AND restart_lsn IS NOT NULL ORDER BY 1),
                          ARRAY(SELECT name FROM unnest('{fsync,full_page_writes,autovacuum}'::text[]) AS name WHERE current_setting(name) = 'off'),
                          ARRAY(SELECT rolname::text FROM pg_roles WHERE rolname ~ $1 AND current_setting('server_version_num')::int >= 160000
                                AND NOT pg_has_role(oid, 'MEMBER WITH ADMIN OPTION'))";
        let row = admin.query_typed_one(sql, &pattern).await?;
        let sql = "SELECT member::regrole::text, min(ours.rolname::text), count(DISTINCT roleid) FROM pg_auth_members
                   JOIN pg_roles ours ON ours.oid = roleid JOIN pg_roles theirs ON theirs.oid = member
                   WHERE ours.rolname ~ $1 AND theirs.rolname !~ $1 AND theirs.rolname <> current_user GROUP BY 1 ORDER BY 1";
        let outsiders = admin.query_typed(sql, &pattern).await?;
        let set = |at| row.get::<_, Vec<String>>(at).into_iter().collect();
        Ok(Inventory {
            databases: set(0),
            generated: set(1),
            outsiders: outsiders.iter().map(|row| (row.get(0), row.get(1), row.get(2))).collect(),
            out_of_reach: set(4),
            idle_slots: row.get(2),
            switched_off: row.get(3),
        })
    }
}
