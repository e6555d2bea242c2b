//! Validates and stores a tenant's profile: its slug, name, labels, code, branding and settings.

use serde::Serialize;
use serde_json::{Map, Value};
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::tenants::Branding;
use tenantry_catalog::{Error, Result, input};
use tenantry_settings::{Settings, web_url};
use tenantry_tenant_schema::{Slug, TenantId};
use utoipa::ToSchema;

pub fn valid_slug(settings: &Settings, text: &str) -> Result<Slug> {
    let slug: Slug = text.parse().map_err(|error| Error::invalid("bad_slug", error))?;
    if settings.reserved_slugs.iter().any(|reserved| reserved.trim().eq_ignore_ascii_case(slug.as_str())) {
        return Err(Error::invalid("bad_slug", format!("the slug \"{slug}\" is reserved: choose another")));
    }
    Ok(slug)
}

pub fn valid_name(text: &str) -> Result<String> {
    input::line("a tenant's name", text, 200)
}

pub fn valid_labels(labels: &[String]) -> Result<Vec<String>> {
    let labels: std::collections::BTreeSet<_> =
        labels.iter().map(|label| input::plain_name("label", label)).collect::<Result<_>>()?;
    if labels.len() > 32 {
        return Err(Error::invalid("too_many_labels", "a tenant has at most 32 labels"));
    }
    Ok(labels.into_iter().collect())
}

/// The parts of a new tenant, or of a change, that are checked and stored alike.
pub struct Profile<'a> {
    pub code: &'a Option<String>,
    pub branding: &'a Branding,
    pub settings: &'a Option<Map<String, Value>>,
}

fn valid_logo(text: &str) -> Result<String> {
    let url = web_url(text)
        .map(String::from)
        .map_err(|problem| Error::invalid("bad_logo", format!("for a logo, {problem}")))?;
    input::line("the address of a logo", &url, 2000)
}

fn valid_color(text: &str) -> Result<String> {
    let digits = text.trim().trim_start_matches('#').to_ascii_lowercase();
    match digits.len() {
        6 if digits.bytes().all(|byte| byte.is_ascii_hexdigit()) => Ok(format!("#{digits}")),
        3 => valid_color(&digits.chars().flat_map(|digit| [digit; 2]).collect::<String>()),
        _ => Err(Error::invalid("bad_color", format!("{} is not a colour such as #1a7f64", input::shown(text)))),
    }
}

impl Profile<'_> {
    pub(super) fn check(&self) -> Result<([Option<String>; 3], Option<Value>)> {
        let code = input::clearable(self.code, input::short_code)?;
        let logo = input::clearable(&self.branding.logo_url, valid_logo)?;
        Ok((
            [code, logo, input::clearable(&self.branding.color, valid_color)?],
            input::object("settings", self.settings)?,
        ))
    }

    pub async fn store(&self, tx: &mut PgConnection, tenant: TenantId) -> Result<()> {
        let (texts, settings) = self.check()?;
        if texts.iter().any(Option::is_some) || settings.is_some() {
            let sql = "UPDATE tenants SET code = nullif(coalesce($2[1], code), ''), logo_url = nullif(coalesce($2[2], logo_url), ''),
                           color = nullif(coalesce($2[3], color), ''), settings = coalesce($3, settings) WHERE id = $1";
            sqlx::query(sql).bind(tenant).bind(&texts[..]).bind(settings).execute(tx).await?;
        }
        Ok(())
    }
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Face {
    pub slug: String,
    pub name: String,
    #[sqlx(flatten)]
    pub branding: Branding,
    /// Whether it has a code to register with.
    #[serde(skip)]
    pub takes_registrations: bool,
}

/// What anyone may know of a tenant.
pub async fn public_profile(db: impl PgExecutor<'_>, tenant: Option<TenantId>) -> Result<Option<Face>> {
    let sql = "SELECT slug, name, logo_url, color, code IS NOT NULL AND kind = 'organization' AS takes_registrations FROM tenants WHERE id = $1";
    Ok(sqlx::query_as(sql).bind(tenant).fetch_optional(db).await?)
}
