//! Webhooks' events and deliveries.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::choice::Choice;

/// What the catalog's triggers emit.
pub const EVENTS: [&str; 10] = [
    "tenant.created",
    "tenant.approved",
    "tenant.suspended",
    "tenant.resumed",
    "tenant.moved",
    "tenant.deleted",
    "tenant.undeleted",
    "rollout.finished",
    "backup.failed",
    "member.added",
];

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum DeliveryStatus {
    Pending,
    Delivered,
    Failed,
}

impl Choice for DeliveryStatus {
    const ALL: &[(Self, &str)] = &[(Self::Pending, ""), (Self::Delivered, ""), (Self::Failed, "")];
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct DeliveryFilter {
    /// Only deliveries with this status
    #[param(inline)]
    pub status: Option<DeliveryStatus>,
}
