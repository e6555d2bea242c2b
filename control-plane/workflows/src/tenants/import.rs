//! Validates a whole list of tenants to import, before any is created.

use std::collections::HashMap;

use tenantry_api_types::{
    limits::{List, MAX_LIST_ROWS},
    tenant_import::Checked,
    tenants::{NewTenant, Tenant, TenantStatus},
};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{
    Fleet,
    tenants::{self, features},
};
use tenantry_tenant_schema::Slug;

const MAX_TENANTS: usize = MAX_LIST_ROWS;

pub async fn check_import(fleet: &Fleet, list: List<NewTenant>) -> Result<Vec<Checked>> {
    if list.count > MAX_TENANTS {
        return Err(Error::invalid("too_many", format!("an import has at most {MAX_TENANTS} tenants: split it")));
    }
    let mut db = fleet.db().acquire().await?;
    let release = fleet.releases.current(&mut db).await?;
    let mut slugs = Vec::new();
    for index in 0..list.count {
        slugs.extend(list.get(index).await.and_then(|new| Some(new.slug.parse::<Slug>().ok()?.to_string())));
    }
    let existing: Vec<Tenant> = tenants::with_slugs(&mut *db, slugs).await?;
    let mut existing: HashMap<_, _> = existing.into_iter().map(|tenant| (tenant.slug.clone(), tenant)).collect();
    let mut seen = std::collections::HashSet::new();
    let mut placeable = HashMap::new();
    let mut verdicts = Vec::new();
    while let Some(asked) = &list.get(verdicts.len()).await {
        let verdict = match tenants::validate(asked, fleet) {
            Err(error) => Err(error.body.message),
            Ok(new) if !seen.insert(new.slug.clone()) => Err(format!("the slug \"{}\" is in the list twice", new.slug)),
            Ok(NewTenant { code: Some(code), .. }) if !seen.insert(format!("code {}", code.trim().to_lowercase())) => {
                Err(format!("the code \"{code}\" is in the list twice"))
            }
            Ok(new) if let Some(problem) = clash(&mut db, &new).await? => Err(problem),
            Ok(new) => match existing.remove(&new.slug) {
                Some(tenant) => mismatch(asked, &tenant).map_or(Ok(Some(Box::new(tenant))), Err),
                None => {
                    let key = (new.isolation, new.cluster.clone(), new.region.clone());
                    if !placeable.contains_key(&key) {
                        let placed = tenants::storage_order(&new, fleet, &mut db, &release).await;
                        placeable.insert(key.clone(), placed.map(|_| None).map_err(|error| error.body.message));
                    }
                    placeable[&key].clone()
                }
            },
        };
        verdicts.push(Checked { problem: verdict.as_ref().err().cloned(), existing: verdict.unwrap_or_default() });
    }
    Ok(verdicts)
}

/// The problem, if its code is taken or one of its types does not exist.
async fn clash(db: &mut sqlx::PgConnection, new: &NewTenant) -> Result<Option<String>> {
    if let Err(error) = features::require_types(db, &new.types).await {
        return if error.is_refusal() { Ok(Some(error.body.message)) } else { Err(error) };
    }
    let Some(code) = &new.code else { return Ok(None) };
    let holder = sqlx::query_scalar("SELECT slug FROM tenants WHERE lower(code) = lower($1) AND slug <> $2")
        .bind(code.trim())
        .bind(&new.slug);
    Ok(holder.fetch_optional(db).await?.map(|slug: String| format!("the tenant {slug} has the code \"{code}\"")))
}

/// Why an existing tenant is not the one that is asked for. An import changes none.
fn mismatch(asked: &NewTenant, tenant: &Tenant) -> Option<String> {
    if matches!(tenant.status, TenantStatus::Deleted | TenantStatus::Purging) {
        return Some(format!("{} is deleted: undelete or purge it first", tenant.slug));
    }
    let fields = [
        ("isolation", asked.isolation.map(|mode| mode.as_str()), &tenant.isolation),
        ("region", asked.region.as_deref(), &tenant.region),
        ("cluster", asked.cluster.as_deref(), &tenant.cluster),
    ];
    fields.into_iter().find_map(|(field, asked, actual)| {
        let asked = asked?;
        let actual = actual.as_deref().unwrap_or("none");
        (!asked.eq_ignore_ascii_case(actual))
            .then(|| format!("{} exists already, and its {field} is {actual}, not {asked}", tenant.slug))
    })
}
