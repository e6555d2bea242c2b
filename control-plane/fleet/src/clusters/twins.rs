//! Detects a server that is being added twice, since the two budgets together could exceed its connection limit.

use std::{sync::Arc, time::Duration};

use sqlx::PgExecutor;
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
use tenantry_tenant_schema::{Cluster, Error, Login};
use tokio::time::timeout;

use super::connect;
use crate::context::Fleet;

const TIMEOUT: Duration = Duration::from_secs(10);

/// The clusters that have this system identifier: the same server, or one that was copied from it file by file.
pub(super) async fn relatives(db: impl PgExecutor<'_>, system_id: &str) -> Result<Vec<(ClusterId, String)>> {
    let sql = "SELECT id, name FROM clusters WHERE capabilities->>'systemId' = $1 ORDER BY name";
    Ok(sqlx::query_as(sql).bind(system_id).fetch_all(db).await?)
}

/// To the microsecond, so it tells a server from its copies.
async fn start_time(server: &Cluster) -> Result<String, Error> {
    let sql = "SELECT extract(epoch FROM pg_postmaster_start_time())::text";
    Ok(server.admin().await?.query_typed_one(sql, &[]).await?.get(0))
}

/// What the server of a cluster gives as its start time, unless it is down.
async fn start_time_of(fleet: &Fleet, id: ClusterId) -> Option<String> {
    let ask = async {
        let known = connect::open_to_examine(fleet, id, "tenantry check").await.ok()?;
        known.require_writable().await.ok()?;
        start_time(&known).await.ok()
    };
    timeout(TIMEOUT, ask).await.ok().flatten()
}

/// Fails unless `login` leads to a server that answers, and is no cluster's. It may be a copy or a standby of one.
pub async fn require_outside_fleet(fleet: &Fleet, login: &Login) -> Result<()> {
    let server = Cluster::new(login.clone(), "tenantry check".into(), 1, Arc::new(()));
    let unreachable = |error: Error| {
        tenantry_catalog::Error::invalid("server_unreachable", error)
            .help("check the URL, and that the server accepts connections from where tenantry runs")
    };
    let system_id = server.capabilities().await.map_err(unreachable)?.system_id;
    let started = start_time(&server).await.map_err(unreachable)?;
    for (id, name) in relatives(fleet.db(), &system_id).await? {
        if start_time_of(fleet, id).await.as_ref() == Some(&started) {
            let message = format!("the server at {} is the cluster {name} itself", login.server.address());
            return Err(tenantry_catalog::Error::invalid("same_server", message)
                .help("have the provider restore the cluster to a new server, and give that one's URL"));
        }
    }
    Ok(())
}

/// Fails if `login` leads to the server of one of the `relatives`. Returns a warning for each where that is in doubt.
pub(super) async fn require_distinct_server(
    fleet: &Fleet,
    login: &Login,
    relatives: &[(ClusterId, String)],
) -> Result<Vec<String>> {
    let new = Cluster::new(login.clone(), "tenantry check".into(), 1, Arc::new(()));
    let mut warnings = Vec::new();
    for (id, name) in relatives {
        let ours =
            start_time(&new).await.map_err(|error| tenantry_catalog::Error::invalid("cluster_unreachable", error))?;
        let address = login.server.address();
        match start_time_of(fleet, *id).await {
            Some(theirs) if theirs == ours => {
                let message = format!("the server at {address} is the cluster {name} already");
                return Err(tenantry_catalog::Error::conflict("same_server", message)
                    .help(format!("to change its URL or its budget, run `tenantry cluster set {name}`")));
            }
            Some(_) => {}
            None => warnings.push(format!(
                "this is a copy of the cluster {name}, which is down, or the same server; if it has taken that one's \
                 place, remove it again and run `tenantry cluster set {name} --url URL`"
            )),
        }
    }
    Ok(warnings)
}
