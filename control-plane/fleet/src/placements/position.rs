//! A placement's migration progress. The intent is saved before migrating, and the observed result after.

use serde::Serialize;
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::ids::PlacementId;
use tenantry_catalog::Result;
use tenantry_migrations::{Cause, Failure};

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
    pub version: Option<String>,
    pub failure: Option<Json<Cause>>,
}

impl Position {
    pub fn reached(release: &StoredRelease) -> Self {
        let applied = release.length();
        let version = release.version().map(str::to_owned);
        Self {
            release_id: release.id,
            applied,
            maybe_applied: applied,
            complete: true,
            base_release_id: Some(release.id),
            version,
            failure: None,
        }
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
        let version = release.version_at(applied).map(str::to_owned);
        let applied = applied as i32;
        Self { applied, maybe_applied: applied, version, ..self.heading_for(release) }
    }

    /// The position after an attempt to migrate from `self` to `release`.
    pub fn after(&self, release: &StoredRelease, result: &Result<(), Failure>) -> Self {
        let Err(failure) = result else { return Self::reached(release) };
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
        let sql = "UPDATE placements p SET (release_id, applied, maybe_applied, complete, base_release_id, version, failure) =
                       (r.release_id, r.applied, r.maybe_applied, r.complete, r.base_release_id, r.version, r.failure)
                   FROM unnest($1::uuid[], $2::jsonb[]) AS new (id, position), jsonb_populate_record(NULL::placements, new.position) r
                   WHERE p.id = new.id AND p.id = ANY($1)";
        sqlx::query(sql).bind(ids).bind(positions).execute(tx).await?;
        Ok(())
    }
}
