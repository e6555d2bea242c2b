//! The commands for JWTs, router tokens, API tokens, signing keys and view-as.

use std::time::Duration;

use serde_json::{Value, json};
use tenantry_api_types::words::word;
use tenantry_settings::duration;

use crate::{
    client::Client,
    output::{Failure, Output, columns, table, tell},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a JWT that opens one tenant
    Issue {
        /// The tenant that it opens
        #[arg(long, value_name = "SLUG")]
        tenant: String,
        /// The member whom it stands for [default: nobody, with all of the tenant's features]
        #[arg(long, value_name = "EMAIL")]
        user: Option<String>,
        /// How long it is valid; at most a year
        #[arg(long, default_value = "1h", value_name = "TIME", value_parser = duration)]
        ttl: Duration,
    },
}

pub async fn issue(client: &Client, tenant: &str, user: Option<&str>, ttl: Duration) -> Result<Value, Failure> {
    client.data(client.post(&["tokens"], &json!({ "tenant": tenant, "user": user, "ttlSeconds": ttl.as_secs() }))).await
}

pub async fn run(
    Command::Issue { tenant, user, ttl }: Command,
    client: &Client,
    output: &Output,
) -> Result<(), Failure> {
    output.show(&issue(client, &tenant, user.as_deref(), ttl).await?, |issued| word(&issued["token"]));
    Ok(())
}

#[derive(clap::Subcommand)]
pub enum RouterCommand {
    /// Print a new token, once; it opens every tenant's application login
    Create { name: String },
    /// List router tokens
    List,
    /// Revoke a router token
    Revoke { name: String },
}

pub async fn run_router(command: RouterCommand, client: &Client, output: &Output) -> Result<(), Failure> {
    match command {
        RouterCommand::Create { name } => {
            let created: Value = client.data(client.post(&["router-tokens"], &json!({ "name": name }))).await?;
            output.show(&created, |created| word(&created["token"]));
        }
        RouterCommand::List => {
            let tokens: Vec<Value> = client.data(client.get(&["router-tokens"])).await?;
            output.show(&tokens, |tokens| {
                table(["NAME", "CREATED"], tokens.iter().map(|token| [word(&token["name"]), word(&token["createdAt"])]))
            });
        }
        RouterCommand::Revoke { name } => {
            let revoked: Value = client.data(client.delete(&["router-tokens", &name])).await?;
            output.show(&revoked, |_| format!("Revoked the router token {name}."));
        }
    }
    Ok(())
}

#[derive(clap::Subcommand)]
pub enum ApiCommand {
    /// Print a new token for one tenant, once
    Create {
        slug: String,
        name: String,
        /// What it may do, within the tenant's features
        #[arg(value_name = "PATTERN", required = true)]
        patterns: Vec<String>,
        /// How long it is valid [default: until it is revoked]
        #[arg(long, value_name = "TIME", value_parser = duration)]
        ttl: Option<Duration>,
    },
    /// List a tenant's API tokens
    List { slug: String },
    /// Revoke an API token
    Revoke { slug: String, name: String },
}

pub async fn run_api(command: ApiCommand, client: &Client, output: &Output) -> Result<(), Failure> {
    let request = match command {
        ApiCommand::Create { slug, name, patterns, ttl } => {
            let new =
                json!({ "name": name, "patterns": patterns, "expiresAt": ttl.map(|ttl| chrono::Utc::now() + ttl) });
            client.post(&["tenants", &slug, "api-tokens"], &new)
        }
        ApiCommand::List { slug } => client.get(&["tenants", &slug, "api-tokens"]),
        ApiCommand::Revoke { slug, name } => client.delete(&["tenants", &slug, "api-tokens", &name]),
    };
    let shown = ["name", "patterns", "createdAt", "expiresAt", "id"];
    output.show(&client.data(request).await?, |value: &Value| {
        value.get("token").map_or_else(|| columns(value, &shown), word)
    });
    Ok(())
}

#[derive(clap::Subcommand)]
pub enum KeyCommand {
    /// List the keys; the first one signs
    List,
    /// Sign with a new key; tokens of the old ones stay valid
    Rotate,
    /// Remove an old key, which revokes every token that it has signed
    Retire { id: String },
}

pub async fn run_key(command: KeyCommand, client: &Client, output: &Output) -> Result<(), Failure> {
    let request = match command {
        KeyCommand::List => client.get(&["signing-keys"]),
        KeyCommand::Rotate => client.post(&["signing-keys"], &json!({})),
        KeyCommand::Retire { id } => client.delete(&["signing-keys", &id]),
    };
    output.show(&client.data(request).await?, |keys| columns(keys, &["id", "createdAt"]));
    Ok(())
}

#[derive(clap::Args)]
pub struct ViewAs {
    slug: String,
    /// The member to act as [default: the tenant as a whole]
    #[arg(long, value_name = "EMAIL")]
    user: Option<String>,
    /// Why; the tenant's admins can read it in the audit log
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Allow changes
    #[arg(long)]
    write: bool,
    /// How long; at most an hour
    #[arg(long, default_value = "1h", value_name = "TIME", value_parser = duration)]
    ttl: Duration,
}

pub async fn view_as(
    ViewAs { slug, user, reason, write, ttl }: ViewAs,
    client: &Client,
    output: &Output,
) -> Result<(), Failure> {
    let wish = json!({ "user": user, "reason": reason, "write": write, "ttlSeconds": ttl.as_secs() });
    output.show(&client.data(client.post(&["tenants", &slug, "view-as"], &wish)).await?, |issued: &Value| {
        tell("in a browser, within a minute", word(&issued["url"]), None);
        word(&issued["token"])
    });
    Ok(())
}
