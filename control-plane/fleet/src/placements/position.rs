//! A placement's migration progress. The intent is saved before migrating, and the observed result after.

use std::collections::BTreeMap;

use serde::Serialize;
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::ids::PlacementId;
use tenantry_catalog::Result;
use tenantry_migrations::{Cause, DEFAULT_LINE, Failure, lines};

use crate::releases::StoredRelease;

#[derive(Clone, Debug, Serialize, sqlx::FromRow)]
pub struct Position {
    pub release_id: i64,
    /// How many of that release's versioned migrations it is known to have run.
    pub applied: i32,
    /// How many it may have run. These can no longer be edited.
    pub maybe_applied: i32,
    pub complete: bool,
    /// The last release that it ran to the end.
    pub base_release_id: Option<i64>,
    /// That of the default line.
    pub version: Option<String>,
    pub failure: Option<Json<Cause>>,
    #[sqlx(json)]
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub line_versions: BTreeMap<String, String>,
    /// The lines in which its last attempt has not ended well, each with whether a command may have run.
    #[sqlx(json)]
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub unfinished_lines: BTreeMap<String, bool>,
}

/// The version of the default line, and those of the others.
fn versions(release: &StoredRelease, applied: usize) -> (Option<String>, BTreeMap<String, String>) {
    let mut versions = lines::versions(release.versioned().iter().take(applied).map(|migration| &migration.entry));
    (versions.remove(DEFAULT_LINE), versions)
}

impl Position {
    pub fn reached(release: &StoredRelease) -> Self {
        let applied = release.length();
        let (version, line_versions) = versions(release, applied as usize);
        Self {
            release_id: release.id,
            applied,
            maybe_applied: applied,
            complete: true,
            base_release_id: Some(release.id),
            version,
            failure: None,
            line_versions,
            unfinished_lines: BTreeMap::new(),
        }
    }

    /// Whether its schema is just what its migrations so far give. A command may have stopped anywhere.
    pub fn is_certain(&self) -> bool {
        self.applied == self.maybe_applied && !self.unfinished_lines.values().any(|by_command| *by_command)
    }

    pub fn is_at(&self, release_id: i64) -> bool {
        self.complete && self.release_id == release_id
    }

    /// A key for its migration history: the last complete release, plus any progress into the next.
    pub fn path(&self) -> String {
        match self.base_release_id {
            Some(base) if !self.complete => format!("{base}+{}:{}", self.release_id, self.applied),
            _ => self.release_id.to_string(),
        }
    }

    /// The position to save before migrating to `release`: any of its migrations may have run.
    pub fn heading_for(&self, release: &StoredRelease) -> Self {
        Self { release_id: release.id, maybe_applied: release.length(), complete: false, ..self.clone() }
    }

    /// It is known to have run `applied` migrations of `release`.
    pub fn seen_at(&self, release: &StoredRelease, applied: usize) -> Self {
        let (version, line_versions) = versions(release, applied);
        let applied = applied as i32;
        Self { applied, maybe_applied: applied, version, line_versions, ..self.heading_for(release) }
    }

    /// The position after a failed attempt to migrate from `self` to `release`.
    pub(super) fn after_failure(&self, release: &StoredRelease, failure: &Failure) -> Self {
        let mut position = match failure.applied {
            None => self.clone(),
            Some(applied) => {
                let maybe_applied = (applied as i32 + i32::from(failure.disconnected)).min(release.length());
                Self { maybe_applied, ..self.seen_at(release, applied) }
            }
        };
        position.failure = Some(Json(*failure.cause.clone()));
        position
    }

    pub async fn save(tx: &mut PgConnection, positions: impl IntoIterator<Item = (PlacementId, Self)>) -> Result<()> {
        let (ids, positions): (Vec<_>, Vec<_>) =
            positions.into_iter().map(|(id, position)| (id, Json(position))).unzip();
        let sql = "UPDATE placements p SET (release_id, applied, maybe_applied, complete, base_release_id, version, failure,
                                            line_versions, unfinished_lines) =
                       (r.release_id, r.applied, r.maybe_applied, r.complete, r.base_release_id, r.version, r.failure,
                        coalesce(r.line_versions, '{}'), coalesce(r.unfinished_lines, '{}'))
                   FROM unnest($1::uuid[], $2::jsonb[]) AS new (id, position), jsonb_populate_record(NULL::placements, new.position) r
                   WHERE p.id = new.id AND p.id = ANY($1)";
        sqlx::query(sql).bind(ids).bind(positions).execute(tx).await?;
        Ok(())
    }

    /// Tenants that have all of the current release, from a list of their own, now count as having that release.
    pub async fn join_current_release(tx: &mut PgConnection) -> Result<()> {
        let sql = "UPDATE placements SET release_id = (SELECT release_id FROM platform), base_release_id = (SELECT release_id FROM platform)
                   WHERE id IN (
                       SELECT p.id FROM placements p JOIN releases own ON own.id = p.release_id, platform, releases goal
                       WHERE goal.id = platform.release_id AND own.id <> goal.id AND own.lines = goal.lines AND complete AND purpose = 'tenant'
                         AND p.id NOT IN (SELECT source_id FROM moves WHERE source_id IS NOT NULL)
                       FOR NO KEY UPDATE OF p SKIP LOCKED)";
        sqlx::query(sql).execute(tx).await?;
        Ok(())
    }
}
