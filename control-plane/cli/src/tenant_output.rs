//! How tenants are printed.

use std::time::Duration;

use reqwest::RequestBuilder;
use tenantry_api_types::{
    tenants::{Tenant, TenantStatus},
    words::{time, word},
};

use crate::{
    client::Client,
    output::{Failure, Output, fields, progress, table, tell},
};

pub async fn show_when_done(request: RequestBuilder, client: &Client, output: &Output) -> Result<(), Failure> {
    let spinner = progress("Waiting for tenantry", None);
    let tenant = client.tenant(request).await?;
    drop(spinner);
    tenant.warnings.iter().for_each(|warning| tell("warning", warning, None));
    if tenant.behind && matches!(tenant.status, TenantStatus::Active | TenantStatus::Suspended) && !tenant.pinned {
        let help = "`tenantry migrate`, with the folder or the command of each line, brings it up";
        tell(
            "warning",
            format_args!("{} is behind: it lacks a migration that new tenants get", tenant.slug),
            Some(help),
        );
    }
    output.show(&tenant, describe);
    Ok(())
}

pub fn list(tenants: &[Tenant]) -> String {
    let row = |tenant: &Tenant| {
        let notes = [
            (tenant.pinned, "pinned"),
            (tenant.behind, "behind"),
            (tenant.failure.is_some(), "failed"),
            (tenant.drifted, "drifted"),
        ];
        let notes: String = notes.iter().filter(|(applies, _)| *applies).map(|(_, note)| format!(" {note}")).collect();
        let Tenant { slug, name, status, isolation, cluster, version, .. } = tenant;
        let copy = match (tenant.masked_copy, tenant.expires_at) {
            (false, None) => String::new(),
            (true, None) => ", masked copy".to_owned(),
            (false, Some(at)) => format!(", copy until {}", time(at)),
            (true, Some(at)) => format!(", masked copy until {}", time(at)),
        };
        [word(slug), word(name), word(status) + &copy, word(isolation), word(cluster), word(version) + &notes]
    };
    match tenants {
        [] => "No tenants. Create one with `tenantry tenant create SLUG`.".into(),
        _ => table(["SLUG", "NAME", "STATUS", "ISOLATION", "CLUSTER", "VERSION"], tenants.iter().map(row)),
    }
}

fn describe(tenant: &Tenant) -> String {
    let timeout = |milliseconds: u32| match milliseconds {
        0 => "none".to_owned(),
        _ => humantime::format_duration(Duration::from_millis(milliseconds.into())).to_string(),
    };
    let limits = tenant.limits.map(|limits| {
        let statement = timeout(limits.statement_timeout_ms);
        let idle = timeout(limits.idle_transaction_timeout_ms);
        format!("{} connections; timeouts: statement {statement}, idle transaction {idle}", limits.connections)
    });
    fields([
        ("slug", word(&tenant.slug)),
        ("name", word(&tenant.name)),
        ("id", word(&tenant.id)),
        ("status", word(&tenant.status)),
        ("copy", if tenant.masked_copy { "masked" } else { "" }.to_owned()),
        ("rejection", word(&tenant.rejection)),
        ("kind", word(&tenant.kind)),
        ("code", word(&tenant.code)),
        ("types", tenant.types.join(", ")),
        (
            "features",
            tenant
                .features
                .as_ref()
                .map_or_else(|| "all".into(), |list| if list.is_empty() { "none".into() } else { list.join(" ") }),
        ),
        ("branding", format!("{} {}", word(&tenant.branding.color), word(&tenant.branding.logo_url)).trim().to_owned()),
        ("rate limit", word(&tenant.rate_limit)),
        ("isolation", word(&tenant.isolation)),
        ("cluster", word(&tenant.cluster)),
        ("region", word(&tenant.region)),
        (
            "version",
            tenant.version.as_deref().unwrap_or("none").to_owned() + if tenant.pinned { " (pinned)" } else { "" },
        ),
        (
            "other lines",
            tenant.lines.iter().map(|(line, version)| format!("{line} {version}")).collect::<Vec<_>>().join(", "),
        ),
        (
            "behind",
            if tenant.behind { "yes; `tenantry migrate` brings it up, unless it is pinned" } else { "" }.to_owned(),
        ),
        ("failure", tenant.failure.as_ref().map(ToString::to_string).unwrap_or_default()),
        (
            "drift",
            if tenant.drifted {
                format!("found; see `tenantry drift --tenant {}`", tenant.slug)
            } else {
                String::new()
            },
        ),
        ("labels", tenant.labels.join(", ")),
        ("domains", tenant.domains.join(", ")),
        ("limits", limits.unwrap_or_default()),
        ("created", time(tenant.created_at)),
        ("expires", time(tenant.expires_at)),
        ("purge after", time(tenant.purge_at)),
    ])
}
