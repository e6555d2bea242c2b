//! From PostgreSQL's catalogs to a [`Schema`].

use std::{
    collections::{BTreeSet, HashMap},
    sync::LazyLock,
};

use serde::Deserialize;
use tenantry_tenant_schema::{Ident, OWN_TABLE_SQL};
use tokio_postgres::{
    Client,
    types::{Json, Type},
};

use super::{Column, ForeignKey, Function, Parameter, Relation, Returns, Schema, views};

static QUERY: LazyLock<String> = LazyLock::new(|| include_str!("read.sql").replace("{own_table}", OWN_TABLE_SQL));

/// A relation's id and a column's number.
pub(super) type ColumnId = (u32, i16);

#[derive(Deserialize)]
struct Catalog {
    relations: Vec<Class>,
    functions: Vec<Routine>,
    /// A read of one table leaves these out. A search that needs them fails, and then has the whole schema read.
    #[serde(default)]
    tsvector_domains: BTreeSet<String>,
}

#[derive(Deserialize)]
struct Class {
    oid: u32,
    name: Ident,
    kind: char,
    /// The table that it is a partition of.
    root: Option<u32>,
    secured: bool,
    comment: Option<String>,
    tree: Option<String>,
    columns: Vec<Attribute>,
    keys: Vec<Key>,
}

#[derive(Deserialize)]
struct Attribute {
    number: i16,
    name: Ident,
    r#type: String,
    identity: bool,
    domain: bool,
    default: Option<String>,
}

#[derive(Deserialize)]
struct Key {
    name: Ident,
    kind: char,
    columns: Vec<i16>,
    target: u32,
    to: Option<Vec<i16>>,
}

#[derive(Deserialize)]
struct Routine {
    name: Ident,
    volatile: bool,
    set: bool,
    void: bool,
    returns: String,
    relation: u32,
    comment: Option<String>,
    defaults: usize,
    names: Option<Vec<String>>,
    modes: Option<Vec<char>>,
    types: Vec<String>,
    takes: Option<u32>,
}

/// The words of an object's SQL comment.
#[derive(Clone, Copy)]
struct Tags<'a>(&'a str);

impl<'a> Tags<'a> {
    fn of(comment: &'a Option<String>) -> Self {
        Self(comment.as_deref().unwrap_or_default())
    }

    /// A tag may stand in a sentence, with punctuation around it.
    fn words(self) -> impl Iterator<Item = &'a str> {
        self.0
            .split(|letter: char| letter.is_whitespace() || ",;:()".contains(letter))
            .map(|word| word.trim_end_matches('.'))
            .filter(|word| !word.is_empty())
    }

    fn has(self, tag: &str) -> bool {
        self.words().any(|word| word == tag)
    }

    fn feature(self) -> Option<&'a str> {
        self.words().skip_while(|word| *word != "@feature").nth(1)
    }
}

/// A relation, with the columns of tables that it shows.
struct Exposed<'a> {
    class: &'a Class,
    columns: HashMap<ColumnId, &'a Ident>,
}

impl Exposed<'_> {
    /// What it calls these columns of a table, if it has them all.
    fn names(&self, table: u32, numbers: &[i16]) -> Option<Vec<Ident>> {
        numbers.iter().map(|number| self.columns.get(&(table, *number)).map(|name| (*name).clone())).collect()
    }
}

impl Schema {
    /// The client's `search_path` must start with the schema, so that types and defaults are printed without its name.
    ///
    /// With `only`, it holds at most that table, without its keys and defaults.
    pub(super) async fn read(
        client: &Client,
        schema: &Ident,
        only: Option<&Ident>,
    ) -> Result<Self, tokio_postgres::Error> {
        let row = match only {
            Some(table) => {
                client.query_typed_one(include_str!("table.sql"), &[(&format!("{schema}.{table}"), Type::TEXT)]).await?
            }
            None => client.query_typed_one(&QUERY, &[(&schema.as_str(), Type::NAME)]).await?,
        };
        Ok(row.try_get::<_, Json<Catalog>>(0)?.0.into_schema())
    }
}

impl Catalog {
    fn into_schema(self) -> Schema {
        let classes: HashMap<u32, &Class> = self.relations.iter().map(|class| (class.oid, class)).collect();
        let origins =
            views::origins(self.relations.iter().filter_map(|class| Some((class.oid, class.tree.as_deref()?))));
        let mut schema = Schema { tsvector_domains: self.tsvector_domains.clone(), ..Schema::default() };
        // By the id of a table: that table, and the views of it.
        let mut exposed_by_table = HashMap::<u32, Vec<Exposed<'_>>>::new();
        for class in self.relations.iter().filter(|class| class.kind != 'c') {
            let root = class.root.and_then(|root| classes.get(&root).copied());
            // A partition is a way around the policies and the comment of its table.
            let root_tags = root.map(|root| Tags::of(&root.comment));
            if Tags::of(&class.comment).has("@hidden")
                || root_tags.is_some_and(|tags| tags.has("@hidden"))
                || root.is_some_and(|root| root.secured)
            {
                continue;
            }
            let mut by_table = HashMap::<u32, HashMap<_, _>>::new();
            for column in class.columns.iter().rev() {
                let own = (class.oid, column.number);
                let origin = origins.get(&own).copied().unwrap_or(own);
                by_table.entry(origin.0).or_default().insert(origin, &column.name);
            }
            let mut relation = class.relation(root.unwrap_or(class));
            let mut tables: Vec<_> =
                by_table.into_iter().filter_map(|(table, columns)| Some((classes.get(&table)?, columns))).collect();
            tables.sort_by_key(|(table, _)| &table.name);
            for (table, columns) in tables {
                let exposed = Exposed { class, columns };
                let primary = table.keys.iter().find(|key| key.kind == 'p');
                relation
                    .primary_key
                    .extend(primary.and_then(|key| exposed.names(table.oid, &key.columns)).unwrap_or_default());
                exposed_by_table.entry(table.oid).or_default().push(exposed);
            }
            schema.relations.insert(class.name.as_str().to_owned(), relation);
        }
        for class in &self.relations {
            schema.foreign_keys.extend(class.foreign_keys(&exposed_by_table));
        }
        let visible = self.functions.iter().filter(|routine| !Tags::of(&routine.comment).has("@hidden"));
        schema.functions = visible.map(|routine| routine.function(&classes)).collect();
        schema
    }
}

impl Class {
    /// `root` is the table of a partition, and otherwise the relation itself.
    fn relation(&self, root: &Self) -> Relation {
        let tags = Tags::of(&self.comment);
        let feature = tags.feature().or(Tags::of(&root.comment).feature()).unwrap_or(root.name.as_str());
        let column = |attribute: &Attribute| Column {
            name: attribute.name.clone(),
            type_name: attribute.r#type.clone(),
            is_domain: attribute.domain,
            is_identity: attribute.identity,
            default: attribute.default.clone(),
        };
        Relation {
            name: self.name.clone(),
            feature: feature.to_owned(),
            live: tags.has("@live") && matches!(self.kind, 'r' | 'p') && self.root.is_none(),
            is_view: self.kind == 'v',
            columns: self.columns.iter().map(column).collect(),
            primary_key: Vec::new(),
        }
    }

    fn foreign_keys(&self, exposed_by_table: &HashMap<u32, Vec<Exposed<'_>>>) -> Vec<ForeignKey> {
        let ends = |table: u32, numbers: &[i16]| -> Vec<_> {
            let all = exposed_by_table.get(&table).into_iter().flatten();
            all.filter_map(|exposed| Some((exposed.class.name.clone(), exposed.names(table, numbers)?))).collect()
        };
        let mut found = Vec::new();
        for key in self.keys.iter().filter(|key| key.kind == 'f') {
            let is_unique = self.keys.iter().any(|other| {
                other.kind != 'f'
                    && other.columns.len() == key.columns.len()
                    && other.columns.iter().all(|column| key.columns.contains(column))
            });
            let targets = ends(key.target, key.to.as_deref().unwrap_or_default());
            for (from, own) in ends(self.oid, &key.columns) {
                found.extend(targets.iter().map(|(to, theirs)| ForeignKey {
                    name: key.name.clone(),
                    from: from.clone(),
                    to: to.clone(),
                    columns: own.iter().cloned().zip(theirs.iter().cloned()).collect(),
                    is_unique,
                }));
            }
        }
        found
    }
}

impl Routine {
    fn function(&self, classes: &HashMap<u32, &Class>) -> Function {
        let (mut parameters, mut outputs) = (Vec::new(), Vec::new());
        for (at, type_name) in self.types.iter().cloned().enumerate() {
            let name = self.names.as_ref().and_then(|names| Ident::new(names.get(at)?).ok());
            let mode = self.modes.as_ref().and_then(|modes| modes.get(at).copied()).unwrap_or('i');
            if let Some(name) = name.clone().filter(|_| matches!(mode, 'o' | 'b' | 't')) {
                let type_name = type_name.clone();
                outputs.push(Column { name, type_name, is_domain: false, is_identity: false, default: None });
            }
            if matches!(mode, 'i' | 'b' | 'v') {
                parameters.push(Parameter { name, type_name, is_required: true, is_variadic: mode == 'v' });
            }
        }
        parameters.iter_mut().rev().take(self.defaults).for_each(|parameter| parameter.is_required = false);
        let returns = match classes.get(&self.relation) {
            Some(class) => Returns::Rows(class.relation(class)),
            None if self.void => Returns::Nothing,
            None if outputs.is_empty() => Returns::Value(self.returns.clone()),
            None => Returns::Rows(Relation {
                // No table can have this name, so it has no foreign keys.
                name: Ident::new("tenantry_result").expect("a short name"),
                feature: String::new(),
                live: false,
                is_view: false,
                columns: outputs,
                primary_key: Vec::new(),
            }),
        };
        let field_of = self.takes.and_then(|oid| classes.get(&oid)).filter(|class| class.kind != 'c');
        Function {
            name: self.name.clone(),
            feature: Tags::of(&self.comment).feature().unwrap_or(self.name.as_str()).to_owned(),
            is_volatile: self.volatile,
            parameters,
            returns,
            returns_set: self.set,
            field_of: field_of.map(|class| class.name.clone()),
        }
    }
}
