//! Reads placements' actual schemas from PostgreSQL's system catalogs.

use std::{pin::pin, sync::LazyLock};

use futures_util::TryStreamExt;
use tokio_postgres::{Client, types::Type};

use super::qualifiers::Qualifiers;
use crate::{EXTENSIONS_SCHEMA, Error, OWN_TABLE_SQL, Placement, Shape};

static QUERY: LazyLock<String> = LazyLock::new(|| about_tenants_objects(include_str!("describe.sql")));

/// Fills in the conditions by which a query leaves tenantry's own objects out.
pub(crate) fn about_tenants_objects(query: &str) -> String {
    query.replace("{own_table}", OWN_TABLE_SQL).replace("{auth_uid}", &super::auth_uid::is_ours_sql())
}

impl Shape {
    /// The shapes of placements that share the session's database, in the same order.
    ///
    /// The session must be as it was opened: with only `pg_catalog` on its path, no tenant's code can run.
    pub async fn read(session: &Client, placements: &[&Placement]) -> Result<Vec<Self>, Error> {
        let schemas: Option<Vec<&str>> =
            placements.iter().map(|placement| placement.host.map(|_| placement.schema.as_str())).collect();
        let mut shapes: Vec<_> = placements.iter().map(|placement| (Self::default(), Names::of(placement))).collect();
        // Printing a definition waits for the table's lock.
        session.batch_execute("SET lock_timeout = '5s'").await?;
        let mut rows = pin!(session.query_typed_raw(&QUERY, [(&schemas, Type::TEXT_ARRAY)]).await?);
        while let Some(row) = rows.try_next().await? {
            let (schema, kind, name): (&str, &str, &str) = (row.get(0), row.get(1), row.get(2));
            // No definition: the object was dropped while we were reading.
            let Some(definition) = row.get::<_, Option<&str>>(3) else { continue };
            let index = schemas.as_ref().and_then(|schemas| schemas.iter().position(|other| *other == schema));
            let (shape, names) = &mut shapes[index.unwrap_or(0)];
            if let Some(key) = names.key(schema, kind, name) {
                shape.insert(key, names.normalise(definition));
            }
        }
        Ok(shapes.into_iter().map(|(shape, _)| shape).collect())
    }
}

impl Placement {
    /// Returns a function that normalises this placement's schema and role names in a printed definition, so that it
    /// can be compared with another placement's.
    pub fn name_normaliser(&self) -> impl Fn(&str) -> String + use<> {
        let names = Names::of(self);
        move |text| names.normalise(text)
    }
}

/// The names that differ from one placement to the next.
pub(crate) struct Names {
    schema: String,
    replacements: [(String, &'static str); 5],
    qualifiers: Qualifiers,
}

impl Names {
    pub(crate) fn of(placement: &Placement) -> Self {
        let schema = placement.schema.as_str().to_owned();
        let replacements = [
            (placement.owner().as_str().to_owned(), "owner"),
            (placement.app().as_str().to_owned(), "app"),
            // An adopted schema's name may be any word, and a part of others.
            (if schema.starts_with("tn_") { schema.clone() } else { "public".to_owned() }, "public"),
            ("public.".to_owned(), ""),
            (format!("{EXTENSIONS_SCHEMA}."), ""),
        ];
        Self { schema, replacements, qualifiers: Qualifiers::of(placement) }
    }

    /// What a [`Shape`] calls the object. `None` if it leaves it out.
    pub(crate) fn key(&self, schema: &str, kind: &str, name: &str) -> Option<String> {
        let name = match (schema == self.schema, kind) {
            (true, "schema") => return None,
            (true, "function") => self.normalise(name),
            (true, _) => self.normalise_name(name),
            // A copy of a schema tenant lies beside its database's empty `public`.
            (false, "schema") if schema == "public" => return None,
            // It may be there only for `auth.uid()`. Whatever else is in it counts.
            (false, "schema") if schema == "auth" => return None,
            (false, "schema") => schema.to_owned(),
            (false, _) => format!("{schema}.{}", self.normalise(name)),
        };
        Some(format!("{kind} {name}"))
    }

    pub(crate) fn normalise(&self, text: &str) -> String {
        self.normalise_name(&self.qualifiers.strip(text))
    }

    fn normalise_name(&self, text: &str) -> String {
        let mut text = text.trim().to_owned();
        for (name, normalise) in &self.replacements {
            if text.contains(name) {
                text = text.replace(name, normalise);
            }
        }
        text
    }
}
