//! Moving tenants between clusters and modes: one at a time, or by a plan.

mod batch;
mod fence;
mod job;
mod offline;
mod online;
mod plan;
mod request;
mod tidy;

pub(crate) use batch::MOVE_MANY;
pub use batch::start_many;
pub(crate) use job::MOVE;
pub use plan::{plan_drain, plan_rebalance};
pub(crate) use request::require_not_moving;
pub use request::start;
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::ids::{ClusterId, PlacementId};
use tenantry_catalog::Result;
use tenantry_fleet::placements::StoredPlacement;
use tenantry_jobs::Stop;
use tenantry_ops::replication::Link;
pub(crate) use tidy::TIDY;

use crate::run::Run;

/// A row of `moves`: a move that is in progress, or not yet cleaned up.
#[derive(sqlx::FromRow)]
struct Move {
    cluster_id: Option<ClusterId>,
    source_id: Option<PlacementId>,
    target_id: Option<PlacementId>,
    switched: bool,
    #[sqlx(json)]
    state: State,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct State {
    /// Why it is offline. An online move has none.
    obstacles: Vec<String>,
    /// The source's place in the migrations when the move began.
    position: serde_json::Value,
    link: Option<Link>,
    /// The source may have been made read-only, and the target may have rows.
    frozen: bool,
}

impl Move {
    async fn find(run: &Run) -> Result<Option<Self>, Stop> {
        Ok(sqlx::query_as("SELECT * FROM moves WHERE job_id = $1").bind(run.id).fetch_optional(run.db()).await?)
    }

    async fn of(run: &Run) -> Result<Self, Stop> {
        Self::find(run).await?.ok_or_else(removed)
    }

    fn is_online(&self) -> bool {
        self.state.obstacles.is_empty()
    }

    fn link(&self) -> Result<&Link, Stop> {
        self.state.link.as_ref().ok_or_else(|| Stop::Failed("replication has not been set up".into()))
    }

    async fn source(&self, run: &Run) -> Result<StoredPlacement, Stop> {
        Ok(StoredPlacement::get(run.db(), self.source_id.ok_or_else(removed)?).await?)
    }

    async fn target(&self, run: &Run) -> Result<StoredPlacement, Stop> {
        Ok(StoredPlacement::get(run.db(), self.target_id.ok_or_else(removed)?).await?)
    }

    async fn save(&self, run: &Run) -> Result<(), Stop> {
        let update = sqlx::query(
            "UPDATE moves SET target_id = (SELECT id FROM placements WHERE id = $2), state = $3 WHERE job_id = $1",
        );
        run.write(update.bind(run.id).bind(self.target_id).bind(Json(&self.state))).await
    }

    /// Fails if a rollout has migrated the source. The row lock blocks any rollout until the transaction ends.
    async fn require_unmigrated(&self, tx: &mut PgConnection) -> Result<(), Stop> {
        let id = self.source_id.ok_or_else(removed)?;
        sqlx::query("SELECT FROM placements WHERE id = $1 FOR NO KEY UPDATE").bind(id).execute(&mut *tx).await?;
        // A rollout that takes up an interrupted migration leaves the position as it was.
        let sql = "SELECT FROM placements p JOIN jobs j ON j.id = p.rollout_id WHERE p.id = $1 AND status IN ('queued', 'running')";
        let is_claimed = sqlx::query(sql).bind(id).fetch_optional(&mut *tx).await?.is_some();
        if !is_claimed && serde_json::json!(StoredPlacement::get(tx, id).await?.position) == self.state.position {
            Ok(())
        } else {
            Err(Stop::Failed("a rollout reached the tenant during the move".into()))
        }
    }
}

fn removed() -> Stop {
    Stop::Failed("the destination has been removed".into())
}
