//! A tenant's own domains, besides its subdomain.

use tenantry_api_types::tenants::Tenant;
use tenantry_catalog::{Catalog, Error, Result, input};
use tenantry_protocol::normalise_host;

use crate::context::Fleet;

const MAX_DOMAINS: usize = 100;

fn valid_domain(text: &str) -> Result<String> {
    normalise_host(text).filter(|_| !text.contains(':')).ok_or_else(|| {
        Error::invalid("bad_domain", format!("{} is not a domain", input::shown(text)))
            .help("write one such as shop.example.com, with no port, and with any other letters in their xn-- form")
    })
}

pub async fn add_domain(fleet: &Fleet, tenant: &str, domain: &str) -> Result<Tenant> {
    let domain = valid_domain(domain)?;
    let base = &fleet.settings.base_domain;
    if format!(".{domain}").ends_with(&format!(".{base}")) {
        return Err(Error::invalid("bad_domain", format!("{domain} is under the base domain, where slugs decide"))
            .help("rename the tenant instead"));
    }
    let mut tx = fleet.db().begin().await?;
    let mut tenant = super::lock(&mut tx, tenant).await?;
    super::require_ready(&tenant)?;
    if let Err(position) = tenant.domains.binary_search(&domain) {
        if tenant.domains.len() >= MAX_DOMAINS {
            return Err(Error::invalid("too_many_domains", format!("a tenant has at most {MAX_DOMAINS} domains")));
        }
        sqlx::query("INSERT INTO domains VALUES ($1, $2)").bind(&domain).bind(tenant.id).execute(&mut *tx).await?;
        tenant.domains.insert(position, domain);
    }
    tx.commit().await?;
    Ok(tenant)
}

pub async fn remove_domain(catalog: &Catalog, tenant: &str, domain: &str) -> Result<Tenant> {
    let domain = valid_domain(domain)?;
    let mut tenant = super::find(catalog.db(), tenant).await?;
    let remove = sqlx::query("DELETE FROM domains WHERE name = $1 AND tenant_id = $2").bind(&domain).bind(tenant.id);
    if remove.execute(catalog.db()).await?.rows_affected() == 0 {
        return Err(Error::not_found("domain", domain)
            .help(format!("`tenantry tenant show {}` lists its domains", tenant.slug)));
    }
    tenant.domains.retain(|other| *other != domain);
    Ok(tenant)
}
