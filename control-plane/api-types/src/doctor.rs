//! What `tenantry doctor` has found.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// A part is not set up, or may cause trouble.
    Warning,
    /// Something that is set up does not work.
    Fault,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Check {
    /// What was looked at, such as `store` or `cluster main`.
    pub part: String,
    pub verdict: Verdict,
    pub message: String,
    /// What to do about it.
    pub fix: Option<String>,
}
