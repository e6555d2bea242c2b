//! Changes to jobs that are not made by their own holder.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::ids::JobId;
use tenantry_catalog::Result;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

/// Whether the job `other` must end before the job `j` starts.
macro_rules! holds_up {
    () => {
        "(other.subject = j.subject AND other.finished_at IS NULL AND other.position < j.position
          AND NOT (other.stuck AND other.steps_aside)
          AND NOT (j.rescues AND (other.stuck OR NOT other.rescues) AND EXISTS (
              SELECT FROM jobs WHERE subject = j.subject AND finished_at IS NULL AND position <= other.position AND stuck AND NOT steps_aside)))"
    };
}
pub(crate) use holds_up;

/// Selects among the jobs that are backing off before a retry.
pub enum Delayed {
    All,
    /// Those that hold up other jobs on this subject.
    On(Uuid),
    /// Those that hold storage with this tenant's rows.
    Holding(TenantId),
}

/// Retries them now, so that callers do not get the error of an outage that is over.
pub async fn retry_delayed(tx: &mut PgConnection, which: Delayed) -> sqlx::Result<()> {
    macro_rules! retry_delayed {
        ($condition:literal) => {
            sqlx::query(concat!(
                "UPDATE jobs SET due_at = now(), attempts = 0 WHERE finished_at IS NULL AND status = 'queued' AND attempts > 0 AND ",
                $condition
            ))
        };
    }
    let update = match which {
        Delayed::All => retry_delayed!("true"),
        Delayed::On(subject) => retry_delayed!("subject = $1 AND NOT (stuck AND steps_aside)").bind(subject),
        Delayed::Holding(tenant) => {
            retry_delayed!("id IN (SELECT job_id FROM placements WHERE tenant_id = $1)").bind(tenant)
        }
    };
    update.execute(tx).await.map(drop)
}

/// Keeps a job from being claimed, unless it is being rolled back. A running one must pause by itself.
pub async fn pause(tx: &mut PgConnection, job: JobId) -> Result<()> {
    let sql = "UPDATE jobs SET status = 'paused' WHERE id = $1 AND status = 'queued' AND NOT undoing AND NOT cancel_requested";
    sqlx::query(sql).bind(job).execute(tx).await?;
    Ok(())
}

pub async fn resume(tx: &mut PgConnection, job: JobId) -> Result<()> {
    let sql = "UPDATE jobs SET status = 'queued', due_at = now() WHERE id = $1 AND status = 'paused'";
    sqlx::query(sql).bind(job).execute(tx).await?;
    Ok(())
}

/// Ends the jobs on subjects that are gone, with no rollback. Their holders can write nothing more.
pub async fn abandon(tx: &mut PgConnection, subjects: &[Uuid]) -> Result<()> {
    let sql = "UPDATE jobs SET status = 'cancelled', finished_at = now(), epoch = epoch + 1
               WHERE finished_at IS NULL AND subject = ANY($1)";
    sqlx::query(sql).bind(subjects).execute(tx).await?;
    Ok(())
}

pub async fn replace_output(tx: &mut PgConnection, job: JobId, output: serde_json::Value) -> Result<()> {
    sqlx::query("UPDATE jobs SET output = $2 WHERE id = $1").bind(job).bind(Json(output)).execute(tx).await?;
    Ok(())
}

/// Deletes old finished jobs, except those that still own storage.
pub async fn forget_finished(db: impl PgExecutor<'_>, older_than: Duration) -> Result<()> {
    let sql = "DELETE FROM jobs j WHERE finished_at < now() - $1
                      AND NOT EXISTS (SELECT FROM placements WHERE job_id = j.id) AND NOT EXISTS (SELECT FROM hosts WHERE job_id = j.id)";
    sqlx::query(sql).bind(older_than).execute(db).await?;
    Ok(())
}
