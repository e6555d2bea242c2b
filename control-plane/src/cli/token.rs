use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};

use super::{
    client::Client,
    output::{Failure, Output, table, word},
};
use crate::settings::duration;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a JWT that opens one tenant
    Issue {
        /// The tenant that it opens
        #[arg(long, value_name = "SLUG")]
        tenant: String,
        /// How long it is valid; at most a year
        #[arg(long, default_value = "1h", value_name = "TIME", value_parser = duration)]
        ttl: Duration,
    },
}

pub async fn issue(client: &Client, tenant: &str, ttl: Duration) -> Result<Value, Failure> {
    client.data(client.post(&["tokens"], &json!({ "tenant": tenant, "ttlSeconds": ttl.as_secs() }))).await
}

pub async fn run(Command::Issue { tenant, ttl }: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    output.show(&issue(client, &tenant, ttl).await?, |issued| word(&issued["token"]));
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
            let revoked: Value = client.data(client.request(Method::DELETE, &["router-tokens", &name])).await?;
            output.show(&revoked, |_| format!("Revoked the router token {name}."));
        }
    }
    Ok(())
}
