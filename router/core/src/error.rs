//! Why a request gets no tenant, caller or connection. Each door turns this into its own protocol's error.

use std::{borrow::Cow, time::Duration};

use tenantry_protocol::Unavailable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    UnknownHost,
    InvalidToken,
    WrongTenant,
    TenantSuspended,
    SiteForbidden,
    MissingPermission,
    ReadOnly,
    /// With the time until the next request is allowed.
    RateLimited(Duration),
    /// Every connection that the tenant may use stayed busy.
    BudgetFull,
    /// The tenant is being moved, or its database does not take connections.
    NoConnection,
    NoMemory,
    /// The control plane or the identity provider does not answer.
    Unavailable,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct RouteError {
    pub reason: Reason,
    /// For the caller.
    pub message: Cow<'static, str>,
}

impl RouteError {
    pub fn new(reason: Reason, message: impl Into<Cow<'static, str>>) -> Self {
        Self { reason, message: message.into() }
    }

    pub fn wrong_tenant() -> Self {
        Self::new(Reason::WrongTenant, "the token is for another tenant")
    }

    pub fn read_only() -> Self {
        Self::new(Reason::ReadOnly, "the token is read-only")
    }

    pub fn invalid_token(message: &'static str) -> Self {
        Self::new(Reason::InvalidToken, message)
    }

    pub fn no_connection(message: &'static str) -> Self {
        Self::new(Reason::NoConnection, message)
    }

    pub fn checkout_timeout() -> Self {
        Self::new(Reason::BudgetFull, "no connection became free in time; try again")
    }

    pub(crate) fn tenant_gone() -> Self {
        Self::invalid_token("the token's tenant no longer exists")
    }

    pub fn no_memory() -> Self {
        Self::new(Reason::NoMemory, "too many large requests are under way; try again")
    }
}

/// The cause is for the operator's log, not for the caller.
impl From<Unavailable> for RouteError {
    fn from(cause: Unavailable) -> Self {
        tracing::warn!(%cause, "the control plane is unavailable");
        Self::new(Reason::Unavailable, "the tenant cannot be looked up right now; try again")
    }
}
