//! Taking an existing database or schema under management.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewAdoption {
    pub slug: String,
    /// The database, which must be on one of the clusters
    pub database: String,
    /// Adopt only this schema of it, as a schema tenant
    pub schema: Option<String>,
    /// The cluster that has it [default: the only one]
    pub cluster: Option<String>,
    /// The last migration that it has run; for other lines, add `,LINE=VERSION` or `,LINE=none` [default: as its own history says, or else the release's last]
    pub at: Option<String>,
    /// Adopt it even if it differs from what those migrations give
    #[serde(default)]
    pub allow_drift: bool,
    /// Only compare it with the release
    #[serde(default)]
    pub dry_run: bool,
    /// Its name for people [default: the slug]
    pub name: Option<String>,
    /// Keep it on clusters of this region
    pub region: Option<String>,
    /// Labels, by which a rollout picks canaries
    #[serde(default)]
    pub labels: Vec<String>,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SchemaSearch {
    pub cluster: Option<String>,
    pub database: String,
    /// A pattern for SQL's LIKE.
    pub like: String,
}

/// The output of an `adopt-tenant` or a `check-adoption` job.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    pub slug: String,
    /// The last migration that counts as run.
    pub version: Option<String>,
    /// How many of the release's migrations come after it.
    pub pending: usize,
    /// From what those up to `version` give.
    pub differences: Vec<String>,
    /// Why it cannot be adopted, each with what to do.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}
