//! `gateway`.

use tenantry_api_types::{
    gateway::{GatewayFilter, GatewayStatus},
    words::{counted, word},
};

use crate::{
    client::Client,
    output::{Failure, Output, table},
};

pub async fn run(tenant: Option<String>, client: &Client, output: &Output) -> Result<(), Failure> {
    let status: GatewayStatus = client.data(client.get(&["gateway"]).query(&GatewayFilter { tenant })).await?;
    output.show(&status, |GatewayStatus { servers, silent_servers, clients, active, pinned, pins }| {
        if servers + silent_servers == 0 {
            return "No server has a gateway. Start one with TENANTRY_SQL_LISTEN.".into();
        }
        let (clients, servers) = (counted(*clients as usize, "client"), counted(*servers, "server"));
        let summary = format!("{clients} on {servers}: {active} with a server connection, {pinned} pinned.");
        let rows = pins.iter().map(|pins| [pins.slug.clone(), pins.reason.clone(), word(&pins.clients)]);
        if pins.is_empty() {
            summary
        } else {
            format!("{summary}\n\n{}", table(["TENANT", "PINNED BY", "CLIENTS"], rows))
        }
    });
    match status.silent_servers {
        0 => Ok(()),
        silent => Err(Failure::new(
            "unanswered",
            format!("the clients of {} are not counted: no answer", counted(silent, "server")),
        )),
    }
}
