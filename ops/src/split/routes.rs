//! Finds how each table's rows lead to a tenant: by a column of its own, or along foreign keys.

use std::cmp::Reverse;

use tenantry_tenant_schema::Ident;

use super::layout::{Link, Table};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum OwnerSource {
    /// A column that holds keys of the tenant column at this position.
    Column(usize, Ident),
    /// The row belongs with the one that it refers to by this link.
    Parent(usize),
}

/// A row's owner comes from the first of `ways` that yields one.
#[derive(Clone, Debug, Default)]
pub(super) struct Route {
    pub ways: Vec<OwnerSource>,
    /// The last resort: a link to the table itself, as from a reply to a comment.
    pub upwards: Option<usize>,
    /// Every row has an owner.
    certain: bool,
    /// How many tables its query joins.
    pub joins: usize,
}

/// The table that a tenant column refers to, and the column there.
pub(super) type Root = (usize, Ident);

pub(super) struct Graph<'a> {
    pub tables: &'a [Table],
    pub links: &'a [Link],
    pub by: &'a [Ident],
    /// For each of `by`.
    pub roots: &'a [Option<Root>],
    /// Tables that belong to no tenant, whatever columns they have.
    pub shared: &'a [usize],
    /// Columns that say nothing about the owner.
    pub ignored: &'a [(usize, Ident)],
}

impl Graph<'_> {
    pub(super) fn routes(&self) -> Vec<Option<Route>> {
        let count = self.tables.len();
        let own: Vec<_> = (0..count).map(|table| self.own_columns(table)).collect();
        let mut owned: Vec<_> = own.iter().map(|ways| !ways.is_empty()).collect();
        while let Some(link) =
            self.links.iter().find(|link| owned[link.parent] && !owned[link.child] && self.may_give_owner(link))
        {
            owned[link.child] = true;
        }
        let is_direct = |table: usize| matches!(own[table].first(), Some(OwnerSource::Column(0, _)));
        let mut parents = vec![Vec::new(); count];
        for (at, link) in self.links.iter().enumerate() {
            if owned[link.parent] && link.parent != link.child && !is_direct(link.child) && self.may_give_owner(link) {
                // A row of a root table, such as a user, belongs to its own key, whatever it refers to.
                parents[link.child].extend((!self.is_root(link.child)).then_some(at));
            }
        }

        let mut routes: Vec<Option<Route>> = vec![None; count];
        loop {
            let is_known = |link: &usize| routes[self.links[*link].parent].is_some();
            let open = || (0..count).filter(|table| owned[*table] && routes[*table].is_none());
            let has = |table: usize, required: bool| {
                parents[table].iter().any(|link| is_known(link) && (!required || self.is_required(*link)))
            };
            // In a cycle some table must do without the links that close it: one that needs them least.
            let next = (open().find(|table| parents[*table].iter().all(is_known)))
                .or_else(|| open().find(|table| has(*table, true)))
                .or_else(|| open().find(|table| has(*table, false) || !own[*table].is_empty()));
            let Some(table) = next else { return routes };
            let known = parents[table].iter().copied().filter(is_known).collect();
            routes[table] = Some(self.route(table, known, &own[table], is_direct(table), &routes));
        }
    }

    fn route(
        &self,
        table: usize,
        mut parents: Vec<usize>,
        own: &[OwnerSource],
        direct: bool,
        routes: &[Option<Route>],
    ) -> Route {
        let above = |link: usize| routes[self.links[link].parent].as_ref().expect("parents come first");
        let is_certain = |link: usize| self.is_required(link) && self.links[link].enforced && above(link).certain;
        // A comment belongs with its post rather than with its author.
        parents.sort_by_key(|link| {
            (self.is_secondary_root(self.links[*link].parent), Reverse(is_certain(*link)), above(*link).joins)
        });
        let mut route = Route::default();
        for way in parents.into_iter().map(OwnerSource::Parent).chain(own.iter().cloned()) {
            match &way {
                _ if route.certain => break,
                OwnerSource::Parent(link) => {
                    route.certain = is_certain(*link);
                    route.joins = route.joins.saturating_add(above(*link).joins).saturating_add(1);
                }
                OwnerSource::Column(_, name) => route.certain = self.has_required(table, name),
            }
            route.ways.push(way);
        }
        if !route.certain && !direct {
            route.upwards = self
                .links
                .iter()
                .position(|link| (link.child, link.parent) == (table, table) && self.may_give_owner(link));
            route.joins = route.joins.saturating_mul(1 + usize::from(route.upwards.is_some()));
        }
        route
    }

    fn own_columns(&self, table: usize) -> Vec<OwnerSource> {
        let column = |(at, name): (usize, &Ident)| match &self.roots[at] {
            Some((root, key)) if *root == table => Some(OwnerSource::Column(at, key.clone())),
            root => {
                // A ledger's `account_id` may mean another kind of account.
                let means_another = |link: &Link| {
                    link.child == table
                        && link.columns == std::slice::from_ref(name)
                        && link.targets != link.columns
                        && root.as_ref().is_some_and(|(root, key)| (*root, key) != (link.parent, &link.targets[0]))
                };
                let counts = self.tables[table].column(name.as_str()).is_some()
                    && !self.ignored.contains(&(table, name.clone()))
                    && !self.links.iter().any(means_another);
                counts.then(|| OwnerSource::Column(at, name.clone()))
            }
        };
        self.by.iter().enumerate().filter(|_| !self.shared.contains(&table)).filter_map(column).collect()
    }

    /// Whether the link may decide the owner of its rows.
    pub(super) fn may_give_owner(&self, link: &Link) -> bool {
        !self.shared.contains(&link.child)
            && !link.columns.iter().any(|column| self.ignored.contains(&(link.child, column.clone())))
    }

    fn has_required(&self, table: usize, column: &Ident) -> bool {
        self.tables[table].column(column.as_str()).is_some_and(|column| column.required)
    }

    fn is_required(&self, link: usize) -> bool {
        self.links[link].columns.iter().all(|column| self.has_required(self.links[link].child, column))
    }

    pub(super) fn is_root(&self, table: usize) -> bool {
        self.roots.iter().flatten().any(|(root, _)| *root == table)
    }

    /// Whether it is the root table of a second or later tenant column, such as users beside organisations.
    pub(super) fn is_secondary_root(&self, table: usize) -> bool {
        self.roots.iter().skip(1).flatten().any(|(root, _)| *root == table)
    }
}
