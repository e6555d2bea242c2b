//! The SQL that `pg_dump` or `pg_restore` prints, statement by statement, with the extra statements that it needs to
//! load completely.

use std::collections::VecDeque;

use tenantry_tenant_schema::{
    Ident, literal,
    sql::{Statement, statements},
};
use tokio::io::AsyncRead;

use super::{DumpReader, Masker, Origin, traits::Addition, views::View};
use crate::Error;

/// Which part of a tenant a script holds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    Whole,
    Schema,
    Rows,
}

pub(crate) struct Script<'a, R> {
    reader: DumpReader<R>,
    origin: &'a Origin,
    part: Part,
    /// To be handed out before more is read.
    queue: VecDeque<String>,
    checks: Checks,
    /// The views that the script itself would have refreshed.
    refreshed: Vec<View>,
    ended: bool,
    masker: Option<Masker<'a>>,
}

/// A `CHECK` constraint's function may read a table that is loaded later, so such constraints are dropped while the
/// rows load.
#[derive(PartialEq)]
enum Checks {
    Present,
    Dropped,
    Restored,
}

impl<'a, R: AsyncRead + Unpin> Script<'a, R> {
    pub(crate) fn new(reader: R, origin: &'a Origin, part: Part) -> Self {
        let reader = DumpReader::new(reader);
        let queue = VecDeque::new();
        let checks = if part == Part::Whole { Checks::Present } else { Checks::Restored };
        let masker = origin.mask.as_deref().map(Masker::new);
        Self { reader, origin, part, queue, checks, refreshed: Vec::new(), ended: false, masker }
    }

    /// The lines up to the end of the next statement. After a `COPY`, call [`DumpReader::rows`] until they end.
    pub(crate) async fn next(&mut self) -> Result<Option<String>, Error> {
        while self.queue.is_empty() && !self.ended {
            let (text, is_statement) = self.reader.statement().await?;
            if is_statement {
                self.take(text)?;
            } else {
                self.finish(text);
            }
        }
        Ok(self.queue.pop_front())
    }

    pub(crate) async fn rows(&mut self) -> Result<(Vec<u8>, bool), Error> {
        let (rows, ended) = self.reader.rows().await?;
        let Some(masker) = &mut self.masker else { return Ok((rows, ended)) };
        Ok((masker.rows(rows.into())?.into_owned(), ended))
    }

    fn take(&mut self, text: String) -> Result<(), Error> {
        let Some(statement) = statements(&text).last() else { return Ok(()) };
        if statement.starts_with("refresh materialized view") {
            let name = |at| Ident::new(&statement.name(at).unwrap_or_default());
            self.refreshed.push(View { schema: Some(name(3)?), name: name(5)?, filled: true });
            return Ok(());
        }
        if let Some(masker) = &mut self.masker {
            if statement.is_copy_from_stdin() {
                masker.start_copy(&statement)?;
            } else if statement.starts_with("select pg_catalog . lowrite") {
                return Ok(());
            }
        }
        if statement.is_copy_from_stdin() && self.checks == Checks::Present {
            self.set_checks(Checks::Dropped);
        } else if statement.starts_with("alter|create") && self.checks == Checks::Dropped {
            self.set_checks(Checks::Restored);
        }
        // A view or a table may need a cast, so each is tried as soon as it may be possible.
        let enabled = self.additions().filter(|addition| addition.needs.iter().any(|name| creates(&statement, name)));
        let tries: Vec<_> = enabled
            .map(|addition| {
                addition.unless("duplicate_object OR undefined_object OR undefined_function OR invalid_schema_name")
            })
            .collect();
        drop(statement);
        self.queue.push_back(text);
        self.queue.extend(tries);
        Ok(())
    }

    /// `rest` is what follows the last statement.
    fn finish(&mut self, rest: String) {
        self.ended = true;
        if self.checks == Checks::Dropped {
            self.set_checks(Checks::Restored);
        }
        self.queue.extend(self.additions().map(|addition| addition.unless("duplicate_object")));
        if self.part == Part::Whole {
            let views = self.origin.traits.as_ref().map_or(&self.refreshed, |traits| &traits.views);
            self.queue.extend(View::refresh_sql(views, &self.origin.schema).map(|sql| format!("\n{sql};\n")));
        }
        self.queue.push_back(rest);
    }

    fn set_checks(&mut self, to: Checks) {
        let checks = self.origin.traits.iter().flat_map(|traits| &traits.calling_checks);
        self.queue.extend(checks.map(|[drop_sql, restore_sql]| {
            format!("\n{};\n", if to == Checks::Dropped { drop_sql } else { restore_sql })
        }));
        self.checks = to;
    }

    fn additions(&self) -> impl Iterator<Item = &'a Addition> + use<'a, R> {
        let traits = self.origin.traits.as_ref().filter(|_| self.part != Part::Rows);
        traits.into_iter().flat_map(|traits| &traits.additions)
    }
}

fn creates(statement: &Statement<'_>, name: &str) -> bool {
    statement.starts_with("create function|type|domain|table|view") && statement.name(4).as_deref() == Some(name)
}

impl Addition {
    fn unless(&self, conditions: &str) -> String {
        format!("\nDO {};\n", literal(&format!("BEGIN {}; EXCEPTION WHEN {conditions} THEN NULL; END", self.sql)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As version 0.1.0 wrote it.
    const ORIGIN: &str =
        r#"{"schema": "s", "owner": "o", "app": "a", "extensions": [], "serverVersion": 0, "dumpVersion": 0}"#;

    #[tokio::test]
    async fn an_old_archives_views_are_refreshed_together_at_the_end() {
        let origin = serde_json::from_str(ORIGIN).unwrap();
        let text = "REFRESH MATERIALIZED VIEW s.a;\nREFRESH MATERIALIZED VIEW other.\"B\";\nSELECT 1;\n";
        let mut script = Script::new(text.as_bytes(), &origin, Part::Whole);
        assert_eq!(script.next().await.unwrap().unwrap(), "SELECT 1;\n");
        let views = [("s", "a"), ("other", "B")].map(|(schema, name)| View {
            schema: Ident::new(schema).ok(),
            name: Ident::new(name).unwrap(),
            filled: true,
        });
        assert!(script.next().await.unwrap().unwrap().contains(&View::refresh_sql(&views, &origin.schema).unwrap()));
    }

    #[tokio::test]
    async fn a_long_body_ends_at_its_own_quote() {
        let origin = serde_json::from_str(ORIGIN).unwrap();
        let function = format!("CREATE FUNCTION f() AS $_$\n{}$$;\n$_$\nSTRICT;\n", "PERFORM 1;\n".repeat(200_000));
        let text = format!("{function}SELECT 1;\n");
        let mut script = Script::new(text.as_bytes(), &origin, Part::Whole);
        assert!(script.next().await.unwrap() == Some(function));
        assert_eq!(script.next().await.unwrap().unwrap(), "SELECT 1;\n");
    }
}
