//! Marks the missing rows that cannot be put back, each with the first reason that is found.

use tokio_postgres::types::Type;
use uuid::Uuid;

use super::{
    Conflict, Counts, MissingRows, Scope,
    tables::{Check, Reference, Table, Unique, list},
};
use crate::Error;

const FILES: &str = "storage.objects";
const NO_CONTENT: &str = "its file's content is in neither the backup nor the store";
/// A user who is still there may have removed one of these to lock someone out.
const WAYS_TO_SIGN_IN: [&str; 2] = ["auth.identities", "auth.mfa_factors"];
const KEYS_SHOWN: usize = 5;

/// A table's missing rows, in a temporary table of the live session. Their column `tenantry_conflict` is null, or a
/// position in `reasons`.
pub(super) struct Staged {
    pub table: Table,
    pub name: String,
    pub advance_sql: String,
    reasons: Vec<String>,
}

impl Staged {
    pub(super) fn name_for(table: &Table) -> String {
        format!("pg_temp.tenantry_missing_{}", table.id)
    }

    pub(super) fn new(mut table: Table, advance_sql: String, scope: Scope<'_>) -> Self {
        if scope.is_supabase && scope.tables.is_empty() && WAYS_TO_SIGN_IN.contains(&table.label.as_str()) {
            table.checks.push(Check {
                reason: "its user is still there and may have removed it, so it comes back only with --table".into(),
                fails: "EXISTS (SELECT FROM auth.users u WHERE u.id = s.user_id)".into(),
            });
        }
        Self { name: Self::name_for(&table), table, advance_sql, reasons: Vec::new() }
    }

    /// A statement that marks the rows `s` that meet the condition.
    fn mark_sql(&mut self, (reason, condition): (String, String)) -> String {
        let at = self.reasons.iter().position(|known| *known == reason).unwrap_or_else(|| {
            self.reasons.push(reason);
            self.reasons.len() - 1
        });
        format!("UPDATE {} s SET tenantry_conflict = {at} WHERE tenantry_conflict IS NULL AND ({condition})", self.name)
    }

    fn taken(&self, Unique { name, source, takes, covers, values, clash }: &Unique) -> (String, String) {
        let condition = format!(
            "s.ctid IN (SELECT place FROM (SELECT ctid AS place, {values} FROM {} WHERE ({takes}) AND ({covers})) s
                        WHERE EXISTS (SELECT FROM (SELECT {values} FROM {source} WHERE {covers}) l WHERE {clash}))",
            self.name
        );
        (format!("another row has its value for {name}"), condition)
    }
}

impl MissingRows<'_> {
    fn parents_of(&self, reference: &Reference) -> Option<&str> {
        self.staged.iter().find(|staged| staged.table.members.contains(&reference.parent)).map(|staged| &*staged.name)
    }

    /// Each reason and its condition: those that the live rows decide, and those that follow from other marks.
    fn rules_of(&self, staged: &Staged) -> [Vec<(String, String)>; 2] {
        let table = &staged.table;
        let mut direct: Vec<_> = table.uniques.iter().map(|unique| staged.taken(unique)).collect();
        direct.extend(table.checks.iter().map(|check| (check.reason.clone(), check.fails.clone())));
        let mut following = Vec::new();
        for reference in &table.references {
            let Reference { name, label, source, applies, joins, .. } = reference;
            let mut is_orphan = format!("{applies} AND NOT EXISTS (SELECT FROM {source} p WHERE {joins})");
            if let Some(parents) = self.parents_of(reference) {
                is_orphan += &format!(" AND NOT EXISTS (SELECT FROM {parents} p WHERE {joins})");
                // Even if a live row has the value that it refers to: that row is another one.
                following.push((
                    format!("its parent in {label} is left out ({name})"),
                    format!("{applies} AND EXISTS (SELECT FROM {parents} p WHERE {joins} AND p.tenantry_conflict IS NOT NULL)"),
                ));
            }
            direct.push((format!("its parent in {label} is gone ({name})"), is_orphan));
        }
        [direct, following]
    }

    /// Compares the missing rows with the live ones as they are now. The session is in a transaction.
    pub(super) async fn mark_conflicts(&mut self) -> Result<(), Error> {
        let live = self.live.session;
        let mut first = Vec::new();
        let mut repeated = Vec::new();
        for Staged { name, table, .. } in &self.staged {
            let (source, is_back) = (table.source(), table.same_key("l", "s"));
            first.push(format!("DELETE FROM {name} s WHERE EXISTS (SELECT FROM {source} l WHERE {is_back})"));
        }
        for at in 0..self.staged.len() {
            let [direct, following] = self.rules_of(&self.staged[at]);
            first.extend(direct.into_iter().map(|rule| self.staged[at].mark_sql(rule)));
            repeated.extend(following.into_iter().map(|rule| self.staged[at].mark_sql(rule)));
        }
        live.batch_execute(&first.join(";")).await?;
        // The planner takes the marks for as rare as they were, and the temporary tables have no index.
        live.batch_execute("SET LOCAL enable_nestloop = off").await?;
        loop {
            let mut marked = 0;
            for sql in &repeated {
                marked += live.execute(sql, &[]).await?;
            }
            if marked == 0 {
                return Ok(live.batch_execute("SET LOCAL enable_nestloop TO DEFAULT").await?);
            }
        }
    }

    /// For a Supabase tenant: the contents that the missing rows of its files name, without those that are left out.
    pub async fn contents(&self) -> Result<Vec<Uuid>, Error> {
        let Some(files) = self.staged.iter().find(|staged| staged.table.label == FILES) else { return Ok(Vec::new()) };
        let sql = format!("SELECT version::text FROM {} WHERE tenantry_conflict IS NULL", files.name);
        let rows = self.live.session.query_typed(&sql, &[]).await?;
        Ok(rows.iter().filter_map(|row| row.get::<_, Option<&str>>(0)?.parse().ok()).collect())
    }

    /// Leaves out the rows of files whose content is not one of these.
    pub async fn keep_files(&mut self, contents: &[Uuid]) -> Result<(), Error> {
        let Some(files) = self.staged.iter_mut().find(|staged| staged.table.label == FILES) else { return Ok(()) };
        let lacks = "NOT EXISTS (SELECT FROM unnest($1) AS kept (id) WHERE kept.id = lower(s.version))";
        let sql = files.mark_sql((NO_CONTENT.into(), lacks.into()));
        let contents: Vec<_> = contents.iter().map(Uuid::to_string).collect();
        self.live.session.query_typed(&sql, &[(&contents, Type::TEXT_ARRAY)]).await?;
        Ok(())
    }

    /// For each table that was compared.
    pub(super) async fn count(&self) -> Result<Vec<Counts>, Error> {
        let live = self.live.session;
        let mut all = Vec::new();
        for label in &self.compared {
            let mut counts = Counts { table: label.clone(), missing: 0, conflicts: Vec::new() };
            if let Some(Staged { table, name, reasons, .. }) =
                self.staged.iter().find(|each| each.table.label == *label)
            {
                let key = list(&table.key);
                let sql = format!(
                    "SELECT at, rows, ARRAY(SELECT left(concat_ws(', ', {key}), 100) FROM {name} s
                                            WHERE s.tenantry_conflict = tenantry_marks.at ORDER BY {key} LIMIT {KEYS_SHOWN})
                     FROM (SELECT tenantry_conflict, count(*) FROM {name} GROUP BY 1) AS tenantry_marks (at, rows) ORDER BY 1"
                );
                for row in live.query_typed(&sql, &[]).await? {
                    let rows = row.get::<_, i64>(1).unsigned_abs();
                    counts.missing += rows;
                    let reason = row.get::<_, Option<i32>>(0).map(|at| reasons[at as usize].clone());
                    counts.conflicts.extend(reason.map(|reason| Conflict { reason, rows, keys: row.get(2) }));
                }
            }
            all.push(counts);
        }
        Ok(all)
    }
}
