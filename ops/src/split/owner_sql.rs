//! SQL that gives each row of a table its owner: the position of a tenant column, a colon, and a key.

use tenantry_tenant_schema::{Ident, array_text, literal};

use super::{Fate, plan::Plan, routes::OwnerSource};

/// Joins to put after a table, and the expressions that may then name a row's owner, best first.
#[derive(Default)]
pub(super) struct Ownership {
    pub joins: String,
    /// A key with the position of its tenant column, or else a whole owner.
    candidates: Vec<(Option<usize>, String)>,
}

pub(super) fn list(alias: &str, columns: &[Ident]) -> String {
    columns.iter().map(|column| format!("{alias}.{column}")).collect::<Vec<_>>().join(", ")
}

fn numbered(prefix: &str, count: usize) -> String {
    (0..count).map(|at| format!("{prefix}{at}")).collect::<Vec<_>>().join(", ")
}

/// An array literal with no type, which takes that of what it is compared with.
pub(super) fn array<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    literal(&array_text(items))
}

impl Ownership {
    /// Null for a row that has none.
    pub(super) fn owner(&self) -> String {
        let parts = self.candidates.iter().map(|(column, value)| match column {
            Some(at) => format!("('{at}:' || {value}::text) COLLATE \"C\", "),
            None => format!("{value}, "),
        });
        format!("coalesce({}NULL::text)", parts.collect::<String>())
    }

    /// What to group by before [`Self::owner`] is worked out, which is then done once for each group.
    pub(super) fn grouping(&self) -> String {
        let values: Vec<_> = self.candidates.iter().map(|(_, value)| value.as_str()).collect();
        if values.is_empty() { "()".into() } else { values.join(", ") }
    }

    /// A condition that all rows of these owners meet, and that an index can serve. Each must own a row here.
    pub(super) fn narrowed_to(&self, owners: &[&str]) -> String {
        let conditions = self.candidates.iter().map(|(column, value)| {
            let Some(at) = column else { return format!("{value} = ANY({})", array(owners.iter().copied())) };
            let prefix = format!("{at}:");
            let keys = array(owners.iter().filter_map(|owner| owner.strip_prefix(&prefix)));
            // A key is known to fit the column's type only if it cannot have come from another column.
            let sources = self.candidates.iter().filter(|(other, _)| other.is_none_or(|other| other == *at)).count();
            format!("{value}{} = ANY({keys})", if sources > 1 { "::text" } else { "" })
        });
        conditions.collect::<Vec<_>>().join(" OR ")
    }
}

impl Plan {
    /// Who gets the rows of the table, which is called `alias`. One that goes to several tenants is repeated.
    pub(super) fn recipients(&self, table: usize, alias: &str) -> Ownership {
        let Some(key) = self.referenced_key(table).filter(|_| self.tables[table].fate == Fate::WhereReferenced) else {
            return self.ownership(table, alias);
        };
        let claims = self.referrers(table).map(|link| (link.child, &link.columns[..])).chain([(table, key)]);
        let claims = claims.map(|(table, columns)| {
            let ownership = self.ownership(table, "r");
            let from = self.source.tables[table].sql();
            format!("SELECT {}, {} FROM {from} r {}", list("r", columns), ownership.owner(), ownership.joins)
        });
        let joins = format!(
            " LEFT JOIN ({}) AS claim ({}, owner) ON ({}) = ({}) AND claim.owner IS NOT NULL",
            claims.collect::<Vec<_>>().join(" UNION "),
            numbered("k", key.len()),
            list(alias, key),
            numbered("claim.k", key.len())
        );
        Ownership { joins, candidates: vec![(None, "claim.owner".into())] }
    }

    /// SQL for the owner of each row of the table. Other aliases are `alias` and a number.
    pub(super) fn ownership(&self, table: usize, alias: &str) -> Ownership {
        let mut ownership = Ownership::default();
        self.follow(table, alias, (alias, &mut 0), true, &mut ownership);
        ownership
    }

    fn follow(
        &self,
        table: usize,
        alias: &str,
        (stem, used): (&str, &mut usize),
        follow_self_link: bool,
        into: &mut Ownership,
    ) {
        let Some(route) = &self.tables[table].route else { return };
        for way in &route.ways {
            match way {
                OwnerSource::Column(at, column) => into.candidates.push((Some(*at), format!("{alias}.{column}"))),
                OwnerSource::Parent(link) => {
                    *used += 1;
                    let link = &self.source.links[*link];
                    let next = format!("{stem}{used}");
                    let (ours, theirs) = (list(alias, &link.columns), list(&next, &link.targets));
                    let parent = self.source.tables[link.parent].sql();
                    into.joins += &format!(" LEFT JOIN {parent} {next} ON ({ours}) = ({theirs})");
                    self.follow(link.parent, &next, (stem, used), true, into);
                }
            }
        }
        let Some(link) = route.upwards.filter(|_| follow_self_link).map(|link| &self.source.links[link]) else {
            return;
        };
        *used += 1;
        let next = format!("{stem}{used}");
        let width = link.columns.len();
        let mut base = Ownership::default();
        self.follow(table, "b", ("b", &mut 0), false, &mut base);
        let [keys, ups, base_keys, base_ups, known_keys, next_keys] =
            ["k", "up", "base.k", "base.up", "known.k", &format!("{next}.k")].map(|prefix| numbered(prefix, width));
        into.joins += &format!(
            " LEFT JOIN (
                 WITH RECURSIVE base ({keys}, {ups}, owner) AS (SELECT {}, {}, {} FROM {} b {}),
                 known AS (
                     SELECT {keys}, owner FROM base WHERE owner IS NOT NULL UNION
                     SELECT {base_keys}, known.owner FROM base JOIN known ON ({base_ups}) = ({known_keys}) WHERE base.owner IS NULL)
                 TABLE known) {next} ON ({}) = ({next_keys})",
            list("b", &link.targets),
            list("b", &link.columns),
            base.owner(),
            self.source.tables[table].sql(),
            base.joins,
            list(alias, &link.columns),
        );
        into.candidates.push((None, format!("{next}.owner")));
    }
}
