//! How much a placement holds, if anything.

use tokio_postgres::{Client, types::Type};

use crate::{Cluster, Error, Placement};

impl Placement {
    /// `session` is in its database. In a host database, only the large objects of its own roles count.
    pub async fn has_large_objects(&self, session: &Client) -> Result<bool, Error> {
        let roles = self.host.map(|_| [self.owner(), self.app()].map(|role| role.as_str().to_owned()).to_vec());
        let sql = "SELECT FROM pg_largeobject_metadata WHERE $1 IS NULL OR pg_get_userbyid(lomowner) = ANY($1) LIMIT 1";
        Ok(session.query_typed_opt(sql, &[(&roles, Type::TEXT_ARRAY)]).await?.is_some())
    }
}

impl Cluster {
    /// False if the placement's database was dropped outside tenantry.
    pub async fn has_database(&self, placement: &Placement) -> Result<bool, Error> {
        let admin = self.admin().await?;
        let database = placement.database();
        Ok(admin
            .query_typed_opt("SELECT FROM pg_database WHERE datname = $1", &[(&database.as_str(), Type::TEXT)])
            .await?
            .is_some())
    }

    /// The bytes in the tables and indexes of placements that share a database, in the same order.
    pub async fn sizes(&self, placements: &[&Placement]) -> Result<Vec<i64>, Error> {
        let Some(first) = placements.first() else { return Ok(Vec::new()) };
        let owners: Vec<_> = placements.iter().map(|placement| placement.owner().as_str().to_owned()).collect();
        let sql = "SELECT coalesce(sum(pg_relation_size(c.oid)), 0)::bigint
                   FROM unnest($1) WITH ORDINALITY AS wanted (owner, position)
                   LEFT JOIN pg_roles r ON r.rolname = wanted.owner LEFT JOIN pg_class c ON c.relowner = r.oid
                   GROUP BY position ORDER BY position";
        let admin = self.admin_in(first.database()).await?;
        admin.batch_execute("SET lock_timeout = '5s'").await?;
        Ok(admin.query_typed(sql, &[(&owners, Type::TEXT_ARRAY)]).await?.iter().map(|row| row.get(0)).collect())
    }
}
