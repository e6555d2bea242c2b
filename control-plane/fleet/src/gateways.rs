//! Questions to the gateways of all servers, and their answers. Both travel as the catalog's notifications, so a
//! gateway has heard every change that was committed before it is asked.

use std::{collections::BTreeMap, time::Duration};

use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tenantry_api_types::{
    gateway::{GatewayFilter, GatewayStatus, PinnedClients},
    ids::ServerId,
};
use tenantry_catalog::{Catalog, Result};
use tenantry_protocol::{GatewayQuestion, GatewayReport, Pins};
use tenantry_tenant_schema::TenantId;
use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    time::timeout,
};
use uuid::Uuid;

use crate::{context::Fleet, tenants};

/// A server that was killed stays listed for a while, and never answers.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
const ANSWERS_AT_ONCE: usize = 32;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Message {
    Question { id: Uuid, question: GatewayQuestion },
    Answer { id: Uuid, server: ServerId, report: GatewayReport },
}

pub struct Answers {
    pub reports: Vec<GatewayReport>,
    /// How many servers with a gateway gave none in time.
    pub silent: usize,
}

async fn send(catalog: &Catalog, message: &Message) -> Result<()> {
    let text = serde_json::to_string(message).expect("it is plain data");
    sqlx::query("SELECT pg_notify('tenantry_gateways', $1)").bind(text).execute(catalog.db()).await?;
    Ok(())
}

/// Passes over what a newer server may say.
async fn receive(messages: &mut Receiver<String>) -> Option<Message> {
    loop {
        match messages.recv().await.map(|text| serde_json::from_str(&text)) {
            Ok(Ok(message)) => return Some(message),
            Err(RecvError::Closed) => return None,
            _ => {}
        }
    }
}

pub async fn ask(catalog: &Catalog, question: GatewayQuestion) -> Result<Answers> {
    let listed = sqlx::query_scalar("SELECT id FROM servers WHERE has_gateway AND expires_at > now()");
    let mut awaited: Vec<ServerId> = listed.fetch_all(catalog.db()).await?;
    let mut reports = Vec::new();
    if !awaited.is_empty() {
        let asked = Uuid::new_v4();
        let mut messages = catalog.notifications.gateways.subscribe();
        send(catalog, &Message::Question { id: asked, question }).await?;
        let collect = async {
            while !awaited.is_empty()
                && let Some(message) = receive(&mut messages).await
            {
                if let Message::Answer { id, server, report } = message
                    && id == asked
                {
                    awaited.retain(|other| *other != server);
                    reports.push(report);
                }
            }
        };
        let _ = timeout(ANSWER_TIMEOUT, collect).await;
    }
    Ok(Answers { reports, silent: awaited.len() })
}

pub async fn status(catalog: &Catalog, filter: GatewayFilter) -> Result<GatewayStatus> {
    let tenant = match filter.tenant {
        Some(name) => Some(tenants::find(catalog.db(), &name).await?.id),
        None => None,
    };
    let Answers { reports, silent } = ask(catalog, GatewayQuestion::Clients(tenant)).await?;
    let mut status = GatewayStatus { servers: reports.len(), silent_servers: silent, ..GatewayStatus::default() };
    let mut pins = BTreeMap::<_, u32>::new();
    for report in reports {
        status.clients += report.clients;
        status.active += report.active;
        status.pinned += report.pinned;
        for Pins { tenant, reason, clients } in report.pins {
            *pins.entry((tenant, reason)).or_default() += clients;
        }
    }
    let slugs = sqlx::query_as("SELECT id, slug FROM tenants WHERE id = ANY($1)");
    let ids: Vec<_> = pins.keys().map(|(tenant, _)| *tenant).collect();
    let slugs: BTreeMap<TenantId, String> = slugs.bind(ids).fetch_all(catalog.db()).await?.into_iter().collect();
    let named =
        |((tenant, reason), clients)| Some(PinnedClients { slug: slugs.get(&tenant)?.clone(), reason, clients });
    status.pins = pins.into_iter().filter_map(named).collect();
    status.pins.sort_by(|a, b| b.clients.cmp(&a.clients).then(a.slug.cmp(&b.slug)));
    Ok(status)
}

/// Answers for this server's gateway, for the life of the process.
pub async fn answer<F: Future<Output = GatewayReport>>(fleet: &Fleet, gateway: impl Fn(GatewayQuestion) -> F) {
    let messages = fleet.catalog.notifications.gateways.subscribe();
    let messages = stream::unfold(messages, |mut messages| async { Some((receive(&mut messages).await?, messages)) });
    let gateway = &gateway;
    let answer = |message| async move {
        let Message::Question { id, question } = message else { return };
        let answer = Message::Answer { id, server: fleet.server.id, report: gateway(question).await };
        if let Err(error) = send(&fleet.catalog, &answer).await {
            tracing::debug!(%error, "cannot answer a question to the gateway");
        }
    };
    messages.for_each_concurrent(ANSWERS_AT_ONCE, answer).await;
}
