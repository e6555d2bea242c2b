//! PostgreSQL's settings, as a tenant's sessions get them from its server, its database and its roles.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Cluster, Ident, Placement, literal};
use tokio_postgres::{Client, error::SqlState, types::Type};

use super::Origin;
use crate::Error;

/// Those of the server's settings that change what a query answers.
pub(crate) const OF_SERVER: [&str; 9] = [
    "timezone",
    "datestyle",
    "intervalstyle",
    "default_text_search_config",
    "default_transaction_isolation",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "bytea_output",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Setting {
    scope: Scope,
    /// In lower case.
    pub name: String,
    value: String,
}

/// Each overrides those before it.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    Server,
    Database,
    Owner,
    App,
    Migrator,
}

impl Setting {
    /// A later one overrides an earlier.
    pub(super) async fn read(admin: &Client, placement: &Placement) -> Result<Vec<Self>, Error> {
        let roles = [placement.owner(), placement.app(), placement.migrator()];
        let roles: Vec<_> = roles.iter().map(Ident::as_str).collect();
        let arguments = [(&roles as _, Type::TEXT_ARRAY), (&&OF_SERVER[..] as _, Type::TEXT_ARRAY)];
        let rows = admin.query_typed(include_str!("settings.sql"), &arguments).await?;
        let scopes = [Scope::Server, Scope::Database, Scope::Owner, Scope::App, Scope::Migrator];
        let setting = |row: &tokio_postgres::Row| Self {
            scope: scopes[row.get::<_, i32>(0) as usize],
            name: row.get(1),
            value: row.get(2),
        };
        Ok(rows.iter().map(setting).collect())
    }

    /// Whether it is an application's or an extension's own, and more than a number or a switch.
    pub(super) fn is_custom_text(&self) -> bool {
        let is_switch = ["on", "off", "true", "false"].contains(&self.value.as_str());
        self.name.contains('.') && !is_switch && self.value.parse::<f64>().is_err()
    }

    fn sql(&self, target: &Placement) -> Result<String, Error> {
        let roles = match self.scope {
            Scope::Owner => vec![target.owner()],
            Scope::App => vec![target.app()],
            Scope::Migrator => vec![target.migrator()],
            // The database is its neighbours' too.
            _ if target.host.is_some() => vec![target.owner(), target.app(), target.migrator()],
            _ => vec![],
        };
        let parts = self.name.split('.').map(|part| Ident::new(part).map(|part| part.to_string()));
        let set = format!("SET {} = {};", parts.collect::<Result<Vec<_>, _>>()?.join("."), literal(&self.value));
        Ok(match roles[..] {
            [] => format!("ALTER DATABASE {} {set}", target.database()),
            _ => roles.iter().map(|role| format!("ALTER ROLE {role} {set}")).collect(),
        })
    }
}

/// The settings of the placement's migrator that can change an answer, and that the admin's session does not share.
pub(crate) async fn unshared_settings(admin: &Client, placement: &Placement) -> Result<Vec<String>, Error> {
    let sql = "SELECT FROM current_setting($1, true) AS own WHERE own IS DISTINCT FROM $2";
    let mut names = Vec::new();
    for Setting { scope, name, value } in Setting::read(admin, placement).await? {
        if scope == Scope::Migrator
            && (OF_SERVER.contains(&name.as_str()) || name.contains('.'))
            && admin.query_typed_opt(sql, &[(&name, Type::TEXT), (&value, Type::TEXT)]).await?.is_some()
        {
            names.push(name);
        }
    }
    Ok(names)
}

impl Origin {
    fn settings(&self) -> impl Iterator<Item = &Setting> {
        self.traits.iter().flat_map(|traits| &traits.settings)
    }

    /// Makes the target's future sessions start as the origin's did, but for the settings named in `without`.
    pub async fn carry_settings(&self, cluster: &Cluster, target: &Placement, without: &[String]) -> Result<(), Error> {
        let admin = cluster.admin_in(target.database()).await?;
        let own = Setting::read(&admin, target).await?;
        for setting in self.settings() {
            let name = &setting.name;

            // On a role, these are the limits that tenantry sets.
            let is_limit = matches!(name.as_str(), "statement_timeout" | "idle_in_transaction_session_timeout");
            if without.iter().any(|other| other.trim().eq_ignore_ascii_case(name))
                || own.contains(setting)
                || (is_limit && target.host.is_some())
            {
                continue;
            }
            let Err(error) = admin.batch_execute(&setting.sql(target)?).await else { continue };
            let fix = match error.code() {
                Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                    format!("GRANT SET ON PARAMETER {name} to the cluster's admin")
                }
                _ => "choose another cluster".to_owned(),
            };
            return Err(match Error::from(error) {
                error if error.is_transient() => error,
                error => Error::Failed(format!(
                    "the copy would lack the tenant's setting {name} ({error}): {fix}, or add it to TENANTRY_COPY_WITHOUT"
                )),
            });
        }
        Ok(())
    }

    /// Statements that give a session the settings among `names` that the origin was read with.
    pub(crate) fn as_read_sql(&self, names: &[&str]) -> String {
        self.set_sql(names, &[Scope::Server, Scope::Database])
    }

    /// As [`Self::as_read_sql`], with those that a copy is loaded with. They may be on the roles, as a schema tenant's are.
    pub(crate) fn as_loaded_sql(&self, names: &[&str]) -> String {
        self.set_sql(names, &[Scope::Server, Scope::Database, Scope::Migrator])
    }

    fn set_sql(&self, names: &[&str], scopes: &[Scope]) -> String {
        let settings = self.settings().filter(|setting| scopes.contains(&setting.scope));
        let set = |setting: &Setting| {
            let name = names.iter().find(|name| **name == setting.name)?;
            Some(format!("SET {name} = {};\n", literal(&setting.value)))
        };
        settings.filter_map(set).collect()
    }

    /// Statements that make a session print the constants in definitions as the origin's were printed.
    pub fn printing_sql(&self) -> String {
        self.as_read_sql(&["timezone", "datestyle", "intervalstyle", "bytea_output"])
    }
}
