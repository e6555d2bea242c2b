//! Changing where a cluster is reached, what it may hold, and whether it takes tenants.

use sqlx::{PgConnection, types::Json as Jsonb};
use tenantry_api_types::{
    clusters::{Cluster, ClusterChange},
    ids::ClusterId,
};
use tenantry_catalog::{Catalog, Error, Result, input};
use tenantry_jobs::Delayed;
use tenantry_tenant_schema::{Capabilities, Login, Secret};

use super::{
    add::{probe, valid_capacity},
    twins,
};
use crate::context::Fleet;

pub async fn update(fleet: &Fleet, name: &str, change: ClusterChange) -> Result<Cluster> {
    let id = super::find(fleet.db(), name).await?.id;
    let region = change.region.map(|region| input::plain_name("region", &region)).transpose()?;
    let probed = match &change.url {
        Some(url) => Some(probe(url).await?),
        None => None,
    };
    if let Some((login, found)) = probed.as_ref().filter(|_| change.force) {
        let relatives = twins::relatives(fleet.db(), &found.system_id).await?;
        // Release 0.1.0 let clusters share a server, and those must be able to follow it.
        if relatives.iter().all(|(other, _)| *other != id) {
            twins::require_distinct_server(fleet, login, &relatives).await?;
        }
    }
    let mut tx = fleet.db().begin().await?;
    let known = sqlx::query_scalar("SELECT capabilities FROM clusters WHERE id = $1 FOR NO KEY UPDATE").bind(id);
    let Jsonb::<Capabilities>(mut server) = known.fetch_one(&mut *tx).await?;
    if let Some((login, found)) = probed {
        if found.system_id != server.system_id && !change.force {
            let message =
                format!("the server at {} is neither the cluster {name} nor a replica of it", login.server.address());
            return Err(Error::conflict("other_server", message)
                .help("check the URL; if the server does hold this cluster's tenants and roles, add --force"));
        }
        save_login(&fleet.catalog, &mut tx, id, &login, &found).await?;
        server = found;
    }
    let usable = server.usable_connections();
    if change.max_connections.is_some_and(|wanted| !(1..=usable.cast_unsigned()).contains(&wanted)) {
        return Err(Error::invalid(
            "bad_budget",
            format!("this server's budget must be from 1 to {usable} connections"),
        ));
    }
    let bound = "SELECT min(slug) FROM tenants t JOIN placements p ON p.id = placement_id WHERE cluster_id = $1 AND t.region <> $2";
    if let Some(slug) =
        sqlx::query_scalar::<_, Option<String>>(bound).bind(id).bind(&region).fetch_one(&mut *tx).await?
    {
        return Err(Error::conflict("wrong_region", format!("the tenant {slug} is bound to the cluster's region"))
            .help("move the tenants that are bound to it first"));
    }
    let sql = "UPDATE clusters SET budget = least(coalesce($2, budget), $3), capacity = CASE WHEN $4 THEN $5 ELSE capacity END,
                                   dedicated = coalesce($6, dedicated), cordoned = coalesce($7, cordoned), region = coalesce($8, region)
               WHERE id = $1";
    let update = sqlx::query(sql).bind(id).bind(change.max_connections.map(u32::cast_signed)).bind(usable);
    let update = update.bind(change.capacity.is_some()).bind(valid_capacity(change.capacity)?);
    update.bind(change.dedicated).bind(change.cordoned).bind(region).execute(&mut *tx).await?;
    tx.commit().await?;
    super::find(fleet.db(), name).await
}

/// Points a cluster at a new address or password of the same server.
pub async fn change_login(catalog: &Catalog, cluster: &Cluster, url: &Secret) -> Result<()> {
    let (login, capabilities) = probe(url).await?;
    save_login(catalog, &mut *catalog.db().acquire().await?, cluster.id, &login, &capabilities).await
}

async fn save_login(
    catalog: &Catalog,
    tx: &mut PgConnection,
    id: ClusterId,
    login: &Login,
    server: &Capabilities,
) -> Result<()> {
    let sql = "UPDATE clusters SET address = $2, sealed_login = $3, capabilities = $4, reachable = true WHERE id = $1";
    let update = sqlx::query(sql).bind(id).bind(login.server.address()).bind(catalog.keyring.seal(id, login));
    update.bind(Jsonb(server)).execute(&mut *tx).await?;
    // Jobs that are backing off because of the old address can retry now.
    Ok(tenantry_jobs::retry_delayed(tx, Delayed::All).await?)
}
