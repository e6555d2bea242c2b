//! `tenant`: the commands on tenants, from creating to erasing.

use std::path::PathBuf;

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tenantry_api_types::{
    backups::Destination,
    tenants::{Disposal, NewTenant, Tenant, TenantChange, TenantFilter, TenantStatus},
    words::word,
};

use crate::{
    adopt::{self, Arguments},
    auth,
    backup::RestoreFlags,
    client::{Answer, Client},
    erase::{self, ErasureFlags},
    export,
    flags::one_of,
    import,
    input::Confirmation,
    keys, load, moves,
    output::{Failure, Output, progress},
    tenant_flags::{NewTenantFlags, TenantChangeFlags, TenantFilterFlags, seconds},
    tenant_output::{list, show_when_done},
};

const CHANGES: [&str; 14] = [
    "name",
    "code",
    "add_types",
    "remove_types",
    "logo_url",
    "color",
    "settings",
    "rate_limit",
    "add_labels",
    "remove_labels",
    "connection_limit",
    "statement_timeout_ms",
    "idle_transaction_timeout_ms",
    "ttl_seconds",
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a tenant on the current release
    Create(NewTenantFlags),
    /// Create the tenants of a CSV or JSON file that do not exist yet, after checking all of it
    Import {
        /// Columns: slug, and optionally name, isolation, region, cluster, labels, code, types, owner; `-` is standard input
        file: PathBuf,
        /// Only check the file
        #[arg(long)]
        dry_run: bool,
    },
    /// Take a database or schemas that exist already under management, where they are
    Adopt(Arguments),
    /// List the tenants that are not deleted
    List {
        #[command(flatten)]
        filter: TenantFilterFlags,
        /// At most this many
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Show a tenant
    Show { slug: String },
    /// Give a tenant another slug; its host changes, and its data, tokens and database URLs stay as they are
    Rename { slug: String, new_slug: String },
    /// Change a tenant's name, code, types, branding, labels, limits or time to live
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true).args(CHANGES))]
    Set {
        #[arg(id = "tenant", value_name = "SLUG")]
        slug: String,
        #[command(flatten)]
        change: TenantChangeFlags,
    },
    /// Approve a pending tenant, which gives it storage
    Approve { slug: String },
    /// Reject a pending tenant
    Reject {
        slug: String,
        /// It is kept with the tenant
        #[arg(long, value_name = "TEXT")]
        reason: String,
    },
    /// Refuse a tenant's requests, and cut its direct logins
    Suspend { slug: String },
    /// Let a suspended tenant in again
    Resume { slug: String },
    /// Keep a tenant at its version: rollouts pass it over
    Pin { slug: String },
    /// Let the next `migrate` catch a pinned tenant up
    Unpin { slug: String },
    /// Delete a tenant; its data stays for a grace period
    Delete {
        slug: String,
        /// Drop its storage and free its slug now
        #[arg(long)]
        purge: bool,
        #[command(flatten)]
        removal: Removal,
    },
    /// Bring back a deleted tenant that is not purged yet
    Undelete { slug: String },
    /// Drop a tenant's storage and free its slug now
    Purge {
        slug: String,
        #[command(flatten)]
        removal: Removal,
    },
    /// List every place that holds a tenant's rows
    Copies { slug: String },
    /// Purge a tenant and remove all of its backups; fail, and name them, if other copies are left
    Erase {
        slug: String,
        #[command(flatten)]
        erasure: ErasureFlags,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Copy a tenant as it is now into a new one, such as for staging
    Clone {
        slug: String,
        new_slug: String,
        /// Replace values as the `@mask` rules in the columns' comments say, and leave out files and secrets
        #[arg(long)]
        mask: bool,
        /// Purge the clone this long after it is ready, such as 7d
        #[arg(long = "ttl", value_name = "TIME", value_parser = seconds)]
        ttl_seconds: Option<u64>,
        #[command(flatten)]
        destination: RestoreFlags,
    },
    /// Move a tenant to another cluster or isolation, online where that is possible
    Move(moves::Arguments),
    /// Write a tenant's data to SQL or CSV files
    Export(export::Arguments),
    /// Fill a Supabase tenant from the dump of an existing project, with its users and its files
    Load(load::Arguments),
    /// Print a postgres:// URL for a tenant
    Url {
        slug: String,
        /// The owner's login, which may run DDL
        #[arg(long)]
        owner: bool,
        /// The URL at the gateway, which outlives moves, restores, failovers and renames
        #[arg(long)]
        gateway: bool,
    },
    /// Print a Supabase tenant's address and keys, or rotate them
    Keys(keys::Arguments),
    /// Show or change a Supabase tenant's own settings for signing in
    Auth(Box<auth::Arguments>),
    /// Give a tenant's logins new passwords; its old URLs stop working
    RotatePassword {
        slug: String,
        /// Also end the sessions that are open
        #[arg(long)]
        end_sessions: bool,
    },
    /// Route a domain of its own to a tenant
    AddDomain { slug: String, domain: String },
    /// Stop routing a domain to a tenant
    RemoveDomain { slug: String, domain: String },
}

#[derive(clap::Args)]
pub struct Removal {
    /// Purge it without a last backup
    #[arg(long)]
    no_backup: bool,
    /// What its purge does with storage that was adopted
    #[arg(long, value_name = "ACTION", value_parser = one_of::<Disposal>())]
    adopted: Option<Disposal>,
    #[command(flatten)]
    confirmation: Confirmation,
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let act = |slug: &str, action| client.post(&["tenants", slug, action], &json!({}));
    let change = |slug: &str, change: TenantChange| client.request(Method::PATCH, &["tenants", slug]).json(&change);
    let request: RequestBuilder = match command {
        Command::Create(new) => client.post(&["tenants"], &NewTenant::from(new)),
        Command::Show { slug } => client.get(&["tenants", &slug]),
        Command::Rename { slug, new_slug } => {
            change(&slug, TenantChange { slug: Some(new_slug), ..Default::default() })
        }
        Command::Set { slug, change: wanted } => change(&slug, wanted.into()),
        Command::Pin { slug } => change(&slug, TenantChange { pinned: Some(true), ..Default::default() }),
        Command::Unpin { slug } => change(&slug, TenantChange { pinned: Some(false), ..Default::default() }),
        Command::Approve { slug } => act(&slug, "approve"),
        Command::Reject { slug, reason } => client.post(&["tenants", &slug, "reject"], &json!({ "reason": reason })),
        Command::Suspend { slug } => act(&slug, "suspend"),
        Command::Resume { slug } => act(&slug, "resume"),
        Command::Undelete { slug } => act(&slug, "undelete"),
        Command::RotatePassword { slug, end_sessions } => {
            client.post(&["tenants", &slug, "rotate-password"], &json!({ "endSessions": end_sessions }))
        }
        Command::AddDomain { slug, domain } => client.request(Method::PUT, &["tenants", &slug, "domains", &domain]),
        Command::RemoveDomain { slug, domain } => client.delete(&["tenants", &slug, "domains", &domain]),
        Command::Delete { slug, purge, removal } => {
            return delete(&slug, purge, &removal, client, output).await;
        }
        Command::Purge { slug, removal } => return delete(&slug, true, &removal, client, output).await,
        Command::Clone { slug, new_slug, mask, ttl_seconds, destination } => {
            let to = Destination { new_slug: Some(new_slug), mask, ttl_seconds, ..destination.into() };
            client.post(&["tenants", &slug, "clone"], &to)
        }
        Command::Adopt(arguments) => return adopt::run(arguments, client, output).await,
        Command::Auth(arguments) => return auth::run(*arguments, client, output).await,
        Command::Keys(arguments) => return keys::run(arguments, client, output).await,
        Command::Load(arguments) => return load::run(arguments, client, output).await,
        Command::Move(arguments) => return moves::move_tenant(arguments, client, output).await,
        Command::Export(arguments) => return export::run(arguments, client, output).await,
        Command::Copies { slug } => return erase::copies(&slug, client, output).await,
        Command::Erase { slug, erasure, confirmation } => {
            return erase::run(&slug, &erasure.into(), &confirmation, client, output).await;
        }
        Command::Import { file, dry_run } => return import::run(&file, dry_run, client, output).await,
        Command::List { filter, limit } => {
            output.show(&client.list(&["tenants"], &TenantFilter::from(filter), limit).await?[..], list);
            return Ok(());
        }
        Command::Url { slug, owner, gateway } => {
            // A server of an earlier version refuses a field that it does not know.
            let wanted = if gateway { json!({ "owner": owner, "gateway": true }) } else { json!({ "owner": owner }) };
            let url: Value = client.data(client.post(&["tenants", &slug, "url"], &wanted)).await?;
            output.show(&url, |url| word(&url["url"]));
            return Ok(());
        }
    };
    show_when_done(request, client, output).await
}

async fn delete(slug: &str, purge: bool, removal: &Removal, client: &Client, output: &Output) -> Result<(), Failure> {
    let before: Tenant = client.data(client.get(&["tenants", slug])).await?;
    let consequence = match (removal.adopted, purge) {
        (Some(Disposal::Keep), _) => "give its storage back to its former owners",
        (_, true) => "drop all of its data now",
        (_, false) => "drop its data after the grace period",
    };
    removal.confirmation.ask(&format!("delete the tenant {}, and {consequence}", before.slug), &before.slug)?;
    // By id, in case the slug has passed to another tenant while the operator was typing.
    let request = client
        .delete(&["tenants", &before.id.to_string()])
        .query(&[("purge", purge), ("noBackup", removal.no_backup)])
        .query(&[("adopted", removal.adopted)]);
    if !purge {
        return show_when_done(request, client, output).await;
    }
    let spinner = progress(format!("Purging {}", before.slug), None);
    let purged = match client.complete(request).await? {
        Answer::Direct(tenant) => tenant,
        Answer::AfterJob(_) => Tenant { status: TenantStatus::Purged, ..before },
    };
    drop(spinner);
    output.show(&purged, |tenant| format!("Purged {}.", tenant.slug));
    Ok(())
}
