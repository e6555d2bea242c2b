//! A cluster's archive of WAL and base backups, from which a tenant is restored to a moment.

use chrono::{DateTime, Duration, SecondsFormat, SubsecRound, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::ids::ClusterId;

/// What is absent stays as it is.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct ArchiveChange {
    /// How far back a restore can go. The first request needs it.
    pub keep_seconds: Option<u64>,
    /// How often a base backup is taken. The default is a day, or `keepSeconds` if that is less.
    pub base_interval_seconds: Option<u64>,
    /// The most WAL that the cluster keeps for an archive that is behind. This sets its `max_slot_wal_keep_size`.
    pub slot_limit_bytes: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct Archive {
    /// The cluster's.
    #[schema(value_type = Uuid)]
    pub id: ClusterId,
    pub name: String,
    /// False once it has been turned off, or its cluster removed. What it holds then expires.
    pub archiving: bool,
    pub keep_seconds: i64,
    pub base_interval_seconds: Option<i64>,
    /// The stretches of time that a tenant can be restored to, oldest first. Between two of them is a gap.
    #[cfg_attr(feature = "sqlx", sqlx(json))]
    pub windows: Vec<Window>,
    /// The server that streams the WAL.
    pub streamed_by: Option<String>,
    /// When the store last had all that the cluster had committed.
    pub stored_at: Option<DateTime<Utc>>,
    /// Why the last attempt to store WAL has failed.
    pub trouble: Option<String>,
    pub base_backups: i64,
    /// Their bytes in the store.
    pub base_bytes: i64,
    pub last_base_at: Option<DateTime<Utc>>,
    /// The WAL that the cluster keeps for the archive, and the most that it will.
    pub slot_bytes: Option<i64>,
    pub slot_limit_bytes: Option<i64>,
    /// The cluster has no limit of its own, so the slot lasts only while a server is connected.
    pub slot_is_temporary: bool,
    /// When the slot last passed its limit.
    pub slot_given_up_at: Option<DateTime<Utc>>,
    /// Why the WAL last broke off, while that gap is within the time that is kept.
    pub gap_cause: Option<String>,
    /// How far the store is behind the cluster. Null once it is turned off.
    pub lag_seconds: Option<i64>,
    /// The slot has passed its limit within the last hour, or the store has not caught up since it did.
    pub slot_is_given_up: bool,
    /// Why the base backup that is due has failed.
    pub base_error: Option<String>,
    /// A base backup is late by its interval, or by an hour if that is more.
    pub base_is_overdue: bool,
    /// The bytes that a restore of its largest database unpacks, by the last base backup.
    pub largest_restore_bytes: Option<i64>,
    /// When its last trial restore ended, whose that was, how long it took, and why it failed.
    pub tried_at: Option<DateTime<Utc>>,
    pub tried_tenant: Option<String>,
    pub trial_milliseconds: Option<i64>,
    pub trial_error: Option<String>,
    /// What is wrong with it, faults first.
    #[cfg_attr(feature = "sqlx", sqlx(skip))]
    pub problems: Vec<ArchiveProblem>,
    #[serde(default)]
    #[cfg_attr(feature = "sqlx", sqlx(skip))]
    pub warnings: Vec<String>,
}

impl Archive {
    /// What is left of it once it is turned off, if it held nothing.
    pub fn turned_off(self) -> Self {
        Self {
            archiving: false,
            streamed_by: None,
            trouble: None,
            slot_bytes: None,
            lag_seconds: None,
            problems: Vec::new(),
            ..self
        }
    }

    /// The first reason not to rely on it.
    pub fn fault(&self) -> Option<&str> {
        self.problems.iter().find(|problem| problem.is_fault).map(|problem| problem.message.as_str())
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ArchiveProblem {
    /// Otherwise it is a warning.
    pub is_fault: bool,
    pub message: String,
    pub fix: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TrialRequest {
    /// The moment, in RFC 3339 or as `10m ago`.
    pub at: String,
}

/// A trial restore that has passed.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Trial {
    pub slug: String,
    /// The cluster whose archive was replayed.
    pub cluster: String,
    pub at: DateTime<Utc>,
    pub milliseconds: i64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Window {
    pub from: DateTime<Utc>,
    pub to: DateTime<Utc>,
}

impl Window {
    /// In a form that `--at` takes, with both ends inside the window.
    pub fn describe(windows: &[Self]) -> String {
        let text = |time: DateTime<Utc>| time.to_rfc3339_opts(SecondsFormat::AutoSi, true);
        let one = |window: &Self| {
            let (from, to) = (window.from.trunc_subsecs(0) + Duration::seconds(1), window.to.trunc_subsecs(0));
            let (from, to) = if from <= to { (from, to) } else { (window.from, window.to) };
            format!("{} to {}", text(from), text(to))
        };
        windows.iter().map(one).collect::<Vec<_>>().join(", and ")
    }
}
