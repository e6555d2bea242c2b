//! The shared source database, read in one snapshot.

use tenantry_tenant_schema::{Ident, Login, Session, literal};

use super::{
    Layout, Listed, Report, Rules,
    counter::{Fingerprint, Part, RowCounter, fingerprint},
    listing::Listing,
    plan::Plan,
};
use crate::{Error, copy::EXACT_VALUES};

/// A source that has been counted, and the snapshot in which that count holds.
pub struct Split {
    pub tenants: Vec<Listed>,
    pub report: Report,
    pub(super) session: Session,
    pub(super) plan: Plan,
    /// For each tenant. Empty if the plan has problems.
    pub(super) parts: Vec<Part>,
    fingerprints: Vec<Option<Fingerprint>>,
}

fn begin_sql() -> String {
    format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {EXACT_VALUES} SET LOCAL statement_timeout = 0;
         SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL lock_timeout = '60s'; SET LOCAL jit = off;"
    )
}

impl Split {
    /// Nothing may be loaded unless the report is free of problems.
    pub async fn open(login: &Login, session_name: &str, rules: &Rules, release: Layout) -> Result<Self, Error> {
        // No settings at the start, which a pooler in front of the source would refuse.
        let session = login.connect(&[], ()).await?;
        let sql = format!(
            "SELECT current_setting('server_version_num')::int / 10000, coalesce(current_schema(), 'public')::text,
                    EXISTS (SELECT FROM pg_largeobject_metadata), set_config('application_name', {}, false)",
            literal(session_name)
        );
        let about = session.query_typed_one(&sql, &[]).await?;
        if let major @ ..12 = about.get::<_, i32>(0) {
            return Err(Error::Failed(format!("the source runs PostgreSQL {major}; a split needs 12 or later")));
        }
        let home = rules.schema.clone().map_or_else(|| Ident::new(about.get(1)), Ok)?;
        let listing = Listing::prepare(&session, &rules.tenants).await?;

        // A table that is truncated or rewritten after a snapshot looks empty to it, so the locks come first.
        let locks = |layout: &Layout| -> String {
            let tables = layout.tables.iter().filter(|table| table.readable);
            tables.map(|table| format!("LOCK {} IN ACCESS SHARE MODE;", table.sql())).collect()
        };
        let locked = locks(&Layout::read(&session, &home).await?);
        session.batch_execute(&(begin_sql() + &locked)).await?;
        let source = Layout::read(&session, &home).await?;
        if locks(&source) != locked {
            return Err(Error::Interrupted("the source's tables were changing".into()));
        }

        let mut report = Report::default();
        if about.get(2) {
            report.warnings.push("the source has large objects, which are left behind".into());
        }
        let plan = Plan::new(source, release, &listing, rules, &mut report)?;
        let mut tenants = Vec::new();
        let mut parts = Vec::new();
        let mut fingerprints = Vec::new();
        if report.problems.is_empty() {
            tenants = listing.run(&session, &rules.by).await?;
            for table in &plan.source.tables {
                fingerprints.push(if table.is_open() { Some(fingerprint(&session, table).await?) } else { None });
            }
            let mut counter = RowCounter::new(&session, &plan, &tenants, rules.by.len(), &mut report);
            counter.take(&fingerprints).await?;
            parts = counter.parts;
        }
        Ok(Self { tenants, report, session, plan, parts, fingerprints })
    }

    /// How many rows are the tenant's own.
    pub fn rows_of(&self, tenant: usize) -> i64 {
        self.parts[tenant].rows.values().sum()
    }

    /// A number that changes when any of those rows does.
    pub fn checksum_of(&self, tenant: usize) -> i64 {
        self.parts[tenant].mark
    }

    /// Ends the snapshot, and adds a warning if the source has been written to since it began.
    pub async fn close(mut self) -> Result<Report, Error> {
        self.session.batch_execute(&format!("COMMIT; {}", begin_sql())).await?;
        let mut changed = Vec::new();
        for ((table, plan), before) in self.plan.source.tables.iter().zip(&self.plan.tables).zip(&self.fingerprints) {
            if plan.target.is_some() && *before != Some(fingerprint(&self.session, table).await?) {
                changed.push(table.name.as_str());
            }
        }
        if !changed.is_empty() {
            self.report.warnings.push(format!(
                "the source was written to during the split, and the tenants lack those changes to {}",
                changed.join(", ")
            ));
        }
        self.session.batch_execute("COMMIT").await?;
        Ok(self.report)
    }
}
