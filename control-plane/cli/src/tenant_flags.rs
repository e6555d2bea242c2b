//! The flags that describe, change and filter tenants.

use tenantry_api_types::{
    limits,
    tenants::{Branding, NewTenant, TenantChange, TenantFilter, TenantKind, TenantStatus},
};
use tenantry_settings::{duration, milliseconds};
use tenantry_tenant_schema::Isolation;

use crate::flags::{flags, one_of};

/// A time in whole seconds. It is rounded up, so that only 0 is none.
pub fn seconds(text: &str) -> Result<u64, String> {
    Ok(duration(text)?.as_millis().div_ceil(1000) as u64)
}

flags! {
    #[group(skip)]
    pub struct BrandingFlags for Branding {
        /// The address of its logo
        #[arg(long, value_name = "URL")]
        logo_url: Option<String>,
        /// Its colour, such as #1a7f64
        #[arg(long, value_name = "HEX", alias = "colour")]
        color: Option<String>,
    }
}

flags! {
    pub struct NewTenantFlags for NewTenant {
        /// Its subdomain: 1 to 63 of a-z, 0-9 and inner hyphens
        slug: String,
        /// Its name for people [default: the slug]
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// `database` or `schema` [default: the server's setting]
        #[arg(long, value_name = "MODE")]
        isolation: Option<Isolation>,
        /// Where to put it [default: the emptiest cluster]
        #[arg(long, value_name = "NAME")]
        cluster: Option<String>,
        /// Keep it on clusters of this region
        #[arg(long)]
        region: Option<String>,
        /// Labels, by which a rollout picks canaries
        #[arg(long = "label", value_name = "LABEL")]
        labels: Vec<String>,
        /// [default: organization]
        #[arg(long, value_parser = one_of::<TenantKind>())]
        kind: Option<TenantKind>,
        /// A short unique code, such as a customer number; people register with it
        #[arg(long)]
        code: Option<String>,
        /// Types, whose default features it gets
        #[arg(long = "type", value_name = "TYPE")]
        types: Vec<String>,
        #[command(flatten)]
        branding: BrandingFlags,
        /// A JSON object of your own, which its members can read
        #[arg(long, value_name = "JSON", value_parser = limits::parse_object)]
        settings: Option<serde_json::Map<String, serde_json::Value>>,
        /// Give it no storage, and admit nobody, until it is approved
        #[arg(long)]
        pending: bool,
        /// Its first owner, who is invited by mail if they are new and mail is set up
        #[arg(long, value_name = "EMAIL")]
        owner: Option<String>,
    }
}

flags! {
    pub struct TenantChangeFlags for TenantChange {
        /// Its name for people
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// Labels to add
        #[arg(long = "label", value_name = "LABEL")]
        add_labels: Vec<String>,
        /// Labels to remove
        #[arg(long = "remove-label", value_name = "LABEL")]
        remove_labels: Vec<String>,
        /// A short unique code; empty removes it
        #[arg(long)]
        code: Option<String>,
        /// Types to add, with their default features
        #[arg(long = "type", value_name = "TYPE")]
        add_types: Vec<String>,
        /// Types to remove; its features stay
        #[arg(long = "remove-type", value_name = "TYPE")]
        remove_types: Vec<String>,
        #[command(flatten)]
        branding: BrandingFlags,
        /// A JSON object of your own, which its members can read; it replaces the old one
        #[arg(long, value_name = "JSON", value_parser = limits::parse_object)]
        settings: Option<serde_json::Map<String, serde_json::Value>>,
        /// Its requests a second in each process; 0 is no limit, and -1 the server's setting
        #[arg(long, value_name = "N", allow_negative_numbers = true)]
        rate_limit: Option<i32>,
        /// The most connections for each of its logins; a router uses at most half
        #[arg(long, value_name = "N")]
        connection_limit: Option<u32>,
        /// The application's statement_timeout; 0 is none
        #[arg(long = "statement-timeout", value_name = "TIME", value_parser = milliseconds)]
        statement_timeout_ms: Option<u32>,
        /// Its idle_in_transaction_session_timeout; 0 is none
        #[arg(long = "idle-transaction-timeout", value_name = "TIME", value_parser = milliseconds)]
        idle_transaction_timeout_ms: Option<u32>,
        /// For a copy of another tenant: purge it this long from now; 0 is never
        #[arg(long = "ttl", value_name = "TIME", value_parser = seconds)]
        ttl_seconds: Option<u64>,
        ..TenantChange::default()
    }
}

flags! {
    pub struct TenantFilterFlags for TenantFilter {
        /// Only tenants with this status
        #[arg(long, value_parser = one_of::<TenantStatus>())]
        status: Option<TenantStatus>,
        /// Deleted tenants too
        #[arg(long)]
        all: bool,
        /// Only `database` or only `schema` tenants
        #[arg(long, value_name = "MODE")]
        isolation: Option<Isolation>,
        /// Only tenants on this cluster
        #[arg(long, value_name = "NAME")]
        cluster: Option<String>,
        /// Only tenants in this region
        #[arg(long)]
        region: Option<String>,
        /// Only tenants with this label
        #[arg(long)]
        label: Option<String>,
        /// Only tenants of this type
        #[arg(long)]
        r#type: Option<String>,
        /// Only tenants at this migration version
        #[arg(long = "at-version", value_name = "VERSION")]
        version: Option<String>,
        /// Only tenants with this text in their slug or name, or with this code
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
    }
}
