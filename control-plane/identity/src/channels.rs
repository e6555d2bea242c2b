//! The ways that mail and phone codes go out.

use anyhow::Context;
use lettre::{
    AsyncSmtpTransport, AsyncTransport, Tokio1Executor,
    message::{Mailbox, header::ContentType},
    transport::smtp::extension::ClientId,
};
use serde::{Deserialize, Serialize};
use tenantry_catalog::{Error, ErrorKind, Result};
use tenantry_settings::Settings;
use tokio::sync::Notify;
use uuid::Uuid;

use crate::signed::Endpoint;

#[derive(Serialize, Deserialize)]
pub enum Message {
    Mail { to: String, subject: String, text: String },
    PhoneCode { phone: String, code: String, tenant: String },
}

/// The delivery channels that are configured.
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

    pub async fn send(&self, id: Uuid, message: Message) -> anyhow::Result<()> {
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
