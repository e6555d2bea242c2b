//! The checks of one cluster: its server, its admin, `pg_dump`, and its objects against the catalog.

use std::{collections::HashSet, time::Duration};

use tenantry_api_types::{archives::Archive, clusters::Cluster, doctor::Verdict, ids::ClusterId, words::some_of};
use tenantry_catalog::{Catalog, Result};
use tenantry_fleet::{clusters, placements::PlacedTenant, select_placements};
use tenantry_ops::Binaries;
use tenantry_tenant_schema::{Capabilities, Ident, Inventory};

use super::Part;
use crate::{
    backups::archives::{SLOT_PREFIX, slot_name},
    context::Context,
};

const TIMEOUT: Duration = Duration::from_secs(20);

pub(super) async fn check(cx: &Context, cluster: &Cluster, archives: &[Archive]) -> Result<Part> {
    let mut part = Part::new(format!("cluster {}", cluster.name));
    // The catalog is read before and after, so that what a job makes or drops in between is no finding.
    let before = Records::read(&cx.catalog, cluster.id).await?;
    let admin = clusters::login_for(&cx.catalog, cluster.id, 0).await?.user;
    let sql = "SELECT supabase_after IS NOT NULL FROM platform JOIN releases r ON r.id = release_id";
    let is_supabase = sqlx::query_scalar(sql).fetch_one(cx.db()).await?;
    let look = async {
        let server = clusters::open_to_examine(&cx.fleet, cluster.id, "tenantry doctor")
            .await
            .map_err(|error| error.to_string())?;
        let found = async {
            let obstacle = if is_supabase { server.supabase_obstacle().await? } else { None };
            Ok((server.capabilities().await?, server.inventory().await?, server.require_writable().await, obstacle))
        };
        found.await.map_err(|error: tenantry_tenant_schema::Error| error.to_string())
    };
    let silent = |_| Err(format!("no answer, or no free connection of its budget, within {} s", TIMEOUT.as_secs()));
    match tokio::time::timeout(TIMEOUT, look).await.unwrap_or_else(silent) {
        Ok((capabilities, inventory, writable, obstacle)) => {
            match writable {
                Ok(()) => {
                    part.ok(format!("PostgreSQL {} answers at {}", capabilities.major_version(), cluster.address))
                }
                Err(error) => part.fault(error.to_string(), "make it writable, or point the cluster at the primary"),
            }
            server(&mut part, cluster, &capabilities, &inventory);
            slots(&mut part, &inventory, archives);
            privileges(&mut part, &admin, &capabilities);
            if let Some((problem, remedy)) = obstacle.as_ref().and_then(|text| text.rsplit_once(": ")) {
                part.fault(problem, remedy);
            }
            programs(&mut part, cx, &capabilities).await?;
            objects(&mut part, &admin, &inventory, &before, &Records::read(&cx.catalog, cluster.id).await?);
        }
        Err(cause) => part.fault(cause, "start the server, or correct the cluster's address or password"),
    }
    Ok(part)
}

fn server(part: &mut Part, cluster: &Cluster, capabilities: &Capabilities, inventory: &Inventory) {
    let usable = capabilities.max_connections - capabilities.reserved_connections;
    let budget = cluster.max_connections;
    if budget > usable {
        part.fault(
            format!("its budget is {budget} connections, and the server takes {usable}"),
            "lower the budget, or raise max_connections",
        );
    }
    for setting in &inventory.switched_off {
        part.warn(format!("{setting} is off"), format!("run ALTER SYSTEM SET {setting} = on, and reload"));
    }
}

/// An archive's slot always looks idle, since the stream moves it on without holding it.
fn slots(part: &mut Part, inventory: &Inventory, archives: &[Archive]) {
    for slot in
        inventory.idle_slots.iter().filter(|slot| archives.iter().all(|archive| slot_name(archive.id) != **slot))
    {
        if slot.starts_with(SLOT_PREFIX) {
            part.warn(
                format!(
                    "the replication slot {slot} belongs to no archive of this catalog, and keeps WAL up to its limit"
                ),
                format!("unless another catalog archives this server, run SELECT pg_drop_replication_slot('{slot}')"),
            );
            continue;
        }
        part.warn(
            format!("nobody reads the replication slot {slot}, so the log grows"),
            format!("unless a move or a standby needs it, run SELECT pg_drop_replication_slot('{slot}')"),
        );
    }
}

fn privileges(part: &mut Part, admin: &Ident, capabilities: &Capabilities) {
    match &capabilities.missing()[..] {
        [] => part.ok("its admin can create, suspend and drop tenants"),
        missing => part.fault(
            format!("its admin lacks {}", missing.join(" and ")),
            format!(
                "as a superuser, run ALTER ROLE {admin} CREATEDB CREATEROLE INHERIT; GRANT pg_signal_backend TO {admin}"
            ),
        ),
    }
    for limitation in capabilities.limitations() {
        part.warn(limitation, format!("if you need that, have a superuser change it; the admin is {admin}"));
    }
}

async fn programs(part: &mut Part, cx: &Context, capabilities: &Capabilities) -> Result<()> {
    let major = capabilities.major_version().cast_unsigned();
    // Without a store, only clones, rehearsals and moves need them.
    let verdict = if cx.stores.are_set() { Verdict::Fault } else { Verdict::Warning };
    let fix = Some(format!("install postgresql-client-{major} wherever `tenantry serve` runs"));
    match tokio::task::spawn_blocking(move || Binaries::clients_for(major)).await? {
        Ok(found) if found.program("pg_restore").is_file() => {
            part.ok(format!("pg_dump {} can copy its tenants", found.major))
        }
        Ok(found) => part.note(verdict, format!("there is no {}", found.program("pg_restore").display()), fix),
        Err(error) => part.note(verdict, error.to_string(), fix),
    }
    Ok(())
}

/// What the catalog says of a cluster.
struct Records {
    /// The ids of all placements and hosts, as they appear in names. Of all clusters, since two may be the same server.
    ids: HashSet<String>,
    tenants: Vec<PlacedTenant>,
}

impl Records {
    async fn read(catalog: &Catalog, cluster: ClusterId) -> Result<Self> {
        let sql =
            "SELECT replace(id::text, '-', '') FROM (SELECT id FROM placements UNION ALL SELECT id FROM hosts) AS made";
        let ids = sqlx::query_scalar(sql).fetch_all(catalog.db()).await?.into_iter().collect();
        let sql = select_placements!(
            "t.id AS tenant_id, t.slug,",
            "JOIN tenants t ON t.placement_id = p.id WHERE t.state IN ('ready', 'deleted') AND p.cluster_id = $1 ORDER BY t.slug"
        );
        Ok(Self { ids, tenants: sqlx::query_as(sql).bind(cluster).fetch_all(catalog.db()).await? })
    }
}

fn objects(part: &mut Part, admin: &Ident, inventory: &Inventory, before: &Records, after: &Records) {
    let is_known = |name: &str| name.split('_').any(|id| before.ids.contains(id) || after.ids.contains(id));
    let strays: Vec<_> = inventory.generated.iter().map(String::as_str).filter(|name| !is_known(name)).collect();
    let lasting: HashSet<_> = after.tenants.iter().map(|tenant| tenant.stored.id).collect();
    let is_broken = |tenant: &&PlacedTenant| {
        let placement = tenant.stored.placement();
        let mut roles = [placement.owner(), placement.app(), placement.migrator()].into_iter();
        let is_whole = inventory.databases.contains(placement.database().as_str())
            && roles.all(|role| inventory.generated.contains(role.as_str()));
        !is_whole && lasting.contains(&tenant.stored.id)
    };
    let broken: Vec<_> = before.tenants.iter().filter(is_broken).map(|tenant| tenant.slug.as_str()).collect();

    if !broken.is_empty() {
        part.fault(
            format!(
                "the database or a role of these tenants is gone: {}",
                some_of(broken.iter().copied(), broken.len())
            ),
            "run `tenantry backup restore SLUG`, or `tenantry tenant purge SLUG --no-backup`",
        );
    }
    if let count @ 1.. = inventory.out_of_reach.iter().filter(|role| is_known(role)).count() {
        part.fault(
            format!("its admin lacks ADMIN OPTION on {count} of tenantry's roles, so suspending and purging fail"),
            format!(
                "as a superuser in psql, run SELECT format('GRANT %I TO {admin} WITH ADMIN OPTION', rolname) \
                 FROM pg_roles WHERE rolname ~ '^tn_' \\gexec"
            ),
        );
    }
    if !strays.is_empty() {
        part.warn(
            format!(
                "the catalog knows nothing of these databases and roles: {}",
                some_of(strays.iter().copied(), strays.len())
            ),
            "unless another catalog uses this server, look at what they hold, and then DROP DATABASE and DROP ROLE",
        );
    }
    if broken.is_empty() && strays.is_empty() {
        part.ok("its databases and roles are those that the catalog lists");
    }
    for (outsider, role, count) in &inventory.outsiders {
        let more = if *count > 1 { format!(" and {} more", count - 1) } else { String::new() };
        part.warn(
            format!("the role {outsider} can act as {role}{more}, even while the tenant is suspended or moved"),
            format!("once nothing needs that, run REVOKE {role} FROM {outsider}"),
        );
    }
}
