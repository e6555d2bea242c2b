//! Fills a few tenants at once, from one reading of each table.

use std::pin::{Pin, pin};

use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt, future::try_join_all};
use tenantry_tenant_schema::{Ident, Placement, Session, literal};
use tokio_postgres::CopyInSink;

use super::{
    Split,
    layout::Sequence,
    owner_sql::{array, list},
};
use crate::{
    Error,
    copy::{EXACT_VALUES, refill_steps},
};

const BUFFER_BYTES: usize = 64 << 10;

/// Fresh storage on the release, for one of [`Split::tenants`].
pub struct Target {
    pub tenant: usize,
    pub placement: Placement,
    /// Its migrator's.
    pub session: Session,
}

/// One tenant's `COPY` of one table.
struct CopySink<'a> {
    target: &'a Target,
    sink: Pin<Box<CopyInSink<Bytes>>>,
    buffer: Vec<u8>,
}

impl CopySink<'_> {
    async fn flush(&mut self) -> Result<(), tokio_postgres::Error> {
        self.sink.send(std::mem::take(&mut self.buffer).into()).await
    }
}

impl Split {
    /// Each target gets all of its rows or none. No trigger fires, and every constraint is checked.
    pub async fn load(&self, targets: &[Target]) -> Result<(), Error> {
        let begun = targets.iter().map(async |target| self.begin(target).await);
        let endings = try_join_all(begun).await?;
        for table in 0..self.plan.tables.len() {
            self.copy(table, targets).await?;
        }
        let ended = targets.iter().zip(&endings).map(async |(target, ending)| {
            let release = &self.plan.release;
            let placed = |schema: &Ident, bare: &Ident| release.placed(schema, bare, &target.placement);
            let sequences: String =
                release.sequences.iter().map(|sequence| self.advance_sql(sequence, placed)).collect();
            let sql = format!("{sequences} SET CONSTRAINTS ALL IMMEDIATE; {ending}; COMMIT");
            target.session.batch_execute(&sql).await.map_err(self.error_for(target))
        });
        try_join_all(ended).await.map(drop)
    }

    fn error_for(&self, target: &Target) -> impl Fn(tokio_postgres::Error) -> Error {
        let slug = &self.tenants[target.tenant].slug;
        move |error| {
            // Of a value that does not fit, only the context names the table and the column.
            let context = error.as_db_error().and_then(|error| error.where_()).map(|context| format!(", in {context}"));
            match Error::from(error) {
                error if error.is_transient() => error,
                error => Error::Failed(format!(
                    "the rows of {slug} do not fit the release: {error}{}",
                    context.unwrap_or_default()
                )),
            }
        }
    }

    /// Disables foreign keys, triggers and policies, as a refill does. Returns the SQL that restores them.
    async fn begin(&self, target: &Target) -> Result<String, Error> {
        let Target { session, placement, .. } = target;
        session.batch_execute(&format!("{} BEGIN; {EXACT_VALUES}", placement.enter_sql())).await?;
        let [mut before, after] = refill_steps(session, placement, None).await?;
        // Tables that the source does not fill keep what migrations put in them.
        before.retain(|sql| !sql.starts_with("TRUNCATE"));
        let [before, after] = [before, after].map(|steps| steps.join(";"));
        let release = &self.plan.release;
        let filled = self.plan.tables.iter().filter_map(|table| Some(&release.tables[table.target?]));
        let empty = filled.filter(|table| table.seeded > 0).map(|table| {
            format!("TRUNCATE {}{};", table.only(), release.placed(&table.schema, &table.bare, placement))
        });
        session
            .batch_execute(&format!("{before}; {}", empty.collect::<String>()))
            .await
            .map_err(self.error_for(target))?;
        Ok(after)
    }

    async fn copy(&self, at: usize, targets: &[Target]) -> Result<(), Error> {
        let plan = &self.plan.tables[at];
        let release = &self.plan.release;
        let shared = self.report.tables[at].shared;
        let Some(into) = plan.target.map(|target| &release.tables[target]) else { return Ok(()) };
        let own = |target: &Target| self.parts[target.tenant].rows.get(&at).copied().unwrap_or(0);
        let columns = plan.columns.iter().map(Ident::to_string).collect::<Vec<_>>().join(", ");
        let opened = targets.iter().filter(|target| own(target) + shared > 0).map(async |target| {
            let sql =
                format!("COPY {} ({columns}) FROM STDIN", release.placed(&into.schema, &into.bare, &target.placement));
            let sink = Box::pin(target.session.copy_in(&sql).await.map_err(self.error_for(target))?);
            Ok::<_, Error>(CopySink { target, sink, buffer: Vec::new() })
        });
        let mut copies = try_join_all(opened).await?;
        if copies.is_empty() {
            return Ok(());
        }

        let owner_of =
            |copy: &CopySink| self.parts[copy.target.tenant].owner.as_deref().filter(|_| own(copy.target) > 0);
        let owners: Vec<_> = copies.iter().map(owner_of).collect();
        let mut rows = pin!(self.session.copy_out(&self.reading_sql(at, &owners, shared > 0)).await?);
        while let Some(line) = rows.try_next().await? {
            let tab = line.iter().position(|byte| *byte == b'\t').unwrap_or(0);
            let chosen = match str::from_utf8(&line[..tab]).ok().and_then(|number| number.parse::<usize>().ok()) {
                Some(0) => &mut copies[..],
                Some(number) => &mut copies[number - 1..number],
                None => continue,
            };
            for copy in chosen {
                copy.buffer.extend_from_slice(&line[tab + 1..]);
                if copy.buffer.len() >= BUFFER_BYTES {
                    copy.flush().await.map_err(self.error_for(copy.target))?;
                }
            }
        }
        let finished = copies.into_iter().map(async |mut copy| {
            let error_for = self.error_for(copy.target);
            let expected = own(copy.target) + shared;
            copy.flush().await.map_err(&error_for)?;
            match copy.sink.as_mut().finish().await.map_err(&error_for)?.cast_signed() {
                copied if copied == expected => Ok(()),
                copied => Err(Error::Failed(format!(
                    "the copy differs from its source: {} got {copied} rows of {}, and should have {expected}",
                    self.tenants[copy.target.tenant].slug, into.name
                ))),
            }
        });
        try_join_all(finished).await.map(drop)
    }

    /// Each row comes after the position of its owner, counted from 1; after 0 if it is everyone's; or after a null.
    fn reading_sql(&self, at: usize, owners: &[Option<&str>], with_shared: bool) -> String {
        let ownership = self.plan.recipients(at, "t");
        let owner = ownership.owner();
        let present = owners.iter().copied().flatten().collect::<Vec<_>>();
        let mut conditions = Vec::new();
        conditions.extend((!present.is_empty()).then(|| ownership.narrowed_to(&present)));
        conditions.extend(with_shared.then(|| format!("{owner} IS NULL")));
        // The empty text is nobody's owner, and stands for a row with none only where such rows are shared.
        let everyone = if with_shared { "" } else { "-" };
        let slots = array(std::iter::once(everyone).chain(owners.iter().map(|owner| owner.unwrap_or("-"))));
        format!(
            "COPY (SELECT array_position({slots}::text[], coalesce({owner}, '')) - 1, {} FROM {} t {} WHERE {}) TO STDOUT",
            list("t", &self.plan.tables[at].columns),
            self.plan.source.tables[at].sql(),
            ownership.joins,
            conditions.join(" OR ")
        )
    }

    /// Each sequence goes on from where the source's was, so no number that was ever handed out is used again. None
    /// goes back.
    pub(super) fn advance_sql(&self, sequence: &Sequence, name_of: impl Fn(&Ident, &Ident) -> String) -> String {
        let (furthest, end, beyond) = if sequence.ascending { ("greatest", "max", '>') } else { ("least", "min", '<') };
        let name = literal(&name_of(&sequence.schema, &sequence.bare));
        let reached = self.plan.origins(sequence).filter_map(|origin| Some(format!(", {}", origin.last?)));
        let used = sequence.feeds.iter().map(|(table, column)| {
            let table = &self.plan.release.tables[*table];
            format!(", (SELECT {end}({column}) FROM {})", name_of(&table.schema, &table.bare))
        });
        // Rows may have numbers from before the sequence's start, which it will never reach.
        format!(
            "SELECT setval(seqrelid, value) FROM pg_sequence, {furthest}(NULL::bigint{}) AS value\n\
             WHERE seqrelid = {name}::regclass AND value {beyond}= seqstart\n  \
             AND coalesce(value {beyond} pg_sequence_last_value({name}), true);\n",
            reached.chain(used).collect::<String>(),
        )
    }
}
