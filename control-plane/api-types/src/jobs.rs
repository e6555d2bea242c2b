//! Jobs, as operators see them.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::{choice::Choice, error::ErrorBody, ids::JobId};

/// Tries of one step before a job that may fail does so.
pub const MAX_ATTEMPTS: i32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum JobStatus {
    Queued,
    Running,
    Paused,
    Succeeded,
    Failed,
    Cancelled,
}

impl Choice for JobStatus {
    const ALL: &[(Self, &str)] = &[
        (Self::Queued, ""),
        (Self::Running, ""),
        (Self::Paused, ""),
        (Self::Succeeded, ""),
        (Self::Failed, ""),
        (Self::Cancelled, ""),
    ];
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct Job {
    #[schema(value_type = Uuid)]
    pub id: JobId,
    pub kind: String,
    /// What it is about, such as a tenant's slug.
    pub label: String,
    /// The id of the tenant or cluster that it works on.
    pub subject: Option<Uuid>,
    pub status: JobStatus,
    #[cfg_attr(feature = "sqlx", sqlx(skip))]
    pub steps: Vec<String>,
    /// The position in `steps` of the step to run next, or to undo next.
    pub step: i32,
    pub undoing: bool,
    /// Why it failed, or is being undone.
    pub error: Option<String>,
    /// Why it, or a job that it waits for, cannot go on for now.
    pub trouble: Option<String>,
    /// How many times in a row that has been so.
    pub attempts: i32,
    /// What it has left out, even if it has succeeded.
    #[serde(default)]
    pub warnings: Vec<String>,
    #[schema(value_type = Option<Object>)]
    pub output: Option<serde_json::Value>,
    pub created_at: DateTime<Utc>,
    pub finished_at: Option<DateTime<Utc>>,
    #[serde(skip)]
    pub position: i64,
}

impl Job {
    /// Whether waiting longer is pointless: it has ended, is paused, or is stuck until something else changes.
    pub fn is_settled(&self) -> bool {
        let patience = if self.undoing { 1 } else { MAX_ATTEMPTS };
        self.finished_at.is_some() || self.status == JobStatus::Paused || self.attempts >= patience
    }

    /// The error for the caller, if the job has settled without success.
    pub fn fault(&self) -> Option<ErrorBody> {
        let id = self.id;
        let what = format!("{} {}", self.kind, self.label);
        let error = match (self.status, &self.error, &self.trouble) {
            (JobStatus::Succeeded, ..) => return None,
            _ if !self.is_settled() => return None,
            (_, Some(error), _) => ErrorBody::new("job_failed", format!("{what} failed: {error}"))
                .with_help(format!("remove the cause and try again; `tenantry job show {id}` has the steps")),
            (JobStatus::Queued | JobStatus::Running, _, Some(trouble)) => {
                ErrorBody::new("job_delayed", format!("{what} is not done yet: {trouble}"))
                    .with_help(format!("it is tried again until it succeeds; `tenantry job show {id}` follows it"))
            }
            (JobStatus::Paused, ..) => ErrorBody::new("job_paused", format!("{what} is paused")),
            _ => ErrorBody::new("job_cancelled", format!("{what} was cancelled")),
        };
        Some(error.detail("jobId", id))
    }

    /// The job's output, with its warnings added.
    pub fn into_output(self) -> serde_json::Value {
        let mut output = self.output.unwrap_or_default();
        if let Some(fields) = output.as_object_mut().filter(|_| !self.warnings.is_empty()) {
            fields.insert("warnings".into(), self.warnings.into());
        }
        output
    }
}

#[derive(Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct JobFilter {
    /// Only jobs with this status
    #[param(inline)]
    pub status: Option<JobStatus>,
    /// Only jobs of this kind, such as create-tenant
    pub kind: Option<String>,
    /// Only jobs about this slug
    pub tenant: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code(change: serde_json::Value) -> Option<String> {
        let mut job = serde_json::json!({ "id": uuid::Uuid::nil(), "kind": "backup", "label": "acme", "status": "queued", "steps": [], "step": 0, "undoing": false, "attempts": 0, "createdAt": "2026-01-01T00:00:00Z" });
        job.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        serde_json::from_value::<Job>(job).unwrap().fault().map(|fault| fault.code)
    }

    #[test]
    fn a_job_that_is_retrying_is_reported_only_after_its_third_attempt() {
        assert_eq!(code(serde_json::json!({ "attempts": 2, "trouble": "down" })), None);
        assert_eq!(code(serde_json::json!({ "attempts": 3, "trouble": "down" })).unwrap(), "job_delayed");
    }

    #[test]
    fn a_job_whose_rollback_is_stuck_is_reported_as_failed_at_once() {
        let stuck = serde_json::json!({ "undoing": true, "attempts": 1, "error": "bad", "trouble": "down" });
        assert_eq!(code(stuck).unwrap(), "job_failed");
    }
}
