//! Commands for what decides who may do what: features, types, roles, permissions, sites, relationships and shares.

use std::time::Duration;

use serde_json::{Map, Value, json};
use tenantry_api_types::{
    access::{PermissionText, RoleChange, ShareLevel, SiteChange},
    limits,
    tenants::Tenant,
    words::word,
};
use tenantry_settings::duration;

use crate::{
    client::Client,
    flags::{flags, one_of},
    input::Confirmation,
    output::{Failure, Output, columns},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Set what a tenant's people can be allowed at all
    #[command(subcommand)]
    Feature(Feature),
    /// Define types of tenant, each with default features
    #[command(subcommand)]
    Type(Type),
    /// Define roles, which are the same in every tenant
    #[command(subcommand)]
    Role(Role),
    /// Keep the list of permissions that wildcards expand to when they are shown
    #[command(subcommand)]
    Permission(Permission),
    /// Manage a tenant's sites, such as factories and depots
    #[command(subcommand)]
    Site(Site),
    /// Record which tenant supplies which
    #[command(subcommand)]
    Relationship(Relationship),
    /// Let one tenant's members view or edit one feature of another's data
    #[command(subcommand)]
    Share(Share),
}

#[derive(clap::Subcommand)]
pub enum Feature {
    /// Replace a tenant's features
    Set {
        slug: String,
        /// Such as orders.* or reports.view
        #[arg(value_name = "PATTERN", required_unless_present = "none")]
        patterns: Vec<String>,
        /// Leave it no feature at all
        #[arg(long, conflicts_with = "patterns")]
        none: bool,
    },
    /// Show a tenant's features
    List { slug: String },
    /// Give a tenant its types' defaults, or every feature if it has no type
    Reset { slug: String },
}

#[derive(clap::Subcommand)]
pub enum Type {
    /// Make a type, or replace its default features; tenants that have it keep theirs
    Set {
        name: String,
        #[arg(value_name = "PATTERN")]
        patterns: Vec<String>,
    },
    /// List types
    List,
    /// Remove a type that no tenant has
    Remove { name: String },
}

#[derive(clap::Subcommand)]
pub enum Role {
    /// Make a role, or replace its patterns
    Set {
        name: String,
        #[command(flatten)]
        change: RoleChangeFlags,
    },
    /// List roles
    List,
    /// Remove a role that no member has
    Remove { name: String },
}

#[derive(clap::Subcommand)]
pub enum Permission {
    /// Add a permission to the list, or describe it anew
    Set {
        code: String,
        #[command(flatten)]
        text: PermissionTextFlags,
    },
    /// Show the list
    List,
    /// Take a permission off the list
    Remove { code: String },
}

#[derive(clap::Subcommand)]
pub enum Site {
    /// Make or change a site
    Set {
        slug: String,
        site: String,
        #[command(flatten)]
        change: SiteChangeFlags,
    },
    /// List a tenant's sites
    List { slug: String },
    /// Remove a site for good; `site set --active false` only closes it
    Remove {
        slug: String,
        site: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

#[derive(clap::Args)]
pub struct Edge {
    seller: String,
    buyer: String,
    /// What kind of relationship it is
    #[arg(long, default_value = "trade")]
    kind: String,
}

#[derive(clap::Subcommand)]
pub enum Relationship {
    /// Make one tenant the supplier of another
    Set {
        #[command(flatten)]
        edge: Edge,
        /// A JSON object of your own, which members at both ends can read
        #[arg(long, value_name = "JSON", value_parser = limits::parse_object)]
        metadata: Option<serde_json::Map<String, Value>>,
    },
    /// List a tenant's clients and suppliers
    List { slug: String },
    /// Remove a relationship
    Remove(Edge),
}

#[derive(clap::Args)]
pub struct Shared {
    /// The tenant whose data it is
    slug: String,
    feature: String,
    /// The tenant whose members may use it
    #[arg(long, value_name = "SLUG")]
    with: String,
}

#[derive(clap::Subcommand)]
pub enum Share {
    /// Grant a share, or change its level or its end
    Set {
        #[command(flatten)]
        shared: Shared,
        #[arg(long, default_value = "view", value_parser = one_of::<ShareLevel>())]
        level: ShareLevel,
        /// How long it lasts [default: until it is removed]
        #[arg(long, value_name = "TIME", value_parser = duration)]
        ttl: Option<Duration>,
    },
    /// List the shares that a tenant gives and holds
    List { slug: String },
    /// End a share
    Remove(Shared),
}

flags! {
    pub struct PermissionTextFlags for PermissionText {
        /// What people call it
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// What it allows
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
        /// The group that it is shown in
        #[arg(long, value_name = "TEXT")]
        category: Option<String>,
    }
}

flags! {
    pub struct RoleChangeFlags for RoleChange {
        /// Such as orders.*, *.view or orders.edit
        #[arg(value_name = "PATTERN", required = true)]
        patterns: Vec<String>,
        /// A short code that also names it; empty removes it
        #[arg(long)]
        code: Option<String>,
    }
}

flags! {
    pub struct SiteChangeFlags for SiteChange {
        /// Its name for people [default: the slug]
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// A short code, unique in the tenant
        #[arg(long)]
        code: Option<String>,
        /// Where it is
        #[arg(long, value_name = "TEXT")]
        location: Option<String>,
        /// Such as Europe/Riga
        #[arg(long, value_name = "ZONE")]
        time_zone: Option<String>,
        /// A JSON object of your own
        #[arg(long, value_name = "JSON", value_parser = limits::parse_object)]
        settings: Option<Map<String, Value>>,
        /// Nobody can choose a site that is not active
        #[arg(long, value_name = "BOOL")]
        active: Option<bool>,
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let (request, shown): (_, &[&str]) = match command {
        Command::Feature(command) => return features(command, client, output).await,
        Command::Type(command) => {
            let request = match command {
                Type::Set { name, patterns } => client.put(&["types", &name], &json!({ "features": patterns })),
                Type::List => client.get(&["types"]),
                Type::Remove { name } => client.delete(&["types", &name]),
            };
            (request, &["name", "features"])
        }
        Command::Role(command) => {
            let request = match command {
                Role::Set { name, change } => client.put(&["roles", &name], &RoleChange::from(change)),
                Role::List => client.get(&["roles"]),
                Role::Remove { name } => client.delete(&["roles", &name]),
            };
            (request, &["name", "code", "patterns"])
        }
        Command::Permission(command) => {
            let request = match command {
                Permission::Set { code, text } => client.put(&["permissions", &code], &PermissionText::from(text)),
                Permission::List => client.get(&["permissions"]),
                Permission::Remove { code } => client.delete(&["permissions", &code]),
            };
            (request, &["code", "name", "category", "description"])
        }
        Command::Site(command) => {
            let request = match command {
                Site::Set { slug, site, change } => {
                    client.put(&["tenants", &slug, "sites", &site], &SiteChange::from(change))
                }
                Site::List { slug } => client.get(&["tenants", &slug, "sites"]),
                Site::Remove { slug, site, confirmation } => {
                    confirmation.ask(&format!("remove the site {site}, whose rows then belong to no site"), &site)?;
                    client.delete(&["tenants", &slug, "sites", &site])
                }
            };
            (request, &["slug", "name", "code", "location", "timeZone", "active", "id"])
        }
        Command::Relationship(command) => {
            let request = match command {
                Relationship::Set { edge: Edge { seller, buyer, kind }, metadata } => {
                    client.put(&["tenants", &seller, "clients", &buyer, &kind], &json!({ "metadata": metadata }))
                }
                Relationship::List { slug } => client.get(&["tenants", &slug, "relationships"]),
                Relationship::Remove(Edge { seller, buyer, kind }) => {
                    client.delete(&["tenants", &seller, "clients", &buyer, &kind])
                }
            };
            (request, &["side", "slug", "name", "kind", "metadata"])
        }
        Command::Share(command) => {
            let request = match command {
                Share::Set { shared: Shared { slug, feature, with }, level, ttl } => {
                    let share = json!({ "level": level, "expiresAt": ttl.map(|ttl| chrono::Utc::now() + ttl) });
                    client.put(&["tenants", &slug, "shares", &with, &feature], &share)
                }
                Share::List { slug } => client.get(&["tenants", &slug, "shares"]),
                Share::Remove(Shared { slug, feature, with }) => {
                    client.delete(&["tenants", &slug, "shares", &with, &feature])
                }
            };
            (request, &["tenant", "feature", "with", "level", "expiresAt"])
        }
    };
    output.show(&client.data(request).await?, |value| columns(value, shown));
    Ok(())
}

async fn features(command: Feature, client: &Client, output: &Output) -> Result<(), Failure> {
    let request = match command {
        Feature::Set { slug, patterns, .. } => {
            client.put(&["tenants", &slug, "features"], &json!({ "features": patterns }))
        }
        Feature::List { slug } => client.get(&["tenants", &slug]),
        Feature::Reset { slug } => client.delete(&["tenants", &slug, "features"]),
    };
    let tenant: Tenant = client.data(request).await?;
    output.show(&json!({ "slug": tenant.slug, "features": tenant.features }), |_| match tenant.features.as_deref() {
        None => format!("{} has every feature.", word(&tenant.slug)),
        Some([]) => format!("{} has no feature.", word(&tenant.slug)),
        Some(features) => features.join("\n"),
    });
    Ok(())
}
