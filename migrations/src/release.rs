//! An immutable, checksummed list of migrations.

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Ident;

use crate::{Finding, Layout, WantedExtension, script::Script};

pub(crate) fn sha256<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut context = Context::new(&SHA256);
    parts.into_iter().for_each(|part| context.update(part));
    hex::encode(context.finish())
}

/// All that a release says of a migration, other than its SQL. The catalog and backups store this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    /// What its own tool knows it by, such as `12`, `1.2` or `20240105093000_add_booking`.
    pub key: String,
    /// Its version in the history table: the file's own where that is a free whole number.
    pub number: i64,
    /// Its name in the history table.
    pub name: String,
    pub path: String,
    pub layout: Layout,
    pub no_transaction: bool,
    pub repeatable: bool,
    /// SHA-256 of its SQL.
    pub checksum: String,
    /// refinery's checksum, as the history table has it.
    pub history_checksum: u64,
    /// The history checksums of texts that an amendment replaced. Tenants that ran one keep it.
    pub formerly: Vec<u64>,
}

impl Entry {
    /// The version as people know it.
    pub fn version(&self) -> &str {
        self.key.split('_').next().unwrap_or_default()
    }

    pub(crate) fn accepts(&self, history_checksum: u64) -> bool {
        self.history_checksum == history_checksum || self.formerly.contains(&history_checksum)
    }
}

#[derive(Debug)]
pub struct Migration {
    pub entry: Entry,
    pub sql: String,
    pub(crate) script: Script,
}

impl Migration {
    pub fn new(entry: Entry, sql: String) -> Result<Self, Finding> {
        let script = Script::parse(&entry.path, &sql, entry.layout, entry.no_transaction)?;
        Ok(Self { entry, sql, script })
    }

    /// Statements that will not run as they are written.
    pub fn warnings(&self) -> &[Finding] {
        &self.script.warnings
    }

    pub fn is_atomic(&self) -> bool {
        self.script.is_atomic()
    }
}

/// Versioned migrations in the order that they run, then the repeatable ones.
#[derive(Clone, Debug, Default)]
pub struct Release(Vec<Arc<Migration>>);

impl FromIterator<Migration> for Release {
    fn from_iter<I: IntoIterator<Item = Migration>>(migrations: I) -> Self {
        Self(migrations.into_iter().map(Arc::new).collect())
    }
}

impl Release {
    pub fn migrations(&self) -> &[Arc<Migration>] {
        &self.0
    }

    pub fn versioned(&self) -> &[Arc<Migration>] {
        &self.0[..self.0.partition_point(|migration| !migration.entry.repeatable)]
    }

    pub(crate) fn repeatables(&self) -> &[Arc<Migration>] {
        &self.0[self.versioned().len()..]
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.0.iter().map(|migration| migration.entry.clone()).collect()
    }

    pub fn checksum(&self) -> String {
        sha256([&serde_json::to_vec(&self.entries()).expect("entries are plain data")[..]])
    }

    /// The version of a tenant that has run the first `applied` migrations.
    pub fn version_at(&self, applied: usize) -> Option<&str> {
        self.versioned().get(applied.checked_sub(1)?).map(|migration| migration.entry.version())
    }

    pub fn version(&self) -> Option<&str> {
        self.version_at(self.versioned().len())
    }

    /// The first `count` versioned migrations.
    pub fn prefix(&self, count: usize) -> Self {
        Self(self.versioned().iter().take(count).cloned().collect())
    }

    /// Whether a tenant that has run `earlier` can go on to this release, and ends like one that started on it.
    pub fn continues(&self, earlier: &Self) -> bool {
        let same = |(ours, theirs): (&Arc<Migration>, &Arc<Migration>)| {
            ours.entry.history_checksum == theirs.entry.history_checksum
        };
        earlier.repeatables().is_empty() && earlier.0.len() <= self.0.len() && self.0.iter().zip(&earlier.0).all(same)
    }

    /// Why only tenants with a database of their own can run it.
    pub fn database_only(&self) -> Option<&Finding> {
        self.0.iter().find_map(|migration| migration.script.unconfined.as_ref())
    }

    /// Whether a clone of a tenant that has run it equals a tenant that runs it now.
    pub fn is_cloneable(&self) -> bool {
        let any = |trait_of: fn(&Script) -> bool| self.0.iter().any(|migration| trait_of(&migration.script));
        let seeds_vary = any(|script| script.may_write_rows) && any(|script| script.has_volatile);
        !(seeds_vary || any(|script| script.names_role))
    }

    /// Whether the migrations after the first `applied` may run in a session that can become other tenants' owners.
    pub fn may_share_session(&self, applied: usize) -> bool {
        self.0.iter().all(|migration| !migration.script.switches_role)
            && self.0.iter().skip(applied).all(|migration| !migration.script.has_code)
    }

    /// The extensions that the migrations after the first `applied` ask for.
    pub fn extensions(&self, applied: usize) -> Vec<WantedExtension> {
        // SQL that says `public.` expects extensions there too.
        let default = self.database_only().and_then(|_| Ident::new("public").ok());
        let mut wanted: Vec<_> =
            self.0.iter().skip(applied).flat_map(|migration| migration.script.extensions.clone()).collect();
        for wanted in &mut wanted {
            wanted.extension.schema = wanted.extension.schema.take().or_else(|| default.clone());
        }
        wanted
    }
}
