//! `webhook`: manages webhooks and their deliveries.

use serde_json::{Value, json};
use tenantry_api_types::{
    ids::DeliveryId,
    webhooks::{DeliveryFilter, DeliveryStatus},
    words::{counted, word},
};

use crate::{
    client::Client,
    flags::{flags, one_of},
    output::{Failure, Output, columns},
};

const FIELDS: &[&str] = &["name", "origin", "events", "paused", "createdAt"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make or change a webhook; a new secret is printed, once
    Set {
        name: String,
        /// Where events are posted
        #[arg(long)]
        url: Option<String>,
        /// Send only these, such as tenant.created [default: all]
        #[arg(long = "event", value_name = "EVENT", value_delimiter = ',')]
        events: Option<Vec<String>>,
        /// Send all events again, after --event
        #[arg(long, conflicts_with = "events")]
        all_events: bool,
        /// Events wait while it is paused
        #[arg(long, value_name = "BOOL")]
        paused: Option<bool>,
        /// Sign with a new secret from now on
        #[arg(long)]
        rotate_secret: bool,
    },
    /// List webhooks
    List,
    /// Remove a webhook, with its log and what it has not been sent
    Remove { name: String },
    /// Queue the event webhook.test
    Test { name: String },
    /// List a webhook's deliveries, newest first
    Log {
        name: String,
        #[command(flatten)]
        filter: DeliveryFilterFlags,
        /// At most this many
        #[arg(long, default_value = "100", value_name = "N")]
        limit: usize,
    },
    /// Send one delivery again now, or all that have not arrived
    Retry { name: String, delivery: Option<DeliveryId> },
}

flags! {
    pub struct DeliveryFilterFlags for DeliveryFilter {
        /// Only deliveries with this status
        #[arg(long, value_parser = one_of::<DeliveryStatus>())]
        status: Option<DeliveryStatus>,
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    match command {
        Command::Set { name, url, events, all_events, paused, rotate_secret } => {
            let events = events.or_else(|| all_events.then(Vec::new));
            let change = json!({ "url": url, "events": events, "paused": paused, "rotateSecret": rotate_secret });
            let set: Value = client.data(client.put(&["webhooks", &name], &change)).await?;
            output.show(&set, |set| set["secret"].as_str().map_or_else(|| columns(set, FIELDS), str::to_owned));
        }
        Command::List => output.show(&client.data(client.get(&["webhooks"])).await?, |all| columns(all, FIELDS)),
        Command::Remove { name } => {
            let removed: Value = client.data(client.delete(&["webhooks", &name])).await?;
            output.show(&removed, |_| format!("Removed the webhook {name}."));
        }
        Command::Test { name } => {
            let queued: Value = client.data(client.post(&["webhooks", &name, "test"], &json!({}))).await?;
            output.show(&queued, |_| format!("Queued. `tenantry webhook log {name}` shows the answer."));
        }
        Command::Log { name, filter, limit } => {
            output.show(
                &client.list(&["webhooks", &name, "deliveries"], &DeliveryFilter::from(filter), Some(limit)).await?[..],
                log,
            );
        }
        Command::Retry { name, delivery } => {
            let retry = client.post(&["webhooks", &name, "retry"], &json!({ "delivery": delivery }));
            output.show(&client.data(retry).await?, |retried: &Value| {
                format!("Queued {} again.", counted(retried["queued"].as_u64().unwrap_or_default(), "event"))
            });
        }
    }
    Ok(())
}

fn log(deliveries: &[Value]) -> String {
    let row = |delivery: &Value| {
        let last = delivery["attempts"].as_array().and_then(|attempts| attempts.last());
        let mut row = delivery.clone();
        row["tenant"] = delivery["data"]["slug"].clone();
        row["lastAnswer"] = last.map(|last| word(&last["status"]) + &word(&last["error"])).into();
        row
    };
    columns(
        &deliveries.iter().map(row).collect(),
        &["id", "event", "tenant", "status", "lastAnswer", "createdAt", "dueAt"],
    )
}
