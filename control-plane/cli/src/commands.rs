//! The list of commands.

use clap::Subcommand;

use crate::{
    access, apply, audit, backup,
    client::Client,
    cluster, console,
    discovery::Connection,
    doctor, drift, exec, fleet, gateway, input, job, member, migrate, operator,
    output::{Failure, Output},
    pgbouncer, query, rollout, service_token, split, store, tenant, token, usage, user, webhook,
};

#[derive(Subcommand)]
pub enum Remote {
    /// Add, change, drain and remove the PostgreSQL servers that hold tenants
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Create, find, change and delete tenants
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Turn one shared database with a tenant column into a tenant each
    Split(Box<split::Arguments>),
    /// Roll migrations out to every tenant: a folder of SQL, or what a framework's command does
    Migrate(migrate::Arguments),
    /// Follow, pause, resume and abort rollouts
    #[command(subcommand)]
    Rollout(rollout::Command),
    /// Count tenants by version, and group their failures by cause
    Status,
    /// Compare each tenant's schema with what its migrations should give, and fix it
    Drift(drift::Arguments),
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
    /// Manage the tokens with which services reach tenants, at the gateway or by their URLs
    #[command(subcommand)]
    ServiceToken(service_token::Command),
    /// Count the gateway's clients, and those that pin a connection
    Gateway {
        /// Only this tenant's
        slug: Option<String>,
    },
    /// Write the configuration of a PgBouncer in front of the active tenants
    Pgbouncer(pgbouncer::Arguments),
    /// Post platform events to your own systems
    #[command(subcommand)]
    Webhook(webhook::Command),
    /// List, show, retry and cancel jobs
    #[command(subcommand)]
    Job(job::Command),
}

pub async fn run_remote(command: Remote, output: &Output) -> Result<(), Failure> {
    let client = &Client::new(Connection::find()?)?;
    match command {
        Remote::Cluster(command) => cluster::run(command, client, output).await,
        Remote::Tenant(command) => tenant::run(command, client, output).await,
        Remote::Split(arguments) => split::run(*arguments, client, output).await,
        Remote::Migrate(arguments) => migrate::run(arguments, client, output).await,
        Remote::Rollout(command) => rollout::run(command, client, output).await,
        Remote::Status => fleet::status(client, output).await,
        Remote::Drift(arguments) => drift::run(arguments, client, output).await,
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
        Remote::Gateway { slug } => gateway::run(slug, client, output).await,
        Remote::Pgbouncer(arguments) => pgbouncer::run(arguments, client, output).await,
        Remote::Webhook(command) => webhook::run(command, client, output).await,
        Remote::Job(command) => job::run(command, client, output).await,
    }
}
