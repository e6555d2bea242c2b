//! Adopting an existing database or schema in place, and undoing that. Each is one transaction.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::{Client, types::Type};

use super::{
    create::{extensions_schema_sql, host_roles_sql, roles_sql},
    grants, has_any_role, list, run_contended, run_with_passwords,
    survey::{GENERATED_NAME, Owned, Owners},
};
use crate::{Cluster, EXTENSIONS_SCHEMA, Error, Ident, Limits, Passwords, Placement, Secret};

/// Changing a table's owner waits for its readers, and makes later ones wait too.
const LOCK_TIMEOUT: &str = "SET LOCAL lock_timeout = '2s';";

fn list_if_any<'a>(roles: impl IntoIterator<Item = &'a Ident>) -> Option<String> {
    Some(list(roles)).filter(|list| !list.is_empty())
}

/// The ordinary roles that own or are granted something in the session's database, or are connected to it.
async fn users(admin: &Client) -> Result<BTreeSet<Ident>, Error> {
    let sql = "SELECT rolname::text FROM pg_roles r, pg_database d
               WHERE datname = current_database() AND NOT rolsuper AND rolname !~ '^pg_' AND rolname !~ $1 AND rolname <> current_user
                 AND (r.oid = datdba OR r.oid IN (SELECT usesysid FROM pg_stat_activity WHERE datid = d.oid)
                      OR EXISTS (SELECT FROM pg_shdepend WHERE refclassid = 'pg_authid'::regclass AND refobjid = r.oid AND dbid = d.oid))";
    admin.query_typed(sql, &[(&GENERATED_NAME, Type::TEXT)]).await?.iter().map(|row| Ident::new(row.get(0))).collect()
}

impl Cluster {
    /// Creates the placement's roles and transfers its objects to them. `as_owner` runs in the same transaction.
    ///
    /// Existing clients must keep working. So the former owners become members of the new owner, and privileges revoked
    /// from `PUBLIC` are granted to the database's other users.
    pub async fn take_over(
        &self,
        placement: &Placement,
        (passwords, host_password): (&Passwords, Option<&Secret>),
        limits: Limits,
        as_owner: &str,
    ) -> Result<(), Error> {
        let database = placement.database();
        let owner = placement.owner();
        let app = placement.app();
        let admin = self.admin_in(database.clone()).await?;
        if has_any_role(&admin, std::slice::from_ref(&owner)).await? {
            return Ok(());
        }
        let owned = Owned::list(&admin, placement.host.map(|_| &placement.schema)).await?;
        let users = users(&admin).await?;
        let (former, others): (Vec<_>, Vec<_>) =
            users.iter().partition(|user| owned.iter().any(|owned| owned.owner == **user));
        let state =
            "SELECT has_database_privilege('public', current_database(), 'CONNECT'), to_regnamespace($1) IS NULL";
        let state = admin.query_typed_one(state, &[(&EXTENSIONS_SCHEMA, Type::TEXT)]).await?;

        let mut sql = LOCK_TIMEOUT.to_owned();
        if let Some(users) = list_if_any(&users).filter(|_| state.get(0)) {
            sql += &format!("GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {users};");
        }
        sql += &format!("REVOKE ALL ON DATABASE {database} FROM PUBLIC;");
        if state.get(1) {
            sql += &extensions_schema_sql();
        }
        sql += &match placement.host.zip(host_password) {
            Some((host, password)) => format!(
                "{} {} GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {}, {};",
                host_roles_sql(host, password),
                roles_sql(placement, passwords, Some(limits)),
                host.members(),
                host.migrator()
            ),
            None => format!(
                "{} GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {app}; GRANT ALL ON DATABASE {database} TO {owner};",
                roles_sql(placement, passwords, Some(limits))
            ),
        };
        sql.extend(list_if_any(former).map(|former| format!("GRANT {owner} TO {former};")));
        let others = list_if_any(others);
        for Owned { object, follows_table, public, .. } in &owned {
            sql.extend((!follows_table).then(|| format!("ALTER {object} OWNER TO {owner};")));
            sql.extend(
                public.as_ref().zip(others.as_ref()).map(|(what, who)| format!("GRANT {what} ON {object} TO {who};")),
            );
        }
        sql += &format!("SET LOCAL ROLE {owner}; {as_owner} RESET ROLE; {}", grants::default_privileges_sql(placement));
        sql += &(placement.grant_existing_sql() + &placement.revoke_public_sql());
        run_with_passwords(&admin, &sql, &passwords.all().into_iter().chain(host_password).collect::<Vec<_>>()).await
    }

    /// Returns every object to its former owner, and newer ones to the role that had most. Only our roles are dropped.
    pub async fn give_back(&self, placement: &Placement, former: &Owners) -> Result<(), Error> {
        let roles = placement.roles();
        let owner = placement.owner();
        self.close_command_login(placement).await?;
        if self.close_roles(&roles).await? && self.has_database(placement).await? {
            let admin = self.admin_in(placement.database()).await?;
            let names: Vec<_> = former.values().map(Ident::as_str).collect::<BTreeSet<_>>().into_iter().collect();
            let sql = "SELECT rolname::text FROM pg_roles WHERE rolname = ANY($1) AND pg_has_role(oid, 'USAGE')";
            let rows = admin.query_typed(sql, &[(&names, Type::TEXT_ARRAY)]).await?;
            let reachable = |role: &&Ident| rows.iter().any(|row| row.get::<_, &str>(0) == role.as_str());
            let mut object_counts = BTreeMap::<&Ident, usize>::new();
            for role in former.values().filter(reachable).filter(|role| !role.as_str().starts_with("pg_")) {
                *object_counts.entry(role).or_default() += 1;
            }
            let new_owners = list_if_any(object_counts.keys().copied());
            let us = &self.admin_login(placement.database()).user;
            let new_owner =
                object_counts.into_iter().max_by_key(|(_, count)| *count).map_or(us, |(role, _)| role).to_string();

            let mut sql = LOCK_TIMEOUT.to_owned();
            let owned = Owned::list(&admin, placement.host.map(|_| &placement.schema)).await?;
            // Schemas last: a plain admin may give an object only to a role that could have created it.
            let ours = owned.iter().rev().filter(|owned| owned.owner == owner && !owned.follows_table);
            sql.extend(new_owners.map(|new_owners| format!("GRANT {owner} TO {new_owners};")));
            for Owned { object, .. } in ours {
                let to = former.get(object).filter(reachable).map_or_else(|| new_owner.clone(), Ident::to_string);
                sql += &format!("ALTER {object} OWNER TO {to};");
            }
            sql += &format!("REASSIGN OWNED BY {} TO {new_owner};", list(&roles));
            run_contended(&admin, &sql).await?;
        }
        // They own nothing there now, so only their privileges go.
        self.drop_roles_of(placement.database(), &roles).await
    }
}
