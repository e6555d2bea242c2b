//! A tenant's properties that are not in a `pg_dump` archive, or cannot be loaded from one as they are: its locale,
//! settings, privileges and so on.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Locale, Placement};
use tokio_postgres::Client;

use super::{
    extension_rows::ExtensionTable,
    objects::{self, Objects},
    relations,
    settings::Setting,
    views::View,
};
use crate::Error;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Traits {
    pub locale: Locale,
    pub(super) settings: Vec<Setting>,
    pub(super) objects: Objects,
    pub(super) views: Vec<View>,
    pub(super) additions: Vec<Addition>,
    /// For each `CHECK` constraint that calls a function of the tenant's: the SQL that drops it, and the SQL that
    /// restores it.
    pub calling_checks: Vec<[String; 2]>,
    pub(super) extension_tables: Vec<ExtensionTable>,
    /// The large objects that belong to the owner and not to the application, each with the application's privileges on
    /// it.
    pub(super) large_objects: Vec<(u32, Option<String>)>,
    /// Other roles of the source's cluster that have privileges in the tenant. On another cluster the same name may be
    /// an unrelated role.
    pub(super) other_grantees: Vec<String>,
}

/// An object that `pg_dump` leaves out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Addition {
    pub sql: String,
    /// The names of the types and the function that it needs, if other objects may need it in turn.
    pub needs: Vec<String>,
}

impl Traits {
    /// `admin` is in the placement's database, with only `pg_catalog` on its path.
    pub(crate) async fn read(admin: &Client, placement: &Placement) -> Result<Self, Error> {
        let additions = relations(admin, placement, include_str!("additions.sql")).await?;
        let large_objects = "SELECT oid, (SELECT string_agg(DISTINCT privilege_type, ', ') FROM aclexplode(lomacl) WHERE grantee IN (0, $3::regrole))
                             FROM pg_largeobject_metadata WHERE lomowner = $2::regrole ORDER BY oid";
        let large_objects = relations(admin, placement, large_objects).await?;
        let other_grantees = relations(admin, placement, include_str!("other_grantees.sql")).await?;
        Ok(Self {
            other_grantees: other_grantees.iter().map(|row| row.get(0)).collect(),
            large_objects: large_objects.iter().map(|row| (row.get(0), row.get(1))).collect(),
            locale: Locale::of(admin, placement.database().as_str()).await?,
            settings: Setting::read(admin, placement).await?,
            objects: objects::read(admin, placement).await?,
            views: View::read(admin, placement).await?,
            additions: additions.iter().map(|row| Addition { sql: row.get(0), needs: row.get(1) }).collect(),
            calling_checks: checks(admin, placement, "valid").await?,
            extension_tables: ExtensionTable::read(admin).await?,
        })
    }

    /// Removes what may hold secrets and can have no rule, and returns a warning about each.
    pub(super) fn drop_unmaskable(&mut self) -> BTreeSet<String> {
        let settings = self.settings.extract_if(.., |setting| setting.is_custom_text());
        let settings = settings.map(|setting| format!("the setting {}", setting.name));
        let tables = self.extension_tables.drain(..).filter_map(|table| table.describe_rows());
        settings
            .chain(tables)
            .map(|what| format!("the masked copy lacks {what}, since no rule can cover that"))
            .collect()
    }
}

/// The checks that may refuse the tenant's own rows while they arrive, and that meet `condition`: see `checks.sql`.
///
/// For each, the SQL that drops it, and the SQL that restores it if it is missing.
pub(crate) async fn checks(
    session: &Client,
    placement: &Placement,
    condition: &str,
) -> Result<Vec<[String; 2]>, Error> {
    let sql = include_str!("checks.sql").replace("{condition}", condition);
    Ok(relations(session, placement, &sql).await?.iter().map(|row| [row.get(0), row.get(1)]).collect())
}
