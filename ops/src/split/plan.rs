//! Decides what becomes of each table, from the two layouts and the operator's rules. It reads no row.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Ident;

use super::{
    Fate, Layout, Report,
    layout::Link,
    listing::Listing,
    routes::{Graph, OwnerSource, Root, Route},
};
use crate::Error;

const MAX_JOINS: usize = 100;

/// What the operator says about the source. Tables outside its main schema are written `schema.table`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rules {
    /// The query that lists the tenants.
    pub tenants: String,
    pub by: Vec<Ident>,
    pub schema: Option<Ident>,
    /// Tables, and columns as `table.column`.
    pub exclude: Vec<String>,
    pub share: Vec<String>,
    pub where_referenced: Vec<String>,
    pub share_unowned: Vec<String>,
    pub skip_unowned: Vec<String>,
    /// Foreign keys that nothing declares, as `table.column=table.column`.
    pub link: Vec<String>,
    pub unlink: Vec<String>,
}

pub(super) struct Plan {
    pub source: Layout,
    pub release: Layout,
    /// For each of the source's tables.
    pub tables: Vec<TablePlan>,
    /// For each of the source's links.
    pub links: Vec<LinkPlan>,
}

pub(super) struct TablePlan {
    pub fate: Fate,
    pub route: Option<Route>,
    /// Its position in the release, if it is copied.
    pub target: Option<usize>,
    /// The columns that are copied.
    pub columns: Vec<Ident>,
    pub is_root: bool,
    pub shares_unowned: bool,
    pub skips_unowned: bool,
}

pub(super) struct LinkPlan {
    /// The release enforces it.
    pub kept: bool,
    /// The table has no tenant column, and this link is one of those that decide a row's owner.
    pub decides: bool,
}

impl Plan {
    pub(super) fn new(
        mut source: Layout,
        release: Layout,
        listing: &Listing,
        rules: &Rules,
        report: &mut Report,
    ) -> Result<Self, Error> {
        let kept = add_links(&mut source, &release, rules)?;
        let tables = |flag: &str, names: &[String]| -> Result<Vec<_>, _> {
            names.iter().map(|name| source.find(name).ok_or_else(|| unknown(flag, "table", name))).collect()
        };
        let shared = tables("share", &rules.share)?;
        let referenced = tables("where-referenced", &rules.where_referenced)?;
        let share_unowned = tables("share-unowned", &rules.share_unowned)?;
        let skip_unowned = tables("skip-unowned", &rules.skip_unowned)?;
        let column = |name: &String| source.find_column(name).ok_or_else(|| unknown("unlink", "column", name));
        let ignored = rules.unlink.iter().map(column).collect::<Result<Vec<_>, _>>()?;
        if let Some(name) =
            rules.exclude.iter().find(|name| source.find(name).is_none() && source.find_column(name).is_none())
        {
            return Err(unknown("exclude", "table or column", name));
        }
        if let Some(name) = rules.share_unowned.iter().find(|name| rules.skip_unowned.contains(name)) {
            return Err(Error::Failed(format!("give {name:?} to --share-unowned or to --skip-unowned, not to both")));
        }
        let roots =
            rules.by.iter().map(|by| root(&source, listing, by, rules.by.len() == 1)).collect::<Result<Vec<_>, _>>()?;
        let graph = Graph {
            tables: &source.tables,
            links: &source.links,
            by: &rules.by,
            roots: &roots,
            shared: &shared,
            ignored: &ignored,
        };

        let plan_table = |(at, route): (usize, Option<Route>)| {
            let name = &source.tables[at].name;
            let is_excluded = rules.exclude.contains(name) || release.kept.contains(name);
            let target = release.find(name).filter(|_| !is_excluded);
            TablePlan {
                fate: match target {
                    None if is_excluded => Fate::Excluded,
                    None => Fate::NotInRelease,
                    Some(_) if referenced.contains(&at) => Fate::WhereReferenced,
                    Some(_) if route.is_some() => Fate::Split,
                    Some(_) => Fate::Reference,
                },
                is_root: graph.is_root(at),
                shares_unowned: share_unowned.contains(&at),
                skips_unowned: skip_unowned.contains(&at),
                columns: Vec::new(),
                route,
                target,
            }
        };
        let tables: Vec<_> = graph.routes().into_iter().enumerate().map(plan_table).collect();
        let plan_link = |link: &Link| {
            let first_way = tables[link.child].route.as_ref().and_then(|route| route.ways.first());
            LinkPlan {
                kept: kept.iter().any(|other| other.is_like(link)),
                decides: matches!(first_way, Some(OwnerSource::Parent(_)))
                    && graph.may_give_owner(link)
                    && !graph.is_secondary_root(link.parent),
            }
        };
        let links = source.links.iter().map(plan_link).collect();
        let mut plan = Self { source, release, tables, links };
        plan.check(listing, &shared, report);
        plan.match_columns(rules, report);
        Ok(plan)
    }

    fn check(&self, listing: &Listing, shared: &[usize], report: &mut Report) {
        for (at, (table, plan)) in self.source.tables.iter().zip(&self.tables).enumerate() {
            let name = &table.name;
            let matters =
                plan.target.is_some() || (plan.fate == Fate::NotInRelease && plan.route.is_some() && !plan.is_root);
            let refers_to_partial =
                |link: &&Link| link.child == at && self.tables[link.parent].fate == Fate::WhereReferenced;
            let unasked = plan.fate == Fate::Reference && !shared.contains(&at);
            report.problems.push(if matters && !table.readable {
                format!("the source's login may not read {name}: grant it SELECT, or add --exclude {name}")
            } else if matters && table.filtered {
                format!("row-level security would hide rows of {name}: use a login that has BYPASSRLS")
            } else if plan.route.as_ref().is_some_and(|route| route.joins > MAX_JOINS) {
                format!("the ways from {name} to a tenant take over {MAX_JOINS} joins: cut some with --unlink")
            } else if unasked && listing.reads.contains(&table.oid) {
                format!(
                    "the query for the tenants reads {name}, but no foreign key ties it to them, so each would get all of it: \
                     name its key with --link TABLE.COLUMN={name}.KEY, or add --exclude {name} or --share {name}"
                )
            } else if let Some((column, parent)) = self.likely_link(at).filter(|_| unasked) {
                format!(
                    "{name}.{column} has no foreign key and seems to refer to {parent}, yet every tenant would get all of {name}: \
                     add --link {name}.{column}={parent}.KEY, --exclude {name} or --share {name}"
                )
            } else if let Some(link) = self.source.links.iter().find(refers_to_partial).filter(|_| unasked) {
                format!(
                    "every tenant would get all of {name}, but only a part of {}, which it refers to: add --exclude {name} or \
                     --share {name}",
                    self.source.tables[link.parent].name
                )
            } else if plan.fate == Fate::WhereReferenced && self.referenced_key(at).is_none() {
                format!("--where-referenced needs tenants' tables that refer to {name}, all by the same key")
            } else {
                continue;
            });
        }
        if !self.tables.iter().any(|table| table.fate == Fate::Split) {
            report.problems.push(format!(
                "the current release has none of the tenants' tables in the schema {}: run `tenantry migrate` first, or name \
                 the source's schema with --schema",
                self.source.home
            ));
        }
    }

    /// A column that is named after a table of tenants' rows, as `project_id` or `projectId` is, and that table.
    fn likely_link(&self, table: usize) -> Option<(&str, &str)> {
        let fold = |name: &Ident| name.as_str().to_lowercase().replace('_', "");
        let is_linked = |name| self.source.links.iter().any(|link| link.child == table && link.columns.contains(name));
        self.source.tables[table].columns.iter().filter(|column| !is_linked(&column.name)).find_map(|column| {
            let stem = fold(&column.name).strip_suffix("id").filter(|stem| !stem.is_empty())?.to_owned();
            let names = [format!("{stem}s"), format!("{stem}es"), format!("{}ies", stem.trim_end_matches('y')), stem];
            let mut owned = self.source.tables.iter().zip(&self.tables).filter(|(_, plan)| plan.route.is_some());
            owned
                .find(|(other, _)| names.contains(&fold(&other.bare)))
                .map(|(other, _)| (column.name.as_str(), &*other.name))
        })
    }

    /// The links by which tenants' rows refer to a table.
    pub(super) fn referrers(&self, table: usize) -> impl Iterator<Item = &Link> {
        self.source.links.iter().filter(move |link| link.parent == table && self.tables[link.child].fate == Fate::Split)
    }

    pub(super) fn referenced_key(&self, table: usize) -> Option<&[Ident]> {
        let key = &self.referrers(table).next()?.targets;
        self.referrers(table).all(|link| link.targets == *key).then_some(key)
    }
}

fn unknown(flag: &str, what: &str, name: &str) -> Error {
    Error::Failed(format!("--{flag}: the source has no {what} {name:?}"))
}

/// Gives the source the links that only the release or the operator knows of. Returns the release's.
fn add_links(source: &mut Layout, release: &Layout, rules: &Rules) -> Result<Vec<Link>, Error> {
    let in_source = |table: usize, columns: &[Ident]| {
        let at = source.find(&release.tables[table].name)?;
        columns.iter().all(|column| source.tables[at].column(column.as_str()).is_some()).then_some(at)
    };
    let translate = |link: &Link| {
        let (child, parent) = (in_source(link.child, &link.columns)?, in_source(link.parent, &link.targets)?);
        Some(Link { child, parent, enforced: false, ..link.clone() })
    };
    let kept: Vec<_> = release.links.iter().filter_map(translate).collect();
    let mut added = kept.clone();
    for text in &rules.link {
        let ends =
            text.split_once('=').ok_or_else(|| Error::Failed("write --link TABLE.COLUMN=TABLE.COLUMN".into()))?;
        let find = |name: &str| source.find_column(name).ok_or_else(|| unknown("link", "column", name));
        let ((child, column), (parent, target)) = (find(ends.0)?, find(ends.1)?);
        added.push(Link { child, columns: vec![column], parent, targets: vec![target], enforced: false });
    }
    for link in added {
        if !source.links.iter().any(|other| other.is_like(&link)) {
            source.links.push(link);
        }
    }
    Ok(kept)
}

/// The table that a tenant column refers to. `alone` says that all of the query's keys are this column's.
fn root(source: &Layout, listing: &Listing, by: &Ident, alone: bool) -> Result<Option<Root>, Error> {
    if !source.tables.iter().any(|table| table.column(by.as_str()).is_some()) {
        return Err(unknown("by", "table with the column", by.as_str()));
    }
    let links = source.links.iter().filter(|link| link.columns == std::slice::from_ref(by));
    let mut roots: Vec<Root> = links.map(|link| (link.parent, link.targets[0].clone())).collect();
    roots.sort();
    roots.dedup();
    let origin = listing.key_origin.filter(|_| alone).and_then(|(oid, number)| {
        let table = source.tables.iter().position(|table| table.oid == oid)?;
        let column = source.tables[table].columns.iter().find(|column| column.number == number)?;
        // The key may be read from any table that refers to the tenants.
        let refers = source.links.iter().any(|link| link.child == table && link.columns.contains(&column.name));
        let is_key = column.name != *by || source.tables[table].key == std::slice::from_ref(by);
        (is_key && !refers).then(|| (table, column.name.clone()))
    });
    match origin {
        Some(origin) if roots.is_empty() || roots.contains(&origin) => return Ok(Some(origin)),
        // Its keys are not the column's values, and where both are numbers some would match by chance.
        Some((table, column)) if roots.iter().all(|(root, _)| *root == table) => {
            let name = &source.tables[table].name;
            let key = roots[0].1.as_str();
            return Err(Error::Failed(format!(
                "the query for the tenants yields {name}.{} as the key, but {by} refers to {name}.{key}: select that first",
                column.as_str()
            )));
        }
        _ => {}
    }
    let all = roots.clone();
    if roots.len() > 1 {
        roots.retain(|(table, _)| listing.reads.contains(&source.tables[*table].oid));
    }
    if all.len() > 1 && roots.len() != 1 {
        let names: Vec<_> = all.iter().map(|(table, _)| source.tables[*table].name.as_str()).collect();
        return Err(Error::Failed(format!(
            "columns called {by} refer to {}: have the query for the tenants read only the one that lists them",
            names.join(" and ")
        )));
    }
    Ok(roots.pop())
}
