//! A configuration for PgBouncer, through which every active tenant's URL works with only its address changed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use tenantry_api_types::pgbouncer::{PgBouncerFiles, PoolMode, WantedPgBouncer};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{Fleet, clusters, placements::StoredPlacement, select_placements};
use tenantry_tenant_schema::{Ident, Server, SslMode};

const USERS_FILE: &str = "userlist.txt";
const ROOTS_FILE: &str = "server-roots.pem";

pub async fn generate(fleet: &Fleet, wanted: WantedPgBouncer) -> Result<PgBouncerFiles> {
    let folder = wanted.folder.trim_end_matches('/');
    if !folder.starts_with('/') || folder.len() > 1000 || folder.contains(char::is_control) {
        return Err(Error::invalid(
            "bad_folder",
            "the folder must be an absolute path of at most 1,000 bytes, on one line",
        ));
    }
    let cluster = match &wanted.cluster {
        Some(name) => Some(clusters::find(fleet.db(), name).await?.id),
        None => None,
    };
    let sql = select_placements!(
        "",
        "JOIN tenants t ON t.placement_id = p.id WHERE t.status = 'active' AND coalesce(p.cluster_id = $1, true) ORDER BY p.id"
    );
    let tenants: Vec<StoredPlacement> = sqlx::query_as(sql).bind(cluster).fetch_all(fleet.db()).await?;
    let mut servers = HashMap::new();
    for id in tenants.iter().map(|stored| stored.cluster_id).collect::<BTreeSet<_>>() {
        let server = clusters::login_for(&fleet.catalog, id, 0).await?.server;
        // PgBouncer would round-robin over a list of hosts, standbys included, so it gets only the current primary.
        if !server.other_hosts.is_empty() {
            let found = clusters::open_to_examine(fleet, id, "tenantry check").await?.require_writable().await;
            found.map_err(|error| {
                Error::conflict("no_primary", error.to_string()).help("try again after the failover")
            })?;
        }
        servers.insert(id, server.primary());
    }

    let mut left_out = Vec::new();
    let mut databases = BTreeMap::new();
    let mut limits = String::new();
    let mut passwords = String::new();
    for stored in &tenants {
        let placement = stored.placement();
        let server = &servers[&stored.cluster_id];
        if !can_serve(&placement.database(), server) {
            left_out.push(placement.database().as_str().to_owned());
            continue;
        }
        if *databases.entry(placement.database()).or_insert(server) != server {
            return Err(one_each(format!("two clusters have a database {}", placement.database())));
        }
        // A router takes up to half of a tenant's connections.
        let connections = (stored.limits().unwrap_or(fleet.settings.limits()).connections / 2).max(1);
        limits += &format!("{} = max_user_connections={connections}\n", placement.app().as_str());
        passwords += &format!("{} \"{}\"\n", placement.app(), stored.passwords(&fleet.catalog.keyring)?.app.expose());
    }
    let databases = databases.into_iter().map(database_line).collect::<String>();
    let (ssl_mode, roots) = tls_of(servers.values())?;
    let roots_line =
        roots.as_ref().map(|_| format!("server_tls_ca_file = {folder}/{ROOTS_FILE}\n")).unwrap_or_default();
    let configuration = format!(
        "; Written by `tenantry pgbouncer`, which replaces it.\n\
         [databases]\n{databases}\n\
         [users]\n{limits}\n\
         [pgbouncer]\n\
         listen_addr = {address}\n\
         listen_port = {port}\n\
         unix_socket_dir =\n\
         pool_mode = {mode}\n\
         max_client_conn = 1000\n\
         server_idle_timeout = 30\n\
         ignore_startup_parameters = extra_float_digits\n\
         auth_type = scram-sha-256\n\
         auth_file = {folder}/{USERS_FILE}\n\
         server_tls_sslmode = {ssl_mode}\n\
         {roots_line}\n\
         %include {folder}/local.ini\n",
        address = wanted.listen.ip(),
        port = wanted.listen.port(),
        mode = match wanted.pool_mode {
            PoolMode::Session => "session",
            PoolMode::Transaction => "transaction",
        },
        ssl_mode = ssl_mode.as_str(),
    );
    let files = [("pgbouncer.ini", configuration), (USERS_FILE, passwords)]
        .into_iter()
        .chain(roots.map(|pem| (ROOTS_FILE, pem)));
    let files = files.map(|(name, text)| (name.to_owned(), text.into())).collect();
    Ok(PgBouncerFiles { tenants: tenants.len() - left_out.len(), left_out, files })
}

fn one_each(cause: String) -> Error {
    Error::conflict("clusters_differ", format!("{cause}, so one PgBouncer cannot serve both"))
        .help("generate one for each, with --cluster")
}

/// Whether every version of PgBouncer accepts this name and host. The name `pgbouncer` is reserved for its console.
fn can_serve(name: &Ident, server: &Server) -> bool {
    let is_plain = name.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    is_plain && name.as_str() != "pgbouncer" && !server.host.contains(char::is_control)
}

fn database_line((name, server): (Ident, &Server)) -> String {
    format!("{} = host='{}' port={}\n", name.as_str(), server.host.replace('\'', "''"), server.port)
}

/// PgBouncer has one `sslmode` and one file of roots for all servers. None may get less than its URL asks for.
fn tls_of<'a>(servers: impl Iterator<Item = &'a Server>) -> Result<(SslMode, Option<String>)> {
    let wanted = servers.filter(|server| !server.is_unix_socket()).map(|server| {
        // As in libpq, `require` with root certificates means `verify-ca`.
        let checks = server.ssl_mode == SslMode::Require && server.root_pem.is_some();
        (if checks { SslMode::VerifyCa } else { server.ssl_mode }, server.root_certificates())
    });
    let mut wanted: BTreeSet<_> = wanted.collect();
    if wanted.len() > 1 {
        return Err(one_each("two clusters differ in their sslmode or their root certificates".into()));
    }
    Ok(wanted.pop_first().unwrap_or((SslMode::Prefer, None)))
}
