//! `cluster`: adds, changes, drains and removes clusters.

use reqwest::Method;
use serde_json::json;
use tenantry_api_types::{
    clusters::{Cluster, ClusterChange, NewCluster},
    words::word,
};
use tenantry_tenant_schema::Secret;

use crate::{
    archive,
    client::{Answer, Client},
    flags::flags,
    input::{Confirmation, read_if_dash},
    moves,
    output::{Failure, Output, progress, table, tell},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a PostgreSQL server, after checking its admin's privileges
    Add(NewClusterFlags),
    /// List clusters
    List,
    /// Change a cluster's URL, budget, capacity or region
    Set {
        name: String,
        #[command(flatten)]
        change: ClusterChangeFlags,
    },
    /// Keep a cluster's WAL and base backups in its store, for restores to any moment; with no option, show the window
    Archive(archive::Flags),
    /// Send no more tenants to a cluster; those that it has are served as before
    Cordon { name: String },
    /// Let a cordoned cluster take tenants again
    Uncordon { name: String },
    /// Cordon a cluster and move all of its tenants away, after showing the plan
    Drain {
        name: String,
        #[command(flatten)]
        options: moves::PlanOptions,
    },
    /// Even out the clusters of each region, after showing the plan
    Rebalance(moves::PlanOptions),
    /// Remove a cluster that has no tenants, and drop the spares and templates there
    Remove {
        name: String,
        /// Forget it without connecting to it, for a server that is gone
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

flags! {
    pub struct NewClusterFlags for NewCluster {
        /// What to call it
        name: String,
        /// Its admin's postgres:// URL; on the command line, `-` reads it from standard input
        url: Secret,
        /// The most connections that tenantry may hold [default: half of its max_connections]
        #[arg(long, value_name = "N")]
        max_connections: Option<u32>,
        /// Where it is, for tenants that must stay there
        #[arg(long)]
        region: Option<String>,
        /// The most tenants that it takes [default: no limit]
        #[arg(long, value_name = "N")]
        capacity: Option<u32>,
        /// Take only tenants that ask for it by name
        #[arg(long)]
        dedicated: bool,
    }
}

flags! {
    #[group(required = true, multiple = true)]
    pub struct ClusterChangeFlags for ClusterChange {
        /// Its admin's new postgres:// URL, such as after a failover; on the command line, `-` reads it from standard input
        #[arg(long)]
        url: Option<Secret>,
        /// Accept a URL of a server with another system identifier, such as after pg_upgrade
        #[arg(long, requires = "url")]
        force: bool,
        /// The most connections that tenantry may hold
        #[arg(long, value_name = "N")]
        max_connections: Option<u32>,
        /// The most tenants that it takes; 0 is no limit
        #[arg(long, value_name = "N")]
        capacity: Option<u32>,
        /// Whether it takes only tenants that ask for it by name
        #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
        dedicated: Option<bool>,
        /// Where it is
        #[arg(long)]
        region: Option<String>,
        ..ClusterChange::default()
    }
}

fn describe(clusters: &[Cluster]) -> String {
    let row = |cluster: &Cluster| {
        let Cluster { name, region, address, server_version, max_connections, tenants, spares, .. } = cluster;
        let notes = [(cluster.down, "down"), (cluster.cordoned, "cordoned"), (cluster.dedicated, "dedicated")];
        let notes: Vec<_> = notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect();
        [
            word(name),
            word(region),
            word(address),
            word(server_version),
            word(max_connections),
            cluster.capacity.map_or_else(|| word(tenants), |capacity| format!("{tenants}/{capacity}")),
            word(spares),
            notes.join(" "),
        ]
    };
    match clusters {
        [] => "No clusters. Add one with `tenantry cluster add NAME URL`.".into(),
        _ => table(
            ["NAME", "REGION", "ADDRESS", "POSTGRESQL", "BUDGET", "TENANTS", "SPARES", "NOTES"],
            clusters.iter().map(row),
        ),
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let update = async |name: &str, change: ClusterChange| {
        let cluster: Cluster = client.data(client.request(Method::PATCH, &["clusters", name]).json(&change)).await?;
        output.show(&cluster, |cluster| describe(std::slice::from_ref(cluster)));
        Ok::<_, Failure>(())
    };
    let cordoned = |cordoned| ClusterChange { cordoned: Some(cordoned), ..Default::default() };
    match command {
        Command::Add(mut new) => {
            read_if_dash(&mut new.url)?;
            let cluster: Cluster = client.data(client.post(&["clusters"], &NewCluster::from(new))).await?;
            cluster.warnings.iter().for_each(|warning| tell("warning", warning, None));
            output.show(&cluster, |cluster| describe(std::slice::from_ref(cluster)));
        }
        Command::List => output.show(&client.data::<Vec<Cluster>>(client.get(&["clusters"])).await?[..], describe),
        Command::Set { name, mut change } => {
            change.url.as_mut().map(read_if_dash).transpose()?;
            update(&name, change.into()).await?;
        }
        Command::Archive(flags) => archive::run(flags, client, output).await?,
        Command::Cordon { name } => update(&name, cordoned(true)).await?,
        Command::Uncordon { name } => update(&name, cordoned(false)).await?,
        Command::Drain { name, options } => moves::drain(&name, &options, client, output).await?,
        Command::Rebalance(options) => moves::rebalance(&options, client, output).await?,
        Command::Remove { name, force, confirmation } => {
            if force {
                confirmation
                    .ask(&format!("forget the cluster {name}, and leave whatever tenantry made there"), &name)?;
            }
            let spinner = progress(format!("Removing {name}"), None);
            let answer =
                client.complete::<Cluster>(client.delete(&["clusters", &name]).query(&[("force", force)])).await?;
            drop(spinner);
            if let (true, Answer::Direct(cluster)) = (force, answer) {
                cluster.warnings.iter().for_each(|warning| tell("warning", warning, None));
            }
            output.show(&json!({ "name": name }), |_| format!("Removed the cluster {name}."));
        }
    }
    Ok(())
}
