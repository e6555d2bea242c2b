//! The settings for people: sign-in, mail, phone codes, browsers, and an outside identity provider.

use std::time::Duration;

use clap::{Args, value_parser};
use tenantry_protocol::Provider;
use tenantry_tenant_schema::Secret;
use url::Url;

use crate::values::{day_or_more, origin, seconds_or_more, web_url};

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Access")]
pub struct AccessSettings {
    /// How people reach the base domain, for links [default: https:// and the base domain; on localhost, this router]
    #[arg(long, env = "TENANTRY_PUBLIC_URL", value_name = "URL", value_parser = web_url)]
    pub public_url: Option<Url>,
    /// Origins whose pages may call the router, such as https://app.example.com, https://*.example.com or *
    #[arg(long, env = "TENANTRY_CORS_ORIGINS", value_delimiter = ',', value_name = "LIST", value_parser = origin)]
    pub cors_origins: Vec<String>,
    /// A tenant's requests a second in each process, unless it has a limit of its own; 0 is none
    #[arg(long, env = "TENANTRY_RATE_LIMIT", default_value = "0", value_name = "N", value_parser = value_parser!(u32).range(..=1_000_000))]
    pub rate_limit: u32,
    /// Give every new user a personal tenant
    #[arg(long, env = "TENANTRY_PERSONAL_TENANTS", value_parser = clap::builder::BoolishValueParser::new())]
    pub personal_tenants: bool,
    /// How long a signed-in user's JWT is valid
    #[arg(long, env = "TENANTRY_TOKEN_LIFETIME", default_value = "15m", value_name = "TIME", value_parser = seconds_or_more)]
    pub token_lifetime: Duration,
    /// A session that is not refreshed for this long ends
    #[arg(long, env = "TENANTRY_SESSION_IDLE", default_value = "24h", value_name = "TIME", value_parser = seconds_or_more)]
    pub session_idle: Duration,
    /// Failed sign-ins, or messages sent, for one account in 15 minutes
    #[arg(long, env = "TENANTRY_ATTEMPTS_PER_ACCOUNT", default_value = "10", value_name = "N", value_parser = value_parser!(i32).range(1..))]
    pub attempts_per_account: i32,
    /// Failed sign-ins, or messages sent, from one address in 15 minutes
    #[arg(long, env = "TENANTRY_ATTEMPTS_PER_ADDRESS", default_value = "100", value_name = "N", value_parser = value_parser!(i32).range(1..))]
    pub attempts_per_address: i32,
    /// Remove entries of the catalog's audit log once they are this old, 1d or more [default: keep them all]
    #[arg(long, env = "TENANTRY_AUDIT_RETENTION", value_name = "TIME", value_parser = day_or_more)]
    pub audit_retention: Option<Duration>,
    /// Where mail goes: smtps://USER:PASSWORD@HOST, smtp://…?tls=required, or smtp://HOST:PORT in the clear
    #[arg(long, env = "TENANTRY_SMTP_URL", hide_env_values = true, value_name = "URL")]
    pub smtp_url: Option<Secret>,
    /// The sender of mail [default: no-reply at the base domain]
    #[arg(long, env = "TENANTRY_MAIL_FROM", value_name = "MAILBOX")]
    pub mail_from: Option<lettre::message::Mailbox>,
    /// Where codes for phones are posted
    #[arg(
        long,
        env = "TENANTRY_SMS_WEBHOOK_URL",
        hide_env_values = true,
        value_name = "URL",
        requires = "sms_webhook_secret"
    )]
    pub sms_webhook_url: Option<Secret>,
    /// Signs those posts: 24 bytes or more in base64, with or without whsec_
    #[arg(long, env = "TENANTRY_SMS_WEBHOOK_SECRET", hide_env_values = true, value_name = "SECRET")]
    pub sms_webhook_secret: Option<Secret>,
    /// The `iss` of an outside identity provider whose tokens count
    #[arg(long, env = "TENANTRY_IDP_ISSUER", value_name = "TEXT", requires_all = ["idp_jwks_url", "idp_audience"])]
    idp_issuer: Option<String>,
    /// Where it publishes its keys
    #[arg(long, env = "TENANTRY_IDP_JWKS_URL", value_name = "URL", value_parser = web_url, requires = "idp_issuer")]
    idp_jwks_url: Option<Url>,
    /// The `aud` that its tokens must have; in a token with no `aud`, its `client_id` or `azp`
    #[arg(long, env = "TENANTRY_IDP_AUDIENCE", value_name = "TEXT", requires = "idp_issuer")]
    idp_audience: Option<String>,
    /// The claim with the tenant's id or slug; dots lead into objects
    #[arg(long, env = "TENANTRY_IDP_TENANT_CLAIM", default_value = "tenant_id", value_name = "NAME")]
    idp_tenant_claim: String,
    /// Admit only members, by the token's email, and give them their own permissions
    #[arg(long, env = "TENANTRY_IDP_MEMBERS_ONLY", value_parser = clap::builder::BoolishValueParser::new())]
    idp_members_only: bool,
    /// Take a token's email as verified if it has no `email_verified`; only if users cannot choose that email
    #[arg(long, env = "TENANTRY_IDP_TRUST_EMAIL", value_parser = clap::builder::BoolishValueParser::new())]
    idp_trust_email: bool,
    /// For `dev`: what has nowhere to go is written to the log.
    #[arg(skip)]
    pub log_messages: bool,
}

impl AccessSettings {
    pub fn provider(&self) -> Option<Provider> {
        Some(Provider {
            issuer: self.idp_issuer.clone()?,
            jwks_url: self.idp_jwks_url.as_ref()?.to_string(),
            audience: self.idp_audience.clone()?,
            tenant_claim: self.idp_tenant_claim.clone(),
            members_only: self.idp_members_only,
            trust_email: self.idp_trust_email,
        })
    }
}
