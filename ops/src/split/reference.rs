//! Writes the rows that every tenant gets as a migration, for the tenants that a split has filled and for any other.

use tenantry_tenant_schema::Ident;
use tokio_postgres::SimpleQueryMessage;

use super::{
    Fate, Split,
    layout::{Table, Trigger},
    owner_sql::list,
};
use crate::{Error, copy::EXACT_VALUES};

/// The migration travels in the job's output.
const MAX_BYTES: usize = 5 << 20;

const HEADER: &str =
    "-- The rows that `tenantry split` gave to every tenant. Any tenant that runs this file gets those that it lacks.
-- A row is known by its primary key. A table without one is filled only if it is empty.";

/// A table with rows that every tenant gets.
struct Shared<'a> {
    /// Its position in the source.
    at: usize,
    /// Its position in the release.
    target: usize,
    table: &'a Table,
    /// The columns that are copied.
    columns: &'a [Ident],
}

impl Shared<'_> {
    /// The temporary table that gives the values their types.
    fn staging(&self) -> String {
        format!("tenantry_reference_{}", self.at + 1)
    }

    fn key(&self) -> Option<&[Ident]> {
        let key = &self.table.key;
        (!key.is_empty() && key.iter().all(|column| self.columns.contains(column))).then_some(key)
    }

    fn column_list(&self) -> String {
        self.columns.iter().map(Ident::to_string).collect::<Vec<_>>().join(", ")
    }
}

/// A literal on one line, which no change of line ends alters and no migration tool takes for a placeholder.
fn value(text: Option<&str>) -> String {
    let Some(text) = text else { return "NULL".into() };
    let mut escaped = String::with_capacity(text.len());
    for (at, letter) in text.char_indices() {
        match letter {
            '\'' => escaped += "''",
            '\\' => escaped += r"\\",
            '\n' => escaped += r"\n",
            _ if letter.is_ascii_control() || text[at..].starts_with("${") => {
                escaped += &format!(r"\x{:02x}", letter as u8)
            }
            _ => escaped.push(letter),
        }
    }
    format!("{}'{escaped}'", if escaped.contains('\\') { "E" } else { "" })
}

impl Split {
    fn shared(&self) -> Vec<Shared<'_>> {
        let tables = self.plan.tables.iter().zip(&self.report.tables).enumerate();
        let shared = tables.filter_map(|(at, (plan, counts))| {
            let target = plan.target?;
            let table = &self.plan.release.tables[target];
            let is_emptied = plan.fate == Fate::Reference && table.seeded > 0;
            (counts.shared > 0 || is_emptied).then_some(Shared { at, target, table, columns: &plan.columns })
        });
        shared.collect()
    }

    /// The tables of which every tenant gets rows, if there are any.
    fn shared_names(&self) -> Option<String> {
        let tables = self.report.tables.iter().filter(|table| table.shared > 0);
        Some(tables.map(|table| table.name.as_str()).collect::<Vec<_>>().join(", ")).filter(|names| !names.is_empty())
    }

    pub fn offer_reference_migration(&mut self) {
        let Some(names) = self.shared_names() else { return };
        self.report.warnings.push(format!(
            "a tenant that is created later gets the shared rows of {names} only from a migration: \
             --reference-migration FILE writes one"
        ));
    }

    /// `None` if there are no such rows, or the report has problems. A migration that is too large becomes one.
    pub async fn reference_migration(&mut self) -> Result<Option<String>, Error> {
        let Some(names) = self.shared_names().filter(|_| self.report.problems.is_empty()) else { return Ok(None) };
        let shared = self.shared();
        let mut staged = String::new();
        for table in &shared {
            match self.stage(table, MAX_BYTES.saturating_sub(staged.len())).await? {
                Some(sql) => staged += &sql,
                None => {
                    let problem = format!(
                        "a reference migration holds at most {} MB of rows, and passes that at {1}: add --exclude {1}, or \
                         leave out --reference-migration",
                        MAX_BYTES >> 20,
                        table.table.name
                    );
                    self.report.problems.push(problem);
                    return Ok(None);
                }
            }
        }
        let (replaced, kept) = self.seeded(&shared);
        let sql = self.migration_sql(&shared, &staged, &replaced);
        let kept = kept.iter().map(|table| {
            format!(
                "the reference migration keeps the rows that migrations put in {}, because such rows of another table may \
                 refer to them: a later tenant has those in place of the source's with the same key",
                table.name
            )
        });
        let kept: Vec<_> = kept.collect();
        self.report.warnings.extend(kept);
        self.report.warnings.push(format!(
            "the reference migration gives the shared rows of {names} to every tenant, all later ones too: check that they \
             hold nothing private"
        ));
        Ok(Some(sql))
    }

    /// SQL that puts the table's shared rows in its temporary table. `None` if that takes more than `room`.
    async fn stage(&self, shared: &Shared<'_>, room: usize) -> Result<Option<String>, Error> {
        let recipients = self.plan.recipients(shared.at, "t");
        let owner =
            if self.plan.tables[shared.at].fate == Fate::Reference { "NULL".into() } else { recipients.owner() };
        let from = format!("{} t {} WHERE {owner} IS NULL", self.plan.source.tables[shared.at].sql(), recipients.joins);
        let columns = list("t", shared.columns);
        // Measured first, so that a large table is never held in memory. A row's text is at most twice its literals.
        let size = format!("SELECT coalesce(sum(octet_length(ROW({columns})::text)), 0) FROM {from}");
        if self.session.query_typed_one(&size, &[]).await?.get::<_, i64>(0) > 2 * room as i64 {
            return Ok(None);
        }
        let order = shared.key().map_or_else(|| format!("ROW({columns})::text"), |key| list("t", key));
        let answer = self.session.simple_query(&format!("SELECT {columns} FROM {from} ORDER BY {order}")).await?;
        let rows = answer.iter().filter_map(|message| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            Some(format!("\n    ({})", (0..row.len()).map(|at| value(row.get(at))).collect::<Vec<_>>().join(", ")))
        });
        let rows = rows.collect::<Vec<_>>().join(",");
        let staging = shared.staging();
        let mut sql = format!(
            "CREATE TEMPORARY TABLE {staging} AS SELECT {} FROM {} WITH NO DATA;\n",
            shared.column_list(),
            self.name_of(shared.table)
        );
        if !rows.is_empty() {
            sql += &format!("INSERT INTO {staging} VALUES{rows};\n\n");
        }
        Ok((sql.len() <= room).then_some(sql))
    }

    fn name_of(&self, table: &Table) -> String {
        self.plan.release.unplaced(&table.schema, &table.bare)
    }

    /// The shared tables that migrations put rows in: those that can be emptied, and those that other such rows need.
    fn seeded(&self, shared: &[Shared<'_>]) -> (Vec<&Table>, Vec<&Table>) {
        let release = &self.plan.release;
        let is_seeded = |at: &usize| release.tables[*at].seeded > 0;
        let mut replaced: Vec<_> = shared.iter().map(|shared| shared.target).filter(is_seeded).collect();
        let mut kept = Vec::new();
        while let Some(link) = (release.links.iter())
            .find(|link| replaced.contains(&link.parent) && is_seeded(&link.child) && !replaced.contains(&link.child))
        {
            replaced.retain(|at| *at != link.parent);
            kept.push(&release.tables[link.parent]);
        }
        (replaced.into_iter().map(|at| &release.tables[at]).collect(), kept)
    }

    fn migration_sql(&self, shared: &[Shared<'_>], staged: &str, replaced: &[&Table]) -> String {
        let release = &self.plan.release;
        let triggers = |action: fn(&Trigger) -> &str| -> String {
            let triggers = shared.iter().flat_map(|shared| &shared.table.triggers);
            let alter = |trigger: &Trigger| {
                let table = release.unplaced(&trigger.schema, &trigger.table);
                format!("ALTER TABLE ONLY {table} {} TRIGGER {};\n", action(trigger), trigger.name)
            };
            triggers.map(alter).collect()
        };
        let settings: String =
            EXACT_VALUES.split_inclusive(';').map(|setting| format!("{}\n", setting.trim())).collect();
        let sequences = (release.sequences.iter())
            .filter(|sequence| sequence.feeds.iter().any(|(at, _)| shared.iter().any(|shared| shared.target == *at)))
            .map(|sequence| self.advance_sql(sequence, |schema, bare| release.unplaced(schema, bare)));
        let parts = [
            HEADER,
            &format!("{settings}SET CONSTRAINTS ALL IMMEDIATE;"),
            staged,
            &triggers(|_| "DISABLE"),
            &self.delete_sql(replaced),
            &self.insert_sql(shared),
            &triggers(|trigger| if trigger.always { "ENABLE ALWAYS" } else { "ENABLE" }),
            &sequences.collect::<String>(),
            &format!("DROP TABLE {};", shared.iter().map(Shared::staging).collect::<Vec<_>>().join(", ")),
        ];
        parts.map(str::trim_end).into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n") + "\n"
    }

    fn delete_sql(&self, replaced: &[&Table]) -> String {
        if replaced.is_empty() {
            return String::new();
        }
        let unused = self.plan.release.tables.iter().map(|table| {
            format!("NOT EXISTS (SELECT FROM {}{} OFFSET {})", table.only(), self.name_of(table), table.seeded)
        });
        let deletes = replaced.iter().enumerate().map(|(at, table)| {
            format!(
                ", tenantry_{at} AS (\n    DELETE FROM {}{} WHERE EXISTS (TABLE tenantry_unused)\n)",
                table.only(),
                self.name_of(table)
            )
        });
        format!(
            "-- In a tenant that has no rows of its own yet, these replace the rows of earlier migrations.\n\
             WITH tenantry_unused AS (\n    SELECT WHERE {}\n){}\nSELECT;",
            unused.collect::<Vec<_>>().join("\n    AND "),
            deletes.collect::<String>()
        )
    }

    fn insert_sql(&self, shared: &[Shared<'_>]) -> String {
        let inserts = shared.iter().enumerate().map(|(at, shared)| {
            let same = shared.key().map(|key| format!(" WHERE ({}) = ({})", list("t", key), list("r", key)));
            format!(
                "tenantry_{at} AS (\n    INSERT INTO {name} ({}) OVERRIDING SYSTEM VALUE\n    \
                 SELECT * FROM {} r WHERE NOT EXISTS (SELECT FROM {}{name} t{})\n)",
                shared.column_list(),
                shared.staging(),
                shared.table.only(),
                same.unwrap_or_default(),
                name = self.name_of(shared.table),
            )
        });
        format!(
            "-- One statement, so that foreign keys are checked once all rows are there.\nWITH {}\nSELECT;",
            inserts.collect::<Vec<_>>().join(", ")
        )
    }
}
