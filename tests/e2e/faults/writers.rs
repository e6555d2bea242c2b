//! Each tenant's clients: one through each process's router, one through their gateways, and one with a direct login.

use std::time::{Duration, Instant};

use reqwest::Method;
use serde_json::{Value, json};
use tenantry_tenant_schema::Session;
use tokio::time::sleep;

use super::{Run, operations::POLL};
use crate::harness::{Reply, at, connect};

pub const ROUTED_WRITES: &str = "writes acknowledged by a router";
pub const DIRECT_WRITES: &str = "writes acknowledged to a direct login";
pub const GATEWAY_WRITES: &str = "writes acknowledged by a gateway";
pub const ROUTED_READS: &str = "reads answered by a router";
const ROUTED_PAUSE: Duration = Duration::from_millis(400);
const GATEWAY_PAUSE: Duration = Duration::from_millis(200);
const DIRECT_PAUSE: Duration = Duration::from_millis(50);

impl Run {
    /// From the tenant's creation until it is gone, whatever is being done to it.
    pub(super) async fn write_to(&self, slug: &str) {
        self.until(|now| now.over || now.live.contains(slug)).await;
        // A client whose last turn was slow waits longer, so that a busy machine has time left for the jobs.
        let goes_on = async |pause: Duration, turn: &mut Instant| {
            sleep(pause + (turn.elapsed() * 3).min(pause * 5)).await;
            *turn = Instant::now();
            let now = self.progress.borrow();
            !now.over && now.live.contains(slug)
        };
        let routed = async |server| {
            let (mut token, mut turn) = (None, Instant::now());
            while goes_on(ROUTED_PAUSE, &mut turn).await {
                if self.write_routed(server, slug, &mut token).await {
                    let path = "/rest/v1/notes?select=body&order=id.desc&limit=5";
                    if self.route(slug, &mut token, self.stage.routed(server, Method::GET, slug, path)).await {
                        self.report.count(ROUTED_READS);
                    }
                }
            }
        };
        let direct = async {
            let (mut url, mut turn) = (None, Instant::now());
            while goes_on(POLL, &mut turn).await {
                let Some(session) = self.log_in(slug, &mut url).await else { continue };
                while goes_on(DIRECT_PAUSE, &mut turn).await && self.write_directly(slug, &session).await {}
            }
        };
        // It fetches its URL once, and goes to the other process when it loses its connection.
        let pooled = async {
            let (mut url, mut turn, mut addresses) = (None, Instant::now(), self.stage.sql_addresses.iter().cycle());
            while goes_on(POLL, &mut turn).await {
                if url.is_none() {
                    url = self.fetch(&format!("/v1/tenants/{slug}/url"), json!({ "gateway": true }), "url").await;
                }
                let Some(url) = url.as_ref().zip(addresses.next()).map(|(url, address)| at(address, url)) else {
                    continue;
                };
                let Ok(session) = connect(&url).await else { continue };
                while goes_on(GATEWAY_PAUSE, &mut turn).await && self.write_pooled(slug, &session).await {}
            }
        };
        tokio::join!(routed(0), routed(1), pooled, direct);
    }

    async fn write_pooled(&self, slug: &str, session: &Session) -> bool {
        let note = self.ledger.tenant(slug).next_note(slug);
        let sql = "WITH new AS (INSERT INTO notes (body) VALUES ($1)) SELECT body FROM notes ORDER BY id DESC LIMIT 5";
        let Ok(rows) = session.query(sql, &[&note]).await else { return false };
        if let Some(row) = rows.iter().find(|row| !self.ledger.tenant(slug).may_hold(row.get(0))) {
            self.report.find(format!("{slug} was answered with {} through a gateway", row.get::<_, &str>(0)));
        }
        self.acknowledge(slug, note, GATEWAY_WRITES);
        true
    }

    pub(super) async fn write_routed(&self, server: usize, slug: &str, token: &mut Option<String>) -> bool {
        let note = self.ledger.tenant(slug).next_note(slug);
        let request = self.stage.routed(server, Method::POST, slug, "/rest/v1/notes?select=body");
        let request = request.header("prefer", "return=representation").json(&json!({ "body": note }));
        let acknowledged = self.route(slug, token, request).await;
        if acknowledged {
            self.acknowledge(slug, note, ROUTED_WRITES);
        }
        acknowledged
    }

    pub(super) async fn write_directly(&self, slug: &str, session: &Session) -> bool {
        let note = self.ledger.tenant(slug).next_note(slug);
        // As a client would that is set on writing.
        let insert = format!("BEGIN READ WRITE; INSERT INTO notes (body) VALUES ('{note}'); COMMIT");
        let acknowledged = session.batch_execute(&insert).await.is_ok();
        if acknowledged {
            self.acknowledge(slug, note, DIRECT_WRITES);
        }
        acknowledged
    }

    fn acknowledge(&self, slug: &str, note: String, tally: &str) {
        self.ledger.tenant(slug).required.push(note);
        self.report.count(tally);
    }

    /// Keeps to the URL that it has for as long as that lets it in, as an application would after a move.
    pub(super) async fn log_in(&self, slug: &str, url: &mut Option<String>) -> Option<Session> {
        if let Some(known) = url
            && let Ok(session) = connect(known).await
        {
            return Some(session);
        }
        *url = Some(self.fetch(&format!("/v1/tenants/{slug}/url"), json!({}), "url").await?);
        connect(url.as_ref()?).await.ok()
    }

    /// Whether the request succeeded. Every row in the answer must be the tenant's.
    async fn route(&self, slug: &str, token: &mut Option<String>, request: reqwest::RequestBuilder) -> bool {
        if token.is_none() {
            *token = self.fetch("/v1/tokens", json!({ "tenant": slug }), "token").await;
        }
        let Some(bearer) = token else { return false };
        match self.send(request.bearer_auth(bearer)).await {
            Some(Reply { status: 200 | 201, body, .. }) => {
                let is_own = |row: &Value| self.ledger.tenant(slug).may_hold(row["body"].as_str().unwrap_or(""));
                if !body.as_array().is_some_and(|rows| !rows.is_empty() && rows.iter().all(is_own)) {
                    self.report.find(format!("{slug} was answered with rows that are not its own, or none: {body}"));
                }
                return true;
            }
            Some(Reply { status: 401, .. }) => *token = None,
            _ => {}
        }
        self.report.count("routed requests that were refused or not answered");
        false
    }

    async fn fetch(&self, path: &str, body: Value, field: &str) -> Option<String> {
        let reply = self.send(self.stage.admin(Method::POST, path).json(&body)).await?;
        Some(reply.body["data"][field].as_str()?.to_owned())
    }
}
