//! What a command takes away from the application's login, as statements that a folder could have had.
//!
//! A dump has no privileges, and in a tenant a revoke from `PUBLIC` does not reach the login. So the command's revokes
//! are found in an empty tenant, and then count as any file's do.

use std::collections::BTreeSet;

use tenantry_tenant_schema::{Error, OWN_TABLE_SQL, Placement, literal};
use tokio_postgres::{Client, types::Type};

/// The statements that would give an empty tenant its privileges, and the roles other than its own that have any.
pub struct Privileges {
    statements: BTreeSet<String>,
    pub other_roles: BTreeSet<String>,
}

impl Privileges {
    /// Gives `PUBLIC` the routines, as PostgreSQL does by default, so that a revoke shows. Only for storage that is
    /// dropped afterwards. `client` is its migrator's session.
    pub async fn prepare(client: &Client, placement: &Placement) -> Result<(), Error> {
        let grant = "DECLARE each regprocedure; BEGIN
                         FOR each IN SELECT oid FROM pg_proc WHERE pg_get_userbyid(proowner) = current_user LOOP
                             EXECUTE format('GRANT EXECUTE ON ROUTINE %s TO PUBLIC', each);
                         END LOOP;
                     END";
        let default = "ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON ROUTINES TO PUBLIC";
        let sql = format!("SET ROLE {}; {default}; DO {}; RESET ROLE", placement.owner(), literal(grant));
        Ok(client.batch_execute(&sql).await?)
    }

    pub async fn read(client: &Client, placement: &Placement) -> Result<Self, Error> {
        let sql = format!(
            "WITH routine AS (
                 SELECT oid, oid::regprocedure::text AS name, proacl AS acl FROM pg_proc WHERE proowner = $1::regrole
             ), relation AS (
                 SELECT oid, oid::regclass::text AS name, relacl AS acl FROM pg_class c
                 WHERE relowner = $1::regrole AND relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT {OWN_TABLE_SQL}
             ), other AS (
                 SELECT name, grantee::regrole::text AS role, privilege_type
                 FROM (TABLE routine UNION ALL TABLE relation) AS each, aclexplode(acl)
                 WHERE grantee NOT IN (0, $1::regrole, $2::regrole)
             )
             SELECT format('REVOKE EXECUTE ON ROUTINE %s FROM PUBLIC;', name), NULL FROM routine
             WHERE (SELECT count(*) FROM aclexplode(acl) WHERE grantee IN (0, $2::regrole)) < 2
             UNION ALL
             SELECT format('REVOKE %s ON TABLE %s FROM PUBLIC;', privilege, name), NULL
             FROM relation, unnest('{{SELECT,INSERT,UPDATE,DELETE}}'::text[]) AS privilege
             WHERE NOT has_table_privilege($2::regrole, oid, privilege)
             UNION ALL
             SELECT CASE privilege_type WHEN 'EXECUTE' THEN format('GRANT EXECUTE ON ROUTINE %s TO %s;', name, role) END, role FROM other"
        );
        let (owner, app) = (placement.owner().to_string(), placement.app().to_string());
        let rows = client.query_typed(&sql, &[(&owner, Type::TEXT), (&app, Type::TEXT)]).await?;
        let column = |at| rows.iter().filter_map(|row| row.get::<_, Option<String>>(at)).collect();
        Ok(Self { statements: column(0), other_roles: column(1) })
    }

    /// The revokes, and then the grants.
    pub fn since(&self, before: &Self) -> Vec<String> {
        let mut new: Vec<_> = self.statements.difference(&before.statements).cloned().collect();
        new.reverse();
        new
    }
}
