//! Counts each tenant's rows before any is copied, and finds rows that have no owner or that refer to another tenant's.

use std::collections::HashMap;

use tokio_postgres::{Client, types::Type};

use super::{
    Crossing, Fate, Listed, Report, TableReport,
    layout::{Link, Table},
    owner_sql::list,
    plan::Plan,
    routes::OwnerSource,
};
use crate::Error;

const EXAMPLES: usize = 10;

/// The id of the transaction that wrote a row. Its sum changes when a row is added, changed or removed.
const XMIN: &str = "t.xmin::text::bigint";

/// How many rows a table has, and the sum of their `xmin`.
pub(super) type Fingerprint = (i64, i64);

pub(super) async fn fingerprint(session: &Client, table: &Table) -> Result<Fingerprint, Error> {
    let sql = format!("SELECT count(*), (coalesce(sum({XMIN}), 0) % (1::bigint << 62))::bigint FROM {} t", table.sql());
    let row = session.query_typed_one(&sql, &[]).await?;
    Ok((row.get(0), row.get(1)))
}

/// One tenant's part of the source.
#[derive(Clone, Default)]
pub(super) struct Part {
    /// Which of its possible owners has rows.
    pub owner: Option<String>,
    /// Row counts by table, for the tables where it has any.
    pub rows: HashMap<usize, i64>,
    pub mark: i64,
}

pub(super) struct RowCounter<'a> {
    pub session: &'a Client,
    pub plan: &'a Plan,
    pub report: &'a mut Report,
    pub parts: Vec<Part>,
    /// Every possible owner, and beside it its tenant.
    owners: (Vec<String>, Vec<usize>),
    ambiguous: Option<String>,
}

impl<'a> RowCounter<'a> {
    pub(super) fn new(
        session: &'a Client,
        plan: &'a Plan,
        tenants: &[Listed],
        columns: usize,
        report: &'a mut Report,
    ) -> Self {
        let owners =
            tenants.iter().enumerate().flat_map(|(at, tenant)| tenant.owners(columns).map(move |owner| (owner, at)));
        Self {
            session,
            plan,
            report,
            parts: vec![Part::default(); tenants.len()],
            owners: owners.unzip(),
            ambiguous: None,
        }
    }

    pub(super) async fn take(&mut self, fingerprints: &[Option<Fingerprint>]) -> Result<(), Error> {
        for (at, fingerprint) in fingerprints.iter().enumerate() {
            let counts = self.count(at, fingerprint.map(|(rows, _)| rows)).await?;
            self.report_findings(at, &counts);
            self.report.tables.push(counts);
        }
        if let Some(key) = self.ambiguous.take() {
            self.report.problems.push(format!(
                "the key {key:?} is found in more than one column of --by: have the query for the tenants yield a column `by` \
                 that names each key's column"
            ));
        }
        if self.parts.iter().all(|part| part.rows.is_empty())
            && self.report.tables.iter().any(|table| table.unlisted > 0)
        {
            self.report.problems.push(
                "no row has a key that the query for the tenants yields: select the key first, then the slug".into(),
            );
        }
        for (at, link) in self.plan.source.links.iter().enumerate() {
            self.find_crossings(at, link).await?;
        }
        Ok(())
    }

    async fn count(&mut self, at: usize, rows: Option<i64>) -> Result<TableReport, Error> {
        let table = &self.plan.source.tables[at];
        let plan = &self.plan.tables[at];
        let total = rows.unwrap_or(0);
        let route = plan.route.iter().filter(|_| plan.target.is_some());
        let ways = route.flat_map(|route| route.ways.iter().cloned().chain(route.upwards.map(OwnerSource::Parent)));
        let describe = |way| match way {
            OwnerSource::Column(_, column) => column.as_str().to_owned(),
            OwnerSource::Parent(link) => {
                let link = &self.plan.source.links[link];
                format!("{} → {}", columns_of(link), self.plan.source.tables[link.parent].name)
            }
        };
        let mut counts = TableReport {
            name: table.name.clone(),
            fate: plan.fate,
            through: ways.map(describe).collect(),
            rows,
            owned: 0,
            shared: if plan.fate == Fate::Reference { total } else { 0 },
            unlisted: 0,
            unowned: 0,
            left_out: if plan.target.is_none() { total } else { 0 },
            unowned_examples: Vec::new(),
        };
        if !matches!(plan.fate, Fate::Split | Fate::WhereReferenced) || total == 0 {
            return Ok(counts);
        }

        let recipients = self.plan.recipients(at, "t");
        let owner = recipients.owner();
        let from = format!("{} t {}", table.sql(), recipients.joins);
        let sql = format!(
            "SELECT nth, owner IS NULL, sum(count)::bigint, (sum(writers) % (1::bigint << 62))::bigint
             FROM (SELECT {owner} AS owner, count(*), sum({XMIN}) AS writers FROM {from} GROUP BY {}) AS found
             LEFT JOIN unnest($1) WITH ORDINALITY AS listed (owner, nth) USING (owner) GROUP BY 1, 2",
            recipients.grouping()
        );
        for row in self.session.query_typed(&sql, &[(&self.owners.0, Type::TEXT_ARRAY)]).await? {
            let rows: i64 = row.get(2);
            match (row.get::<_, Option<i64>>(0).map(|nth| nth as usize - 1), row.get(1)) {
                (Some(nth), _) => {
                    let owner = &self.owners.0[nth];
                    let part = &mut self.parts[self.owners.1[nth]];
                    if part.owner.get_or_insert_with(|| owner.clone()) != owner {
                        self.ambiguous = owner.split_once(':').map(|(_, key)| key.to_owned());
                    }
                    part.rows.insert(at, rows);
                    part.mark = part.mark.wrapping_add(row.get(3));
                    counts.owned += rows;
                }
                (None, true) if plan.shares_unowned => counts.shared = rows,
                (None, true) => counts.unowned = rows,
                (None, false) => counts.unlisted = rows,
            }
        }
        if plan.fate == Fate::WhereReferenced {
            let sql =
                format!("SELECT count(DISTINCT (t.tableoid, t.ctid)) FROM {from} WHERE {owner} IN (SELECT unnest($1))");
            counts.owned = self.session.query_typed_one(&sql, &[(&self.owners.0, Type::TEXT_ARRAY)]).await?.get(0);
            counts.unlisted = total - counts.owned - counts.shared - counts.unowned;
        }
        if counts.unowned > 0 {
            let sql = format!("SELECT {} FROM {from} WHERE {owner} IS NULL LIMIT {EXAMPLES}", row_name(table));
            counts.unowned_examples = self.session.query_typed(&sql, &[]).await?.iter().map(|row| row.get(0)).collect();
        }
        Ok(counts)
    }

    fn report_findings(&mut self, at: usize, counts: &TableReport) {
        let plan = &self.plan.tables[at];
        let Report { problems, warnings, .. } = &mut *self.report;
        let TableReport { name, owned, shared, unlisted, unowned, left_out, .. } = counts;
        if owned + shared + unlisted + unowned + left_out != counts.rows.unwrap_or(0) {
            problems.push(format!("rows of {name} refer to more than one row: a link must lead to a unique column"));
        }
        if *unowned > 0 && (plan.skips_unowned || plan.fate == Fate::WhereReferenced) {
            warnings.push(format!("{name}: {} with no owner left behind", rows(*unowned)));
        } else if *unowned > 0 {
            problems.push(format!(
                "{name} has {} with no owner, such as {}: correct that in the source, or add --skip-unowned {name} or \
                 --share-unowned {name}",
                rows(*unowned),
                counts.unowned_examples.join(" ")
            ));
        }
        if *unlisted > 0 {
            warnings.push(format!("{name}: {} of tenants that the query does not list left behind", rows(*unlisted)));
        }
        match plan.fate {
            Fate::NotInRelease if *left_out > 0 && plan.route.is_some() && !plan.is_root => problems.push(format!(
                "the release has no table {name}, which holds {} of tenants: add it there, or add --exclude {name}",
                rows(*left_out)
            )),
            Fate::NotInRelease if counts.rows != Some(0) => {
                warnings.push(format!("{name} is left behind, because the release has no such table"));
            }
            Fate::Reference if *shared > 0 => {
                warnings.push(format!("every tenant gets all of {name}: {}", rows(*shared)))
            }
            _ => {}
        }
    }

    async fn find_crossings(&mut self, at: usize, link: &Link) -> Result<(), Error> {
        let plan = self.plan;
        let child = &plan.tables[link.child];
        let parent = &plan.tables[link.parent];
        let link_plan = &plan.links[at];
        let (from, to) = (&plan.source.tables[link.child], &plan.source.tables[link.parent]);
        // A row that has its owner from this link, or shares its tenant column through it, cannot cross by it.
        let agrees = match (child.route.as_ref().map(|route| &route.ways[..]), parent.route.as_ref()) {
            (_, None) => true,
            (Some([OwnerSource::Parent(only)]), _) => *only == at,
            (Some([OwnerSource::Column(0, ours)]), Some(route)) => (link.columns.iter().zip(&link.targets))
                .any(|(column, target)| column == ours && route.ways[0] == OwnerSource::Column(0, target.clone())),
            _ => false,
        };
        // Tenants get the rows of that table that they refer to. Any other missing row is found when the foreign key is
        // checked.
        let is_supplied = parent.fate == Fate::WhereReferenced;
        if agrees || is_supplied || child.target.is_none() || !to.is_open() {
            return Ok(());
        }
        let (ours, theirs) = (plan.recipients(link.child, "t"), plan.ownership(link.parent, "p"));
        let (our_owner, their_owner) = (ours.owner(), theirs.owner());
        let sql = format!(
            "SELECT count(*) OVER (), {} FROM {} t {} JOIN {} p ON ({}) = ({}) {}
             WHERE {our_owner} IS DISTINCT FROM {their_owner} AND ({their_owner} IS NOT NULL OR {})
               AND CASE WHEN {our_owner} IS NULL THEN {} ELSE {our_owner} IN (SELECT unnest($1)) END
             LIMIT {EXAMPLES}",
            row_name(from),
            from.sql(),
            ours.joins,
            to.sql(),
            list("t", &link.columns),
            list("p", &link.targets),
            theirs.joins,
            !parent.shares_unowned,
            child.shares_unowned || child.fate == Fate::Reference,
        );
        let found = self.session.query_typed(&sql, &[(&self.owners.0, Type::TEXT_ARRAY)]).await?;
        let Some(first) = found.first() else { return Ok(()) };
        let crossing = Crossing {
            table: from.name.clone(),
            columns: columns_of(link),
            refers_to: to.name.clone(),
            rows: first.get(0),
            examples: found.iter().map(|row| row.get(1)).collect(),
        };
        let Crossing { table, columns, refers_to, .. } = &crossing;
        let count = rows(crossing.rows);
        let examples = crossing.examples.join(" ");
        let finding =
            format!("{table} has {count} whose {columns} refers across tenants to {refers_to}, such as {examples}");
        if link_plan.kept {
            self.report.problems.push(format!(
                "{finding}: correct that in the source, drop the foreign key from the release, or give each tenant the rows \
                 that it refers to with --where-referenced {refers_to}"
            ));
        } else if link_plan.decides {
            self.report.problems.push(format!(
                "{finding}, which leaves their owner in doubt: correct that in the source, or name the column that does not \
                 count with --unlink {table}.COLUMN"
            ));
        } else {
            self.report.warnings.push(finding);
        }
        self.report.crossings.push(crossing);
        Ok(())
    }
}

fn rows(count: i64) -> String {
    if count == 1 { "1 row".into() } else { format!("{count} rows") }
}

fn columns_of(link: &Link) -> String {
    link.columns.iter().map(|column| column.as_str()).collect::<Vec<_>>().join(", ")
}

/// An expression by which the operator can find a row of `t`.
fn row_name(table: &Table) -> String {
    if table.key.is_empty() {
        "'ctid ' || t.ctid::text".into()
    } else {
        format!("left(ROW({})::text, 200)", list("t", &table.key))
    }
}
