//! Checks whether an existing database or schema can be adopted. It changes nothing.

use std::collections::BTreeMap;

use tokio_postgres::{Client, types::Type};

use super::AllowedExtensions;
use crate::{Cluster, EXTENSIONS_SCHEMA, Error, Extension, Ident};

/// A regular expression for the names of the roles, databases and schemas that tenantry makes.
pub(super) const GENERATED_NAME: &str = "^tn_(host_)?[0-9a-f]{32}(_[a-z]+)?$";

/// Owners by object. An object is written as in `ALTER`, such as `TABLE public.orders`.
pub type Owners = BTreeMap<String, Ident>;

pub(super) struct Owned {
    pub object: String,
    pub owner: Ident,
    pub may_act: bool,
    pub follows_table: bool,
    /// What `PUBLIC` may do with it.
    pub public: Option<String>,
}

impl Owned {
    /// The objects in `schema`, or in the whole database if that is `None`.
    pub(super) async fn list(admin: &Client, schema: Option<&Ident>) -> Result<Vec<Self>, Error> {
        let rows = admin.query_typed(include_str!("owned.sql"), &[(&schema.map(Ident::as_str), Type::TEXT)]).await?;
        let owned = |row: &tokio_postgres::Row| {
            let owner = Ident::new(row.get(1))?;
            Ok(Self { object: row.get(0), owner, may_act: row.get(2), follows_table: row.get(3), public: row.get(4) })
        };
        rows.iter().map(owned).collect()
    }
}

#[derive(Debug, Default)]
pub struct Survey {
    /// Why it cannot be adopted, each with what to do.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    pub owners: Owners,
    /// For a schema: the other schemas that hold the database's extensions.
    pub borrowed: Vec<Ident>,
}

impl Cluster {
    /// The schemas of a database that are `LIKE` the pattern, and hold tables but no extension.
    pub async fn schemas_like(&self, database: &Ident, pattern: &str) -> Result<Vec<String>, Error> {
        let sql = "SELECT nspname::text FROM pg_namespace n
                   WHERE nspname LIKE $1 AND nspname !~ '^(pg_|(information_schema|public|extensions)$)'
                     AND n.oid IN (SELECT relnamespace FROM pg_class WHERE relkind = 'r')
                     AND n.oid NOT IN (SELECT extnamespace FROM pg_extension) ORDER BY 1";
        let rows = self.admin_in(database.clone()).await?.query_typed(sql, &[(&pattern, Type::TEXT)]).await?;
        Ok(rows.iter().map(|row| row.get(0)).collect())
    }

    /// Checks one schema, or the whole database if `schema` is `None`.
    pub async fn survey(
        &self,
        database: &Ident,
        schema: Option<&Ident>,
        allowed: &AllowedExtensions,
    ) -> Result<Survey, Error> {
        let sql = "SELECT datistemplate OR datname ~ $2 OR datname IN ('postgres', current_database()) AND $3,
                          pg_has_role(datdba, 'USAGE'), datdba::regrole::text, quote_ident(current_user)
                   FROM pg_database WHERE datname = $1";
        let arguments: [(&(dyn tokio_postgres::types::ToSql + Sync), Type); 3] =
            [(&database.as_str(), Type::TEXT), (&GENERATED_NAME, Type::TEXT), (&schema.is_none(), Type::BOOL)];
        let found = self.admin().await?.query_typed_opt(sql, &arguments).await?;
        let found = found.ok_or_else(|| Error::Refused(format!("the cluster has no database {database}")))?;
        let (owner, us): (&str, &str) = (found.get(2), found.get(3));
        if found.get(0) {
            return Err(Error::Refused(format!("the database {database} is the server's or tenantry's own")));
        }
        if !found.get::<_, bool>(1) {
            return Err(Error::Refused(format!(
                "the cluster's admin cannot act for {owner}, which owns the database {database}: run GRANT {owner} TO {us}"
            )));
        }

        let admin = self.admin_in(database.clone()).await?;
        let mut survey = Survey::default();
        let owned = Owned::list(&admin, schema).await?;
        let home = schema.map_or("public", Ident::as_str);
        let exists =
            admin.query_typed_opt("SELECT FROM pg_namespace WHERE nspname = $1", &[(&home, Type::TEXT)]).await?;
        if exists.is_none() {
            return Err(Error::Refused(format!("the database {database} has no schema {home:?}")));
        }
        let foreign_owners: BTreeMap<_, _> =
            owned.iter().rev().filter(|owned| !owned.may_act).map(|owned| (&owned.owner, &owned.object)).collect();
        survey.problems.extend(foreign_owners.iter().map(|(owner, object)| {
            format!("the cluster's admin cannot act for {owner}, which owns {object}: run GRANT {owner} TO {us}, or change the owner")
        }));
        for Extension { name, .. } in Extension::installed(&admin).await? {
            match allowed.check(&admin, &name).await {
                Err(Error::Refused(cause)) => {
                    survey.problems.push(format!("no backup could be restored, because {cause}"))
                }
                result => _ = result?,
            }
        }
        let unrestorable = include_str!("unrestorable.sql");
        for row in admin.query_typed(unrestorable, &[(&schema.map(Ident::as_str), Type::TEXT)]).await? {
            survey.warnings.push(format!("it cannot be restored, cloned or moved until you {}", row.get::<_, &str>(0)));
        }
        match schema {
            Some(schema) => survey.check_shared_objects(&admin, schema).await?,
            None if admin.query_typed_one("SELECT EXISTS (TABLE pg_largeobject_metadata)", &[]).await?.get(0) => {
                survey
                    .warnings
                    .push("its large objects stay their owners', so the tenant's logins may not read them".into());
            }
            None => {}
        }
        survey.owners = owned.into_iter().map(|owned| (owned.object, owned.owner)).collect();
        Ok(survey)
    }
}

impl Survey {
    /// Checks what a schema shares with the rest of its database.
    async fn check_shared_objects(&mut self, admin: &Client, schema: &Ident) -> Result<(), Error> {
        let arguments: [(&(dyn tokio_postgres::types::ToSql + Sync), Type); 1] = [(&schema.as_str(), Type::TEXT)];
        let sql = "SELECT nspname::text, min(quote_ident(extname)), has_schema_privilege('public', n.oid, 'USAGE') AND nspname <> $1,
                          has_schema_privilege('public', n.oid, 'CREATE')
                   FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE nspname <> 'pg_catalog' GROUP BY n.oid ORDER BY 1";
        for row in admin.query_typed(sql, &arguments).await? {
            let (place, extension): (_, &str) = (Ident::new(row.get(0))?, row.get(1));
            if !row.get::<_, bool>(2) {
                self.problems.push(format!(
                    "the extension {extension} is in the schema {place}, which is not for all tenants: move it with ALTER EXTENSION \
                     … SET SCHEMA to one that PUBLIC may use"
                ));
            } else if row.get(3) {
                self.problems.push(format!(
                    "one tenant could plant code for another in the schema {place}, which holds extensions: run REVOKE CREATE ON \
                     SCHEMA {place} FROM PUBLIC"
                ));
            } else if place.as_str() != EXTENSIONS_SCHEMA {
                self.borrowed.push(place);
            }
        }
        if self.problems.is_empty() {
            for row in admin.query_typed(include_str!("ties.sql"), &arguments).await? {
                let (object, needed): (&str, &str) = (row.get(0), row.get(1));
                self.problems.push(format!(
                    "the schema does not stand alone, since {object} depends on {needed}: remove that tie"
                ));
            }
        }
        let sql = "SELECT min(name), count(*) FROM (
                       SELECT oid::regclass::text, relnamespace, oid FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND oid >= 16384
                         AND EXISTS (SELECT FROM aclexplode(relacl) WHERE grantee = 0)
                       UNION ALL SELECT oid::regprocedure::text, pronamespace, oid FROM pg_proc
                       WHERE prosecdef AND oid >= 16384 AND has_function_privilege('public', oid, 'EXECUTE')) AS open (name, space, id)
                   WHERE space <> (SELECT oid FROM pg_namespace WHERE nspname = $1) AND has_schema_privilege('public', space, 'USAGE')
                     AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = id AND deptype = 'e')";
        let open = admin.query_typed_one(sql, &arguments).await?;
        if let (Some(name), count) = (open.get::<_, Option<&str>>(0), open.get::<_, i64>(1)) {
            self.warnings.push(format!(
                "its logins can use what is granted to PUBLIC elsewhere in the database: {name}, of {count} tables and SECURITY \
                 DEFINER functions"
            ));
        }
        Ok(())
    }
}
