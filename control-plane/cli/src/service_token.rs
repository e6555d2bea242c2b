//! `service-token`: manages the tokens with which services fetch tenants' URLs.

use std::time::Duration;

use tenantry_api_types::{
    service_tokens::{NewServiceToken, ServiceToken},
    words::{counted, time, word},
};
use tenantry_settings::duration;

use crate::{
    client::Client,
    output::{Failure, Output, table},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a new token, once
    #[command(group = clap::ArgGroup::new("scope").required(true))]
    Create {
        name: String,
        /// It opens these tenants
        #[arg(long = "tenant", value_name = "SLUG", group = "scope")]
        tenants: Vec<String>,
        /// It opens the tenants that have this label at the time
        #[arg(long, group = "scope")]
        label: Option<String>,
        /// It opens every tenant
        #[arg(long, group = "scope")]
        all_tenants: bool,
        /// How long it is valid [default: until it is revoked]
        #[arg(long, value_name = "TIME", value_parser = duration)]
        ttl: Option<Duration>,
    },
    /// List service tokens
    List,
    /// Revoke a service token; URLs that it has fetched work until their passwords are rotated
    Revoke { name: String },
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    match command {
        Command::Create { name, tenants, label, all_tenants, ttl } => {
            let new = NewServiceToken { name, tenants, label, all_tenants, ttl_seconds: ttl.map(|ttl| ttl.as_secs()) };
            let created: ServiceToken = client.data(client.post(&["service-tokens"], &new)).await?;
            output.show(&created, |created| word(&created.token));
        }
        Command::List => {
            let row = |token: &ServiceToken| {
                let scope = match &token.label {
                    _ if token.all_tenants => "all tenants".to_owned(),
                    Some(label) => format!("the label {label}"),
                    None => counted(token.tenant_ids.len(), "tenant"),
                };
                [word(&token.name), scope, time(token.created_at), time(token.expires_at)]
            };
            let tokens: Vec<ServiceToken> = client.data(client.get(&["service-tokens"])).await?;
            output.show(&tokens, |tokens| table(["NAME", "OPENS", "CREATED", "EXPIRES"], tokens.iter().map(row)));
        }
        Command::Revoke { name } => {
            let revoked: ServiceToken = client.data(client.delete(&["service-tokens", &name])).await?;
            output.show(&revoked, |_| format!("Revoked the service token {name}."));
        }
    }
    Ok(())
}
