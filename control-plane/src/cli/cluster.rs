use reqwest::Method;
use serde_json::{Value, json};

use super::{
    client::Client,
    output::{Confirmation, Failure, Output, progress, table, tell, word},
};
use crate::clusters::{Cluster, NewCluster};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a PostgreSQL server, after checking its admin's privileges
    Add(NewCluster),
    /// List clusters
    List,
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

fn describe(clusters: &[Cluster]) -> String {
    let row = |cluster: &Cluster| {
        let Cluster { name, region, address, server_version, max_connections, tenants, spares, .. } = cluster;
        [
            word(name),
            word(region),
            word(address),
            word(server_version),
            word(max_connections),
            word(tenants),
            word(spares),
        ]
    };
    match clusters {
        [] => "No clusters. Add one with `tenantry cluster add NAME URL`.".into(),
        _ => {
            table(["NAME", "REGION", "ADDRESS", "POSTGRESQL", "BUDGET", "TENANTS", "SPARES"], clusters.iter().map(row))
        }
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    match command {
        Command::Add(mut new) => {
            if new.url.expose() == "-" {
                new.url = std::io::stdin().lines().next().transpose()?.unwrap_or_default().into();
            }
            let cluster: Cluster = client.data(client.post(&["clusters"], &new)).await?;
            cluster.warnings.iter().for_each(|warning| tell("warning", warning, None));
            output.show(&cluster, |cluster| describe(std::slice::from_ref(cluster)));
        }
        Command::List => output.show(&client.data::<Vec<Cluster>>(client.get(&["clusters"])).await?[..], describe),
        Command::Remove { name, force, confirmation } => {
            if force {
                confirmation
                    .ask(&format!("forget the cluster {name}, and leave whatever tenantry made there"), &name)?;
            }
            let spinner = progress(format!("Removing {name}"), None);
            client
                .complete::<Value>(client.request(Method::DELETE, &["clusters", &name]).query(&[("force", force)]))
                .await?;
            drop(spinner);
            output.show(&json!({ "name": name }), |_| format!("Removed the cluster {name}."));
        }
    }
    Ok(())
}
