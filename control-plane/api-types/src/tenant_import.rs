//! A list of tenants to create: its file's columns, and the verdict on each row.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    list_file::{Columns, Row},
    tenants::{NewTenant, Tenant},
};

pub const COLUMNS: Columns = Columns {
    noun: "tenant",
    key: "slug",
    others: &["name", "isolation", "region", "cluster", "labels", "code", "types", "owner"],
    aliases: &[],
};

pub fn new_tenant(mut row: Row) -> Result<NewTenant, String> {
    let [slug, name, region, cluster, code, owner] =
        ["slug", "name", "region", "cluster", "code", "owner"].map(|column| row.take(column));
    let [labels, types] = ["labels", "types"].map(|column| row.words(column).unwrap_or_default());
    let isolation = row.take("isolation").map(|mode| mode.parse()).transpose()?;
    Ok(NewTenant {
        slug: slug.unwrap_or_default(),
        name,
        isolation,
        cluster,
        region,
        labels,
        code,
        types,
        owner,
        ..NewTenant::default()
    })
}

/// The verdict on one tenant of a list.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Checked {
    /// Why it cannot be created.
    pub problem: Option<String>,
    /// The tenant, if it exists already and fits.
    pub existing: Option<Box<Tenant>>,
}
