//! A tenant's sites.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Stands for every site at once, and so is no site's slug.
pub const ALL_SITES: &str = "all";

/// An active site of a tenant, such as a factory or a depot.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Site {
    /// What `app.site_id` holds.
    pub id: Uuid,
    /// Its label in a host, or in `X-Site`.
    pub slug: String,
    /// Its name for people.
    pub name: String,
}

/// A caller's level of access at a site. A higher level compares as greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SiteLevel {
    Standard,
    Manager,
    Admin,
}

impl SiteLevel {
    /// `standard`, `manager` or `admin`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Standard => "standard",
            Self::Manager => "manager",
            Self::Admin => "admin",
        }
    }
}
