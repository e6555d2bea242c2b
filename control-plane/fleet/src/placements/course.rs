//! The releases through which one placement goes, since it may be behind in some lines and current in others.

use std::collections::BTreeMap;

use sqlx::PgConnection;
use tenantry_catalog::Result;
use tenantry_migrations::{Failure, lines::Route};

use super::Position;
use crate::releases::{Releases, StoredRelease};

#[derive(Clone, Debug)]
pub struct Course {
    /// What it has run, and then what it is to run.
    pub release: StoredRelease,
    /// How many of that release's migrations it has run.
    pub applied: i32,
    /// The same migrations, as the release that it then counts as having.
    end: StoredRelease,
    /// `None` is every line.
    line: Option<String>,
}

impl Course {
    /// With a `line`, it leads to `goal` in that line alone. With none, it goes as far in each as files take it.
    pub async fn find(
        releases: &Releases,
        db: &mut PgConnection,
        from: &Position,
        (goal, line): (&StoredRelease, Option<&str>),
    ) -> Result<Self> {
        let line = line.map(str::to_owned);
        let Some(base) = from.base_release_id else {
            return Ok(Self { release: goal.clone(), applied: from.applied, end: goal.clone(), line });
        };
        let mut held = crate::releases::entries(db, from.release_id).await?;
        held.truncate(from.applied as usize);
        held.extend(crate::releases::entries(db, base).await?.into_iter().filter(|entry| entry.repeatable));
        let wanted = goal.entries();
        let route = Route::find(&held, &wanted, line.as_deref());
        let applied = route.applied as i32;
        if route.entries == wanted {
            return Ok(Self { release: goal.clone(), applied, end: goal.clone(), line });
        }
        let release = releases.of_entries(db, &route.entries).await?;
        let current = sqlx::query_scalar("SELECT release_id FROM platform").fetch_one(&mut *db).await?;
        let current = crate::releases::entries(db, current).await?;
        let is_whole = |end: &Vec<_>| end.len() == current.len() && line.is_some();
        let end = match route.within(&current).filter(is_whole).or_else(|| route.within(&wanted)) {
            Some(end) => releases.of_entries(db, &end).await?,
            None => release.clone(),
        };
        Ok(Self { release, applied, end, line })
    }

    /// Marks the lines that it moves as unfinished.
    fn begin(&self, unfinished: &mut BTreeMap<String, bool>, by_command: bool) {
        let pending = self.release.migrations().iter().skip(self.applied as usize).map(|each| each.entry.line());
        for line in self.line.as_deref().map_or_else(|| pending.collect(), |line| vec![line]) {
            *unfinished.entry(line.to_owned()).or_default() |= by_command;
        }
    }

    /// The position to save before migrating: any of the release's migrations may have run.
    pub fn intent(&self, from: &Position, runs_command: bool) -> Position {
        let mut position = Position { applied: self.applied, ..from.heading_for(&self.release) };
        self.begin(&mut position.unfinished_lines, runs_command);
        position
    }

    /// The position after an attempt to migrate.
    pub fn after(&self, from: &Position, result: &Result<(), Failure>, ran_command: bool) -> Position {
        let mut unfinished_lines = from.unfinished_lines.clone();
        let mut position = match result {
            Ok(()) => {
                // A course through every line stops before each command, so it does not finish what one has begun.
                unfinished_lines.retain(|line, by_command| self.line.as_ref().map_or(*by_command, |own| own != line));
                let failure = from.failure.clone().filter(|_| !unfinished_lines.is_empty());
                Position { failure, ..Position::reached(&self.end) }
            }
            Err(failure) => {
                self.begin(&mut unfinished_lines, ran_command);
                from.after_failure(&self.release, failure)
            }
        };
        position.unfinished_lines = unfinished_lines;
        position
    }
}
