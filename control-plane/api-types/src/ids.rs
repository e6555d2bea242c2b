//! Ids, each a type of its own, so that one cannot be passed for another.
//!
//! In JSON and in the catalog each is a plain UUID. A field that has one says `value_type = Uuid` for the API's
//! description.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
pub use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

macro_rules! id_types {
    ($($(#[$doc:meta])* $name:ident),* $(,)?) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
        #[cfg_attr(feature = "sqlx", derive(sqlx::Type), sqlx(transparent))]
        #[serde(transparent)]
        pub struct $name(Uuid);

        impl From<Uuid> for $name {
            fn from(id: Uuid) -> Self {
                Self(id)
            }
        }

        impl From<$name> for Uuid {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl FromStr for $name {
            type Err = uuid::Error;

            fn from_str(text: &str) -> Result<Self, uuid::Error> {
                text.parse().map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

id_types! {
    /// A user's or an operator's.
    AccountId,
    BackupId,
    ClusterId,
    DeliveryId,
    /// A host database's.
    HostId,
    /// A rollout has the id of its job.
    JobId,
    PlacementId,
    RoleId,
    /// One run of a migration command, for one tenant.
    RunId,
    ServerId,
    SessionId,
    SiteId,
    WebhookId,
}
