//! The command line. Apart from `serve` and `dev`, it is a client of the admin API.

mod access;
mod adopt;
mod apply;
mod audit;
mod backup;
pub mod client;
mod cluster;
pub mod console;
mod doctor;
mod erase;
mod exec;
mod export;
mod fleet;
pub mod import;
mod import_people;
mod input;
mod job;
mod member;
pub mod migrate;
mod moves;
mod operator;
pub mod output;
mod pgbouncer;
mod query;
mod reference;
pub mod rollout;
mod service_token;
mod split;
mod store;
mod tenant;
pub mod token;
mod usage;
mod user;
mod webhook;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use client::{Client, Connection};
use output::{Failure, Output};

use crate::{
    dev,
    error::ApiError,
    monitoring,
    server::{self, Server},
    settings::{self, Secrets, Settings},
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
    #[command(after_help = settings::WITHOUT_A_FLAG)]
    Dev(dev::Arguments),
    /// Run the server, until SIGTERM
    #[command(after_help = settings::WITHOUT_A_FLAG)]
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
    /// Print a page of the manual that is generated
    #[command(hide = true)]
    Reference { page: reference::Page },
}

#[derive(Subcommand)]
enum Remote {
    /// Add, change, drain and remove the PostgreSQL servers that hold tenants
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Create, find, change and delete tenants
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Turn one shared database with a tenant column into a tenant each
    Split(Box<crate::splits::NewSplit>),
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
    /// List the backup stores, and forget one that is gone
    #[command(subcommand)]
    Store(store::Command),
    /// Rebuild an empty catalog and its tenants from the backup store
    Recover(input::Confirmation),
    /// Add, import, change, export and erase users
    #[command(subcommand)]
    User(user::Command),
    /// Manage who belongs to a tenant, and what they may do there
    #[command(subcommand)]
    Member(member::Command),
    #[command(flatten)]
    Access(access::Command),
    /// Make roles, types and backup schedules what a file says
    Apply(apply::Arguments),
    /// Delegate parts of running the platform
    #[command(subcommand)]
    Operator(operator::Command),
    /// Print a token to act as a tenant or one of its members, read-only unless asked otherwise
    ViewAs(token::ViewAs),
    /// Show tenants' requests and sizes, for billing
    Usage(usage::Arguments),
    /// Read and export the audit log
    Audit(audit::Arguments),
    /// Manage the tokens with which a tenant's own programs get in
    #[command(subcommand)]
    ApiToken(token::ApiCommand),
    /// Rotate the keys that sign JWTs
    #[command(subcommand)]
    SigningKey(token::KeyCommand),
    /// Check the settings, the clusters and the stores, and say how to fix what is wrong
    Doctor,
    /// Print a link that signs you in to the console, once, within ten minutes
    Console,
    /// Issue a JWT for a tenant or a member
    #[command(subcommand)]
    Token(token::Command),
    /// Manage the tokens of applications that embed the router
    #[command(subcommand)]
    RouterToken(token::RouterCommand),
    /// Manage the tokens with which services fetch tenants' URLs
    #[command(subcommand)]
    ServiceToken(service_token::Command),
    /// Write the configuration of a PgBouncer in front of the active tenants
    Pgbouncer(pgbouncer::Arguments),
    /// Post platform events to your own systems
    #[command(subcommand)]
    Webhook(webhook::Command),
    /// List, show, retry and cancel jobs
    #[command(subcommand)]
    Job(job::Command),
}

pub fn main() -> ExitCode {
    let mut line: Vec<_> = std::env::args_os().collect();
    match settings::flags_from_files(Cli::command, &line) {
        Ok(flags) => line.extend(flags),
        Err(problems) => {
            let output = Output::new(line.iter().any(|word| word == "--json"));
            output.fail(&ApiError::problems("bad_settings", problems).into());
            return ExitCode::from(2);
        }
    }
    let Cli { json, command } = Cli::parse_from(line);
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
            let _traces = monitoring::start_logging(&settings)?;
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
        Command::Reference { page } => {
            output.show(&reference::write(page, Cli::command()), String::clone);
            Ok(())
        }
        Command::Remote(command) => {
            let client = &Client::new(Connection::find()?)?;
            match command {
                Remote::Cluster(command) => cluster::run(command, client, output).await,
                Remote::Tenant(command) => tenant::run(command, client, output).await,
                Remote::Split(new) => split::run(*new, client, output).await,
                Remote::Migrate(arguments) => migrate::run(arguments, client, output).await,
                Remote::Rollout(command) => rollout::run(command, client, output).await,
                Remote::Status => fleet::status(client, output).await,
                Remote::Drift(selection) => fleet::drift(selection, client, output).await,
                Remote::Query(arguments) => query::run(arguments, client, output).await,
                Remote::Exec(arguments) => exec::run(arguments, client, output).await,
                Remote::Backup(command) => backup::run(command, client, output).await,
                Remote::Store(command) => store::run(command, client, output).await,
                Remote::Recover(confirmation) => backup::recover(&confirmation, client, output).await,
                Remote::User(command) => user::run(command, client, output).await,
                Remote::Member(command) => member::run(command, client, output).await,
                Remote::Access(command) => access::run(command, client, output).await,
                Remote::Apply(arguments) => apply::run(arguments, client, output).await,
                Remote::Operator(command) => operator::run(command, client, output).await,
                Remote::ViewAs(wish) => token::view_as(wish, client, output).await,
                Remote::Usage(arguments) => usage::run(arguments, client, output).await,
                Remote::Audit(arguments) => audit::run(arguments, client, output).await,
                Remote::ApiToken(command) => token::run_api(command, client, output).await,
                Remote::SigningKey(command) => token::run_key(command, client, output).await,
                Remote::Console => console::run(client, output).await,
                Remote::Doctor => doctor::run(client, output).await,
                Remote::Token(command) => token::run(command, client, output).await,
                Remote::RouterToken(command) => token::run_router(command, client, output).await,
                Remote::ServiceToken(command) => service_token::run(command, client, output).await,
                Remote::Pgbouncer(arguments) => pgbouncer::run(arguments, client, output).await,
                Remote::Webhook(command) => webhook::run(command, client, output).await,
                Remote::Job(command) => job::run(command, client, output).await,
            }
        }
    }
}
