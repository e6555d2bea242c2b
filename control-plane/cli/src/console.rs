//! `console`: a link that signs the operator in.

use std::time::Duration;

use serde_json::json;
use tenantry_api_types::operators::{self, ConsoleLink};

use crate::{
    client::Client,
    output::{Failure, Output, tell},
};

/// Makes a sign-in link that is valid for `lifetime`, or else for the server's default.
pub async fn link(client: &Client, lifetime: Option<Duration>) -> Result<String, Failure> {
    let wish = json!({ "ttlSeconds": lifetime.map(|lifetime| lifetime.as_secs()) });
    let link: ConsoleLink = client.data(client.post(&["console-links"], &wish)).await?;
    Ok(format!("{}{}", client.origin(), link.path.expose()))
}

pub async fn run(client: &Client, output: &Output) -> Result<(), Failure> {
    let url = link(client, None).await?;
    if operators::lacks_tls(&url) {
        let help = "set TENANTRY_URL to its HTTPS address, or to localhost through a tunnel";
        tell("warning", "the console keeps no session over plain HTTP", Some(help));
    }
    output.show(&json!({ "url": url }), |_| url.clone());
    Ok(())
}
