//! Making a host database, and a placement's roles and empty or cloned storage.

use tokio_postgres::{Client, error::SqlState, types::Type};

use super::{grants, join_roles, logins, run_contended, unless_role_exists};
use crate::{Cluster, EXTENSIONS_SCHEMA, Error, Host, Ident, Limits, Passwords, Placement, Secret, literal};

pub(super) fn extensions_schema_sql() -> String {
    format!("CREATE SCHEMA IF NOT EXISTS {EXTENSIONS_SCHEMA}; GRANT USAGE ON SCHEMA {EXTENSIONS_SCHEMA} TO PUBLIC;")
}

/// Creates a database that nobody can enter before `grants` have replaced those of `PUBLIC`.
async fn create_database(admin: &Client, name: &Ident, template: Option<Ident>, grants: &str) -> Result<(), Error> {
    // Unlike template1, template0 cannot have been written to by a tenant.
    let source = template.map_or_else(|| "template0 ENCODING 'UTF8'".to_owned(), |template| template.to_string());
    match admin.batch_execute(&format!("CREATE DATABASE {name} TEMPLATE {source} ALLOW_CONNECTIONS false")).await {
        Err(error) if matches!(error.code(), Some(&SqlState::DUPLICATE_DATABASE | &SqlState::UNIQUE_VIOLATION)) => {}
        result => result?,
    }
    let open =
        format!("REVOKE ALL ON DATABASE {name} FROM PUBLIC; {grants} ALTER DATABASE {name} ALLOW_CONNECTIONS true");
    run_contended(admin, &open).await
}

impl Cluster {
    /// A copy's large objects arrive as the owner's. The application made them, and must be able to remove them.
    pub async fn return_large_objects(&self, placement: &Placement) -> Result<(), Error> {
        let (owner, app) = (literal(&placement.owner().to_string()), placement.app());
        let sql = format!(
            "DO $large$ DECLARE id oid; BEGIN
                 FOR id IN SELECT oid FROM pg_largeobject_metadata WHERE lomowner = {owner}::regrole LOOP
                     IF NOT pg_has_role({}::regrole, 'USAGE') THEN GRANT {app} TO CURRENT_USER; END IF;
                     EXECUTE format('ALTER LARGE OBJECT %s OWNER TO {app}', id);
                 END LOOP;
             END $large$",
            literal(&app.to_string())
        );
        Ok(self.admin_in(placement.database()).await?.batch_execute(&sql).await?)
    }

    /// Several jobs may create one host at the same time.
    pub async fn create_host(&self, host: Host, migrator_password: &Secret) -> Result<(), Error> {
        let (database, members, migrator) = (host.database(), host.members(), host.migrator());
        let admin = self.admin().await?;
        run_contended(&admin, &host_roles_sql(host, migrator_password)).await?;
        let grants = format!("GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {members}, {migrator};");
        create_database(&admin, &database, None, &grants).await?;
        drop(admin);
        let inside = self.admin_in(database).await?;
        run_contended(&inside, &format!("DROP SCHEMA IF EXISTS public; {}", extensions_schema_sql())).await
    }

    /// Creates the placement's roles and its storage: empty, or a clone of `template`.
    ///
    /// With no `limits`, the application gets neither a login nor any privilege. A template needs that, because a
    /// clone would keep its grants.
    pub async fn create_placement(
        &self,
        placement: &Placement,
        passwords: &Passwords,
        limits: Option<Limits>,
        template: Option<&Placement>,
    ) -> Result<(), Error> {
        let (database, schema, owner, app) =
            (placement.database(), &placement.schema, placement.owner(), placement.app());
        let roles = roles_sql(placement, passwords, limits);
        let defaults = if limits.is_some() { grants::default_privileges_sql(placement) } else { String::new() };
        let own_schema = format!(
            "CREATE SCHEMA IF NOT EXISTS {schema}; ALTER SCHEMA {schema} OWNER TO {owner};
             REVOKE ALL ON SCHEMA {schema} FROM PUBLIC;"
        );
        let usage = if limits.is_some() { format!("GRANT USAGE ON SCHEMA {schema} TO {app};") } else { String::new() };

        if placement.host.is_some() {
            let inside = self.admin_in(database).await?;
            return run_contended(&inside, &format!("{roles} {own_schema} {usage} {defaults}")).await;
        }

        let admin = self.admin().await?;
        run_contended(&admin, &roles).await?;
        // The admin keeps the database, so that its owner cannot open it to others or set its settings.
        let grants = format!(
            "GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {app}; GRANT ALL ON DATABASE {database} TO {owner};"
        );
        create_database(&admin, &database, template.map(Placement::database), &grants).await?;
        drop(admin);

        let inside = self.admin_in(database).await?;
        let sql = match template {
            None => format!("{} {own_schema} {usage} {defaults}", extensions_schema_sql()),
            Some(template) => {
                let hand_over = hand_over_sql(&inside, &template.owner(), &owner).await?;
                format!("{hand_over} {defaults} {}", placement.grant_existing_sql())
            }
        };
        Ok(inside.batch_execute(&sql).await?)
    }
}

pub(super) fn host_roles_sql(host: Host, migrator_password: &Secret) -> String {
    let (members, migrator, verifier) = (host.members(), host.migrator(), literal(&migrator_password.scram_verifier()));
    unless_role_exists(
        &members,
        &format!("CREATE ROLE {members}; CREATE ROLE {migrator} LOGIN NOINHERIT PASSWORD {verifier};"),
    )
}

pub(super) fn roles_sql(placement: &Placement, passwords: &Passwords, limits: Option<Limits>) -> String {
    let (owner, app, migrator) = (placement.owner(), placement.app(), placement.migrator());
    let verifier = literal(&passwords.migrator.scram_verifier());
    let mut sql = format!(
        "CREATE ROLE {owner}; CREATE ROLE {app}; CREATE ROLE {migrator} LOGIN PASSWORD {verifier};
         GRANT {owner} TO {migrator}; {}",
        join_roles(&owner.to_string())
    );
    if let Some(host) = placement.host {
        sql += &format!("GRANT {} TO {owner}, {app}; GRANT {owner} TO {};", host.members(), host.migrator());
    }
    if let Some(limits) = limits {
        sql += &logins::settings_sql(placement, passwords, limits, true);
    }
    unless_role_exists(&owner, &sql)
}

async fn hand_over_sql(clone: &Client, from: &Ident, to: &Ident) -> Result<String, Error> {
    let owned = "SELECT string_agg(quote_ident(nspname), ', ') FROM pg_namespace WHERE nspowner = to_regrole($1)";
    let schemas: Option<String> = clone.query_typed_one(owned, &[(&from.to_string(), Type::TEXT)]).await?.get(0);
    // A plain admin may give an object only to a role that could have created it. No schema: it is done already.
    Ok(schemas.map_or_else(String::new, |schemas| {
        format!("GRANT CREATE ON SCHEMA {schemas} TO {to}; REASSIGN OWNED BY {from} TO {to};")
    }))
}
