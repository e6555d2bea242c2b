//! A placement's objects, with the SQL for each and what each depends on.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use tokio_postgres::{Client, types::Type};

use crate::{
    Error, Placement,
    storage::{Names, about_tenants_objects},
};

const DEPENDENCIES: &str = "
    SELECT concat_ws('/', classid::regclass, objid, nullif(objsubid, 0)), concat_ws('/', refclassid::regclass, refobjid, nullif(refobjsubid, 0))
    FROM pg_depend WHERE objid >= 16384 AND refobjid >= 16384 AND concat_ws('/', classid::regclass, objid) IN (SELECT unnest($1))
    UNION ALL
    SELECT concat_ws('/', 'pg_class', inhrelid, child.attnum), concat_ws('/', 'pg_class', inhparent, parent.attnum)
    FROM pg_inherits JOIN pg_attribute child ON child.attrelid = inhrelid AND child.attinhcount > 0
    JOIN pg_attribute parent ON (parent.attrelid, parent.attname) = (inhparent, child.attname)
    WHERE 'pg_class/' || inhrelid IN (SELECT unnest($1))";

/// By their keys in a [`Shape`](crate::Shape). A column's default is an object too, such as `default orders.total`.
pub struct Objects(pub(super) BTreeMap<String, Object>);

pub(super) struct Object {
    pub kind: String,
    /// The table of a column or an index, the column of a default, and so on.
    pub part_of: Option<String>,
    /// It comes and goes with another object, as a partition's index does with its parent's.
    pub is_implied: bool,
    pub create_sql: Option<String>,
    pub drop_sql: String,
    pub properties: Vec<Property>,
    /// What completes it once all objects exist.
    pub last_sql: Vec<String>,
    pub needs: BTreeSet<String>,
}

/// The SQL is empty where there is nothing to do, and `None` where the object would have to be made again.
pub(super) struct Property {
    pub name: String,
    pub value: String,
    pub set_sql: Option<String>,
    pub unset_sql: Option<String>,
}

impl Objects {
    /// `session` must be as it was opened.
    pub async fn read(session: &Client, placement: &Placement) -> Result<Self, Error> {
        Self::read_for(session, placement, placement).await
    }

    /// Reads an empty tenant, with SQL for `target` to run on its own path. What is qualified all the same says `public`.
    pub async fn read_model(session: &Client, model: &Placement, target: &Placement) -> Result<Self, Error> {
        session.batch_execute(&format!("SET search_path = {}", model.search_path())).await?;
        Self::read_for(session, model, target).await
    }

    async fn read_for(session: &Client, placement: &Placement, target: &Placement) -> Result<Self, Error> {
        let names = Names::of(placement);
        let roles = [(placement.owner(), target.owner()), (placement.app(), target.app())];
        let for_target =
            |sql: String| roles.iter().fold(sql, |sql, (from, to)| sql.replace(from.as_str(), to.as_str()));
        let schema = placement.host.map(|_| placement.schema.as_str());
        session.batch_execute("SET lock_timeout = '5s'; SET jit = off").await?;
        let rows =
            session.query_typed(&about_tenants_objects(include_str!("objects.sql")), &[(&schema, Type::TEXT)]).await?;

        let mut keys = HashMap::<String, String>::new();
        let mut objects = BTreeMap::new();
        for row in &rows {
            let Some(key) = names.key(row.get(0), row.get(1), row.get(2)) else { continue };
            keys.extend(row.get::<_, Vec<String>>(3).into_iter().map(|address| (address, key.clone())));
            let properties: Vec<Option<String>> = row.get(8);
            let properties =
                properties.as_chunks().0.iter().cloned().filter_map(|[name, value, set_sql, unset_sql]| {
                    Some(Property { name: name?, value: names.normalise(&value?), set_sql, unset_sql })
                });
            let object = Object {
                kind: row.get(1),
                part_of: row.get(4),
                is_implied: row.get(5),
                create_sql: row.get::<_, Option<String>>(6).map(for_target),
                drop_sql: row.get(7),
                properties: properties.collect(),
                last_sql: row.get(9),
                needs: BTreeSet::new(),
            };
            objects.insert(key, object);
        }

        for object in objects.values_mut() {
            object.part_of = object.part_of.as_ref().and_then(|address| keys.get(address).cloned());
            object.needs.extend(object.part_of.clone());
        }
        // A view's column stands for the view.
        let key_at = |address: &str| keys.get(address).or_else(|| keys.get(address.rsplit_once('/')?.0));
        let addresses: Vec<_> = keys.keys().collect();
        for row in session.query_typed(DEPENDENCIES, &[(&addresses, Type::TEXT_ARRAY)]).await? {
            let (Some(key), Some(needed)) = (key_at(row.get(0)), key_at(row.get(1))) else { continue };
            // A sequence is made before the column that owns it.
            let is_owner = key.starts_with("sequence ") && needed.starts_with("column ");
            if let Some(object) = objects.get_mut(key).filter(|_| key != needed && !is_owner) {
                object.needs.insert(needed.clone());
            }
        }
        Ok(Self(objects))
    }
}
