//! The files of a PgBouncer in front of the tenants.

use std::{collections::BTreeMap, net::SocketAddr};

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use crate::choice::Choice;

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum PoolMode {
    Session,
    Transaction,
}

impl Choice for PoolMode {
    const ALL: &[(Self, &str)] = &[(Self::Session, ""), (Self::Transaction, "")];
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct WantedPgBouncer {
    /// The absolute path of the folder that PgBouncer will find the files in.
    pub folder: String,
    #[schema(value_type = String)]
    pub listen: SocketAddr,
    pub pool_mode: PoolMode,
    /// Only this cluster's tenants.
    pub cluster: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PgBouncerFiles {
    pub tenants: usize,
    /// Adopted databases whose names PgBouncer cannot take.
    pub left_out: Vec<String>,
    /// Their texts by name. One holds every tenant's application password.
    #[schema(value_type = BTreeMap<String, String>)]
    pub files: BTreeMap<String, Secret>,
}
