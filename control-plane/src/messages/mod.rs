//! Mail and phone codes. They are queued with the change that causes them, so no answer waits for a mail server.

pub mod signed;

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use futures_util::future::join_all;
use lettre::{
    AsyncSmtpTransport, AsyncTransport, Tokio1Executor,
    message::{Mailbox, header::ContentType},
    transport::smtp::extension::ClientId,
};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_catalog::{Code, Error, ErrorKind, Result};
use tenantry_settings::Settings;
use tokio::{sync::Notify, time::timeout};
use uuid::Uuid;

use self::signed::Endpoint;
use crate::app::App;

const SEND_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Serialize, Deserialize)]
pub enum Message {
    Mail { to: String, subject: String, text: String },
    PhoneCode { phone: String, code: String, tenant: String },
}

/// The ways out that are set up.
pub struct Channels {
    smtp: Option<AsyncSmtpTransport<Tokio1Executor>>,
    from: Mailbox,
    sms: Option<Endpoint>,
    to_log: bool,
    pub queued: Notify,
}

impl Channels {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let access = &settings.access;
        let smtp = access.smtp_url.as_ref().map(|url| transport(url.expose().trim(), &settings.base_domain));
        let smtp = smtp.map(|smtp| {
            smtp.context(
                "TENANTRY_SMTP_URL is not a URL such as smtps://USER:PASSWORD@HOST or smtp://HOST:587?tls=required",
            )
        });
        let sms = access.sms_webhook_url.as_ref().zip(access.sms_webhook_secret.as_ref()).map(|(url, secret)| {
            Endpoint::new(url.expose(), secret)
                .map_err(|problem| anyhow::anyhow!("TENANTRY_SMS_WEBHOOK_URL or its secret: {problem}"))
        });
        Ok(Self {
            smtp: smtp.transpose()?,
            from: access.mail_from.clone().map_or_else(|| format!("no-reply@{}", settings.base_domain).parse(), Ok)?,
            sms: sms.transpose()?,
            to_log: access.log_messages,
            queued: Notify::new(),
        })
    }

    pub fn has_mail(&self) -> bool {
        self.smtp.is_some() || self.to_log
    }

    pub fn has_sms(&self) -> bool {
        self.sms.is_some() || self.to_log
    }

    pub fn require_mail(&self) -> Result<()> {
        self.has_mail().then_some(()).ok_or_else(|| not_set_up("mail", "TENANTRY_SMTP_URL"))
    }

    pub fn require_sms(&self) -> Result<()> {
        self.has_sms().then_some(()).ok_or_else(|| not_set_up("codes to phones", "TENANTRY_SMS_WEBHOOK_URL"))
    }

    async fn send(&self, id: Uuid, message: Message) -> anyhow::Result<()> {
        match (message, &self.smtp, &self.sms) {
            (Message::Mail { to, subject, text }, Some(smtp), _) => {
                let mail = lettre::Message::builder()
                    .from(self.from.clone())
                    .to(Mailbox::new(None, to.parse()?))
                    .subject(subject);
                let mail = mail
                    .message_id(Some(format!("<{id}@{}>", self.from.email.domain())))
                    .header(ContentType::TEXT_PLAIN);
                smtp.send(mail.body(text)?).await?;
            }
            (Message::PhoneCode { phone, code, tenant }, _, Some(sms)) => {
                let data = serde_json::json!({ "phone": phone, "code": code, "tenant": tenant });
                let body = serde_json::json!({ "type": "phone.code", "timestamp": chrono::Utc::now(), "data": data });
                let status = sms.post(id, &body.to_string()).await.map_err(anyhow::Error::msg)?;
                anyhow::ensure!(status.is_success(), "the webhook answered {status}");
            }
            _ if !self.to_log => anyhow::bail!("this process has no way to send it"),
            (Message::Mail { to, subject, text }, ..) => tracing::info!("mail to {to}: {subject}\n\n{text}"),
            (Message::PhoneCode { phone, code, .. }, ..) => tracing::info!("code for {phone}: {code}"),
        }
        Ok(())
    }
}

/// It greets with the URL's path, or else with the base domain. Relays refuse lettre's own `EHLO [127.0.0.1]`.
fn transport(url: &str, base_domain: &str) -> Option<AsyncSmtpTransport<Tokio1Executor>> {
    let mut builder = AsyncSmtpTransport::<Tokio1Executor>::from_url(url).ok()?;
    if url::Url::parse(url).ok()?.path().trim_matches('/').is_empty() {
        builder = builder.hello_name(ClientId::Domain(base_domain.to_owned()));
    }
    Some(builder.build())
}

fn not_set_up(what: &str, variable: &str) -> Error {
    Error::new(ErrorKind::Conflict, "not_set_up", format!("this platform sends no {what}"))
        .help(format!("its operator can set {variable}"))
}

/// It is tried until it is sent, or until what it holds has expired.
pub async fn queue(app: &App, tx: &mut PgConnection, user: Uuid, message: &Message, lifetime: Duration) -> Result<()> {
    let id = Uuid::new_v4();
    let insert = sqlx::query("INSERT INTO messages (id, user_id, sealed, expires_at) VALUES ($1, $2, $3, now() + $4)")
        .bind(id)
        .bind(user);
    insert.bind(app.catalog.keyring.seal(id, message)).bind(lifetime).execute(tx).await?;
    Ok(())
}

/// Runs for as long as the process does.
pub async fn deliver(app: Arc<App>) {
    while app.channels.has_mail() || app.channels.has_sms() {
        match deliver_due(&app).await {
            Ok(1..) => continue,
            Err(error) if !error.is(Code::CatalogUnavailable) => tracing::error!(%error, "cannot deliver messages"),
            _ => {}
        }
        let _ = timeout(Duration::from_secs(2), app.channels.queued.notified()).await;
    }
}

async fn deliver_due(app: &App) -> Result<usize> {
    // Putting it off is the claim: if this process dies, another sends it then.
    let claim = "UPDATE messages SET attempts = attempts + 1, due_at = now() + $1 * 2 WHERE id IN (
                     SELECT id FROM messages WHERE due_at <= now() AND expires_at > now() ORDER BY due_at LIMIT 8 FOR UPDATE SKIP LOCKED)
                 RETURNING id, sealed";
    let due: Vec<(Uuid, Vec<u8>)> = sqlx::query_as(claim).bind(SEND_TIMEOUT).fetch_all(app.db()).await?;
    let sent = join_all(due.iter().map(|(id, sealed)| deliver_one(app, *id, sealed))).await;
    sent.into_iter().collect::<Result<Vec<_>>>().map(|sent| sent.len())
}

async fn deliver_one(app: &App, id: Uuid, sealed: &[u8]) -> Result<()> {
    let sending = timeout(SEND_TIMEOUT, app.channels.send(id, app.catalog.keyring.unseal(id, sealed)?));
    let sql = match sending.await.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer"))) {
        Ok(()) => "DELETE FROM messages WHERE id = $1",
        Err(error) => {
            tracing::warn!(%id, %error, "a message was not sent, and will be tried again");
            metrics::counter!("tenantry_message_failures_total").increment(1);
            "UPDATE messages SET due_at = now() + interval '1 second' * 2 ^ least(attempts, 12) WHERE id = $1"
        }
    };
    sqlx::query(sql).bind(id).execute(app.db()).await?;
    Ok(())
}
