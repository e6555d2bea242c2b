//! A tenant's logins: their URLs, passwords and limits.

use serde::{Deserialize, Serialize};
use tenantry_api_types::tenants::Tenant;
use tenantry_catalog::{Error, Result, audit};
use tenantry_fleet::{
    Fleet, clusters,
    placements::{self, StoredPlacement},
    select_placements, tenants,
};
use tenantry_identity::gateway_logins;
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_protocol::{GatewayUser, TenantRole};
use tenantry_tenant_schema::{Passwords, Secret};
use utoipa::ToSchema;

use crate::{
    context::Context,
    moves,
    run::{Run, Workflow},
    tenant_jobs,
};

pub(crate) static SET_LIMITS: Workflow = Kind::must_finish("limit-tenant").steps(&[step!("set-limits", set_logins)]);

pub(crate) static ROTATE_PASSWORDS: Workflow<Rotation> =
    Kind::must_finish("rekey-tenant").steps(&[step!("set-passwords", set_logins), step!("end-sessions", end_sessions)]);

/// Makes the logins what the catalog says now, whichever change has asked for it.
pub(super) async fn set_logins(run: &Run) -> Result<(), Stop> {
    #[derive(sqlx::FromRow)]
    struct Row {
        open: bool,
        #[sqlx(flatten)]
        stored: StoredPlacement,
    }
    let sql = select_placements!(
        "t.status = 'active' AS open,",
        "JOIN tenants t ON t.placement_id = p.id WHERE t.id = $1 AND purpose = 'tenant'"
    );
    let Some(Row { open, stored }) = sqlx::query_as(sql).bind(run.tenant()).fetch_optional(run.db()).await? else {
        return Ok(());
    };
    let passwords = stored.passwords(&run.catalog.keyring)?;
    let limits = stored.limits().unwrap_or(run.cx.settings.limits());
    Ok(run.cluster(stored.cluster_id).await?.set_logins(&stored.placement(), &passwords, limits, open).await?)
}

async fn end_sessions(run: &Run) -> Result<(), Stop> {
    match StoredPlacement::of_tenant(run.db(), run.tenant()).await? {
        Some(stored) if ROTATE_PASSWORDS.input(run)?.end_sessions => {
            Ok(run.cluster(stored.cluster_id).await?.disconnect(&stored.placement()).await?)
        }
        _ => Ok(()),
    }
}

pub(super) async fn storage_of(db: &mut sqlx::PgConnection, tenant: &Tenant) -> Result<StoredPlacement> {
    tenants::require_ready(tenant)?;
    StoredPlacement::of_tenant(db, tenant.id).await?.ok_or_else(|| Error::not_found("tenant", &tenant.slug))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WantedUrl {
    /// The owner's login, which may run DDL, instead of the application's.
    #[serde(default)]
    owner: bool,
    /// The URL at the gateway, which outlives moves, restores, failovers and renames, instead of the cluster's.
    #[serde(default)]
    gateway: bool,
}

#[derive(Serialize, ToSchema)]
pub struct TenantUrl {
    #[schema(value_type = String)]
    url: Secret,
}

/// The tenant's connection URL, password included. The request is recorded in the audit log.
pub async fn url(fleet: &Fleet, tenant: &str, wanted: WantedUrl) -> Result<TenantUrl> {
    let tenant = tenants::find(fleet.db(), tenant).await?;
    let stored = storage_of(&mut *fleet.db().acquire().await?, &tenant).await?;
    let role = if wanted.owner { TenantRole::Owner } else { TenantRole::App };
    let url = if wanted.gateway {
        gateway_url(fleet, GatewayUser { tenant: tenant.id, role }).await?
    } else {
        let placement = stored.placement();
        let passwords = stored.passwords(&fleet.catalog.keyring)?;
        let (user, password) =
            if wanted.owner { (placement.owner(), passwords.owner) } else { (placement.app(), passwords.app) };
        let server = clusters::login_for(&fleet.catalog, stored.cluster_id, 0).await?.server;
        server.login(placement.database(), user, password).url()
    };
    let mut login = serde_json::json!({ "login": if wanted.owner { "owner" } else { "app" } });
    if wanted.gateway {
        login["gateway"] = true.into();
    }
    audit::record(fleet.db(), Some(tenant.id), &format!("tenant:{}", tenant.slug), login).await?;
    if wanted.owner {
        placements::note_owner_disclosed(fleet.db(), stored.id).await?;
    }
    Ok(TenantUrl { url })
}

async fn gateway_url(fleet: &Fleet, user: GatewayUser) -> Result<Secret> {
    let address = fleet.settings.gateway_address().ok_or_else(|| {
        Error::conflict("no_gateway", "this server has no gateway")
            .help("start it with TENANTRY_SQL_LISTEN, or with TENANTRY_SQL_ADDRESS if other servers have one")
    })?;
    let password = gateway_logins::ensure_password(&fleet.catalog, user).await?;
    let ssl_mode = match &fleet.settings {
        settings if settings.tls_cert.is_some() => "?sslmode=require",
        // Some drivers require TLS unless they are told.
        settings if settings.sql_address.is_none() => "?sslmode=disable",
        _ => "",
    };
    Ok(format!("postgres://{}:{}@{address}/{}{ssl_mode}", user.name(), password.expose(), user.tenant).into())
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Rotation {
    /// Also end the sessions that are open, which otherwise go on.
    #[serde(default)]
    end_sessions: bool,
}

pub async fn rotate_passwords(cx: &Context, tenant: &str, rotation: Rotation) -> Result<Outcome<Tenant>> {
    let mut tx = cx.db().begin().await?;
    let tenant = tenants::lock(&mut tx, tenant).await?;
    moves::require_not_moving(&mut tx, &tenant).await?;
    let stored = storage_of(&mut tx, &tenant).await?;
    let keyring = &cx.catalog.keyring;
    let passwords = Passwords { migrator: stored.passwords(keyring)?.migrator, ..Passwords::generate() };
    placements::set_passwords(&mut *tx, stored.id, keyring.seal(stored.id, &passwords)).await?;
    gateway_logins::revoke(&mut *tx, tenant.id).await?;
    tenant_jobs::carry_out(&tenant, cx, tx, tenants::job_on(&tenant, &ROTATE_PASSWORDS).with(rotation)).await
}
