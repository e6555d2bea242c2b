//! A client's settings, which are put in place on each server connection that it gets.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
};

use tenantry_protocol::TenantRecord;
use tenantry_tenant_schema::search_path;

pub(crate) const APPLICATION_NAME: &str = "application_name";
pub(crate) const READ_ONLY: &str = "default_transaction_read_only";

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    /// By names in lower case. It always has [`APPLICATION_NAME`].
    pub values: BTreeMap<String, String>,
    /// A hash of those that can change what a statement means when it is parsed, such as the time zone of a literal.
    pub parsing: u64,
}

impl Settings {
    pub(crate) fn new(mut values: BTreeMap<String, String>) -> Self {
        values.entry(APPLICATION_NAME.into()).or_insert_with(|| "tenantry gateway".into());
        // Most drivers ask for this, and every server connection has it.
        values.retain(|name, value| {
            name != "client_encoding"
                || !matches!(&*value.to_ascii_lowercase(), "utf8" | "utf-8" | "'utf-8'" | "unicode")
        });
        let own: Vec<_> = values.iter().filter(|(name, _)| !name.contains('.') && *name != APPLICATION_NAME).collect();
        Self { parsing: HASHER.hash_one(own), values }
    }

    pub(crate) fn application_name(&self) -> &str {
        &self.values[APPLICATION_NAME]
    }
}

fn replace_schema(path: &str, from: &str, to: &str) -> String {
    let is_it = |item: &str| item.trim().trim_matches('"') == from;
    path.split(',').map(|item| if is_it(item) { to } else { item }).collect::<Vec<_>>().join(",")
}

/// A client's `search_path` for a server. `public` stands for the tenant's own schema and its extensions.
pub(crate) fn path_in(tenant: &TenantRecord, path: &str) -> String {
    replace_schema(path, "public", &search_path(&tenant.schema, &tenant.borrowed_schemas))
}

/// The reverse of [`path_in`], so that the path holds in another tenant and after a restore.
pub(crate) fn path_from(tenant: &TenantRecord, path: &str) -> String {
    let path = path.replace(&search_path(&tenant.schema, &tenant.borrowed_schemas), "public");
    replace_schema(&path, tenant.schema.as_str(), "public")
}

/// The values of the settings that a server reports, in its client's encoding.
#[derive(Clone, Default)]
pub(crate) struct Reported {
    values: Arc<BTreeMap<String, Vec<u8>>>,
    /// Of the values. They are compared after every transaction.
    hash: u64,
    /// `standard_conforming_strings` is off.
    pub has_backslashes: bool,
}

impl Reported {
    pub(crate) fn set(&mut self, name: &str, value: &[u8]) {
        // These name a placement, which is not the client's business and changes under it.
        if name != "session_authorization" && name != "search_path" {
            Arc::make_mut(&mut self.values).insert(name.into(), value.into());
            self.hash = HASHER.hash_one(&self.values);
            self.has_backslashes = self.get("standard_conforming_strings") == Some(b"off");
        }
    }

    pub(crate) fn get(&self, name: &str) -> Option<&[u8]> {
        self.values.get(name).map(Vec::as_slice)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.values.iter().map(|(name, value)| (name.as_str(), value.as_slice()))
    }
}

impl PartialEq for Reported {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}
