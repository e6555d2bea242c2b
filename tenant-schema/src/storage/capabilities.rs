use serde::{Deserialize, Serialize};

use crate::{Cluster, Error};

/// A server's version and limits, and its admin's privileges.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Capabilities {
    /// As `server_version_num`: 150018 is 15.18.
    pub version: i32,
    /// The same for every address of one server.
    pub system_id: String,
    pub max_connections: i32,
    pub reserved_connections: i32,
    pub standby: bool,
    pub superuser: bool,
    create_database: bool,
    create_role: bool,
    signal_backend: bool,
    inherit: bool,
    bypass_rls: bool,
    replication: bool,
    create_subscription: bool,
    /// On Azure, every new database's `public` belongs to the role `azure_pg_admin`.
    #[serde(default)]
    outside_azure_admin: bool,
}

impl Capabilities {
    pub fn major_version(&self) -> i32 {
        self.version / 10_000
    }

    /// The connections that are not reserved for superusers.
    pub fn usable_connections(&self) -> i32 {
        (self.max_connections - self.reserved_connections).max(1)
    }

    /// Privileges without which tenantry cannot work.
    pub fn missing(&self) -> Vec<&'static str> {
        self.lacking([
            (self.create_database, "CREATEDB"),
            (self.create_role, "CREATEROLE"),
            (self.inherit, "INHERIT"),
            (self.signal_backend, "pg_signal_backend"),
            (!self.outside_azure_admin, "azure_pg_admin"),
        ])
    }

    /// Privileges that are optional, each with what its absence costs.
    pub fn limitations(&self) -> Vec<&'static str> {
        self.lacking([
            (
                self.bypass_rls,
                "without BYPASSRLS, a tenant with a table that forces row-level security cannot be copied",
            ),
            (self.replication, "without REPLICATION (on RDS, rds_replication), this cluster cannot be the source of logical replication"),
            (
                self.create_subscription,
                "without pg_create_subscription (a superuser, on PostgreSQL 15), this cluster cannot be the target of \
                 logical replication",
            ),
        ])
    }

    fn lacking<const N: usize>(&self, needs: [(bool, &'static str); N]) -> Vec<&'static str> {
        needs.into_iter().filter(|(held, _)| !held && !self.superuser).map(|(_, need)| need).collect()
    }
}

impl Cluster {
    pub async fn capabilities(&self) -> Result<Capabilities, Error> {
        let sql = "SELECT current_setting('server_version_num')::int,
                          (SELECT system_identifier::text FROM pg_control_system()),
                          current_setting('max_connections')::int,
                          current_setting('superuser_reserved_connections')::int
                              + coalesce(current_setting('reserved_connections', true)::int, 0),
                          pg_is_in_recovery(), rolsuper, rolcreatedb, rolcreaterole,
                          pg_has_role('pg_signal_backend', 'USAGE'), rolinherit, rolbypassrls,
                          rolreplication OR coalesce(pg_has_role(to_regrole('rds_replication'), 'MEMBER'), false),
                          coalesce(pg_has_role(to_regrole('pg_create_subscription'), 'USAGE'), false),
                          coalesce(NOT pg_has_role(to_regrole('azure_pg_admin'), 'USAGE'), false)
                   FROM pg_roles WHERE rolname = current_user";
        let row = self.admin().await?.query_typed_one(sql, &[]).await?;
        Ok(Capabilities {
            version: row.get(0),
            system_id: row.get(1),
            max_connections: row.get(2),
            reserved_connections: row.get(3),
            standby: row.get(4),
            superuser: row.get(5),
            create_database: row.get(6),
            create_role: row.get(7),
            signal_backend: row.get(8),
            inherit: row.get(9),
            bypass_rls: row.get(10),
            replication: row.get(11),
            create_subscription: row.get(12),
            outside_azure_admin: row.get(13),
        })
    }
}
