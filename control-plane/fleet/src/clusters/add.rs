//! Adding a cluster, after checking that tenantry can work on it.

use std::sync::Arc;

use tenantry_api_types::{
    clusters::{Cluster, NewCluster},
    ids::ClusterId,
};
use tenantry_catalog::{Error, Lock, Result, input};
use tenantry_tenant_schema::{Capabilities, Login, Secret};
use uuid::Uuid;

use super::twins;
use crate::context::Fleet;

/// Checks the server and registers it as a cluster. `has_backups` says whether a backup store is configured.
pub async fn add(fleet: &Fleet, new: NewCluster, has_backups: bool) -> Result<Cluster> {
    let name = input::plain_name("cluster name", &new.name)?;
    let region = new.region.map(|region| input::plain_name("region", &region)).transpose()?;
    if new.max_connections == Some(0) {
        return Err(Error::invalid("bad_budget", "a cluster's budget must be at least 1 connection"));
    }
    let (login, capabilities) = probe(&new.url).await?;
    let usable = capabilities.usable_connections();
    let wanted =
        new.max_connections.map_or(capabilities.max_connections / 2, |wanted| wanted.try_into().unwrap_or(i32::MAX));
    // The duplicate check queries other servers, so it runs outside the transaction and is retried after a race.
    let (mut tx, doubts) = loop {
        let relatives = twins::relatives(fleet.db(), &capabilities.system_id).await?;
        let others: Vec<_> = relatives.iter().filter(|(_, other)| *other != name).cloned().collect();
        let doubts = twins::require_distinct_server(fleet, &login, &others).await?;
        let mut tx = fleet.db().begin().await?;
        Lock::NewClusters.take(&mut tx).await?;
        if twins::relatives(&mut *tx, &capabilities.system_id).await? == relatives {
            break (tx, doubts);
        }
    };

    let id = ClusterId::from(Uuid::new_v4());
    sqlx::query("INSERT INTO clusters (id, name, region, address, sealed_login, budget, capabilities, capacity, dedicated) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)")
        .bind(id)
        .bind(&name)
        .bind(region)
        .bind(login.server.address())
        .bind(fleet.catalog.keyring.seal(id, &login))
        .bind(wanted.clamp(1, usable))
        .bind(sqlx::types::Json(capabilities)).bind(valid_capacity(new.capacity)?).bind(new.dedicated)
        .execute(&mut *tx)
        .await?;
    tx.commit().await?;
    fleet.catalog.upkeep_due.notify_one();

    let mut cluster = super::find(fleet.db(), &name).await?;
    cluster.warnings.extend(
        (wanted > usable).then(|| format!("the server takes only {usable} connections, so that is its budget")),
    );
    cluster.warnings.extend(doubts);
    let has_store = |region: &&String| fleet.settings.region_backup_urls.iter().any(|(other, _)| other == *region);
    if let Some(region) = cluster.region.as_ref().filter(|region| has_backups && !has_store(region)) {
        let warning = format!("TENANTRY_REGION_BACKUP_URLS has no store for {region}, so backups go to the main store");
        cluster.warnings.push(warning);
    }
    Ok(cluster)
}

/// Converts a capacity to its stored form, in which 0 (no limit) becomes `None`.
pub(super) fn valid_capacity(capacity: Option<u32>) -> Result<Option<i32>> {
    let capacity = capacity.filter(|capacity| *capacity > 0).map(i32::try_from).transpose();
    capacity.map_err(|_| Error::invalid("bad_capacity", "a capacity is at most 2,147,483,647 tenants"))
}

pub(super) async fn probe(url: &Secret) -> Result<(Login, Capabilities)> {
    let login = Login::parse(url.expose()).map_err(|error| Error::invalid("bad_url", error))?;
    let server = tenantry_tenant_schema::Cluster::new(login.clone(), "tenantry check".into(), 1, Arc::new(()));
    let capabilities = server.capabilities().await.map_err(|error| {
        Error::invalid("cluster_unreachable", error)
            .help("check the URL, and that the server accepts connections from where tenantry runs")
    })?;
    let major = capabilities.major_version();
    let missing = capabilities.missing();
    let admin = &login.user;
    if major < 15 {
        return Err(Error::invalid(
            "cluster_too_old",
            format!("the server runs PostgreSQL {major}; tenantry needs 15 or later"),
        ));
    }
    server.require_writable().await.map_err(|error| {
        Error::invalid("cluster_read_only", error).help("give the URL of the primary, or list all hosts in it")
    })?;
    if !missing.is_empty() {
        let message =
            format!("the role {admin} lacks {}, so it cannot create, suspend and drop tenants", missing.join(" and "));
        let help = format!(
            "as a superuser, run: ALTER ROLE {admin} CREATEDB CREATEROLE INHERIT; GRANT pg_signal_backend TO {admin};"
        );
        return Err(Error::invalid("missing_privileges", message).help(help));
    }
    Ok((login, capabilities))
}
