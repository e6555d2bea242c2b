//! What a router asks of the control plane. These types also travel over HTTP, so fields are only ever added.

#![allow(missing_docs)]

use std::time::Duration;

use async_trait::async_trait;
use jsonwebtoken::jwk::JwkSet;
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Ident, Limits, Login, Slug, TenantId};
use uuid::Uuid;

/// How often a stream of changes says that it is alive. Silence for three times as long means that it is lost.
pub const HEARTBEAT: Duration = Duration::from_secs(2);

#[async_trait]
pub trait Directory: Send + Sync + 'static {
    async fn platform(&self) -> Result<Platform, Unavailable>;

    /// Only a tenant that has storage and is not deleted.
    async fn tenant(&self, key: &TenantKey) -> Result<Option<TenantRecord>, Unavailable>;

    /// Renews this process's slice of a cluster's budget, and returns its new size.
    async fn lease(&self, request: LeaseRequest) -> Result<u32, Unavailable>;
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

/// What is the same for every tenant.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Platform {
    pub base_domain: String,
    pub issuer: String,
    pub audience: String,
    pub keys: JwkSet,
    pub connection_wait_ms: u64,
    /// How long what is cached may be used while no changes can be heard.
    pub offline_grace_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum TenantKey {
    Id(TenantId),
    Slug(Slug),
    Domain(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TenantRecord {
    pub id: TenantId,
    pub slug: Slug,
    pub name: String,
    pub suspended: bool,
    pub cluster: Uuid,
    pub schema: Ident,
    /// The application's login, never the owner's.
    pub login: Login,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LeaseRequest {
    pub cluster: Uuid,
    pub holder: Uuid,
    /// The most connections that the holder may still have open. Nobody else is given these.
    pub held: u32,
    /// The holder is stopping, and gives its slice back.
    pub leaving: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Change {
    /// The answer for this key may be different now.
    Tenant(TenantKey),
    /// Any answer may be.
    Everything,
    Heartbeat,
}
