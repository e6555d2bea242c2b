//! The command line. Apart from `serve` and `dev`, it is a client of the admin API.

mod backup;
pub mod client;
mod cluster;
mod exec;
mod export;
mod fleet;
mod import;
mod job;
pub mod migrate;
pub mod output;
mod query;
pub mod rollout;
mod tenant;
mod tenant_list;
pub mod token;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use client::{Client, Connection};
use output::{Failure, Output};

use crate::{
    dev,
    server::{self, Server},
    settings::{Secrets, Settings},
};

/// A database-per-tenant control plane for PostgreSQL
///
/// Commands reach the server through TENANTRY_URL and TENANTRY_TOKEN, or find a running `tenantry dev` by themselves.
/// They exit with 0 when done, 1 when refused or failed, and 2 on wrong usage.
#[derive(Parser)]
#[command(name = "tenantry", version, max_term_width = 110)]
struct Cli {
    /// Print one JSON value, and nothing else, on standard output
    #[arg(long, global = true, overrides_with = "json", help_heading = "Output")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a private PostgreSQL, tenantry and demo tenants, for trying things out
    Dev(dev::Arguments),
    /// Run the server, until SIGTERM
    Serve {
        #[command(flatten)]
        secrets: Secrets,
        #[command(flatten)]
        settings: Settings,
    },
    #[command(flatten)]
    Remote(Remote),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum Remote {
    /// Add, list and remove the PostgreSQL servers that hold tenants
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Create, find, change and delete tenants
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Roll a folder of SQL migrations out to every tenant
    Migrate(migrate::Arguments),
    /// Follow, pause, resume and abort rollouts
    #[command(subcommand)]
    Rollout(rollout::Command),
    /// Count tenants by version, and group their failures by cause
    Status,
    /// Compare each tenant's schema with what its migrations should give
    Drift(crate::fleet::Selection),
    /// Run one read-only query on every tenant
    Query(query::Arguments),
    /// Run a command once for each tenant, with its DATABASE_URL
    Exec(exec::Arguments),
    /// Make, verify, restore and schedule backups
    #[command(subcommand)]
    Backup(backup::Command),
    /// Rebuild an empty catalog and its tenants from the backup store
    Recover(output::Confirmation),
    /// Issue a JWT for a tenant
    #[command(subcommand)]
    Token(token::Command),
    /// Manage the tokens of applications that embed the router
    #[command(subcommand)]
    RouterToken(token::RouterCommand),
    /// List, show, retry and cancel jobs
    #[command(subcommand)]
    Job(job::Command),
}

pub fn main() -> ExitCode {
    let Cli { json, command } = Cli::parse();
    let output = Output::new(json);
    // A client is done in milliseconds, of which starting threads would be a part.
    let mut runtime = match command {
        Command::Dev(_) | Command::Serve { .. } => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let result = runtime.enable_all().build().map_err(Failure::from).and_then(|runtime| {
        let result = runtime.block_on(run(command, &output));
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output.fail(&failure);
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command, output: &Output) -> Result<(), Failure> {
    match command {
        Command::Dev(arguments) => dev::run(arguments, output).await,
        Command::Serve { secrets, settings } => {
            server::start_logging(&settings)?;
            let stop = server::stop_signal()?;
            let server = Server::start(secrets, settings).await?;
            stop.await;
            server.stop().await;
            Ok(())
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tenantry", &mut script);
            output.show(&String::from_utf8_lossy(&script), |script| script.to_string());
            Ok(())
        }
        Command::Remote(command) => {
            let client = &Client::new(Connection::find()?)?;
            match command {
                Remote::Cluster(command) => cluster::run(command, client, output).await,
                Remote::Tenant(command) => tenant::run(command, client, output).await,
                Remote::Migrate(arguments) => migrate::run(arguments, client, output).await,
                Remote::Rollout(command) => rollout::run(command, client, output).await,
                Remote::Status => fleet::status(client, output).await,
                Remote::Drift(selection) => fleet::drift(selection, client, output).await,
                Remote::Query(arguments) => query::run(arguments, client, output).await,
                Remote::Exec(arguments) => exec::run(arguments, client, output).await,
                Remote::Backup(command) => backup::run(command, client, output).await,
                Remote::Recover(confirmation) => backup::recover(&confirmation, client, output).await,
                Remote::Token(command) => token::run(command, client, output).await,
                Remote::RouterToken(command) => token::run_router(command, client, output).await,
                Remote::Job(command) => job::run(command, client, output).await,
            }
        }
    }
}
