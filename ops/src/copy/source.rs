//! Reading a tenant.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Cluster, EXTENSIONS_SCHEMA, Extension, HISTORY_TABLE, Ident, Locale, Placement, Session};
use tokio::io::AsyncRead;
use tokio_postgres::types::Type;

use super::{
    HASHED_BY_ID, Mask, Snapshot, Traits,
    child::{self, Output},
    relations,
};
use crate::{Binaries, Error};

/// What a load must know of where an archive came from.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Origin {
    pub schema: Ident,
    /// Its roles, which policies may name.
    pub(crate) owner: Ident,
    pub(crate) app: Ident,
    pub extensions: Vec<Extension>,
    /// As `server_version_num`.
    pub server_version: i32,
    /// The major version of the `pg_dump`, which `pg_restore` must match or exceed.
    pub(crate) dump_version: u32,
    /// `None` in a backup of version 0.1.0, and until the tenant has been described.
    pub(crate) traits: Option<Traits>,
    /// What a load or an export does to the rows, if the copy is masked.
    #[serde(skip)]
    pub(crate) mask: Option<Arc<Mask>>,
}

impl Origin {
    /// Adds the settings, privileges and other properties that the snapshot has read.
    pub fn at(self, snapshot: &Snapshot) -> Self {
        Self { traits: Some(snapshot.traits.clone()), mask: snapshot.mask.clone(), ..self }
    }

    /// What a copy lacks, for the operator.
    pub fn omissions(&self) -> Vec<String> {
        let Some(traits) = &self.traits else {
            return vec![
                "version 0.1.0 made this backup, so the copy has its cluster's locale and settings, and the usual privileges".into(),
            ];
        };
        let lost =
            |role| format!("the role {role} has privileges in the source and none in the copy: grant them again");
        traits.other_grantees.iter().map(lost).chain(self.masked_omissions()).collect()
    }

    pub(crate) fn masked_omissions(&self) -> Vec<String> {
        self.mask.iter().flat_map(|mask| &mask.omissions).cloned().collect()
    }

    pub fn is_supabase(&self) -> bool {
        self.extensions.contains(&Extension::supabase())
    }

    pub fn owners_large_objects(&self) -> Vec<u32> {
        self.traits.iter().flat_map(|traits| &traits.large_objects).map(|(id, _)| *id).collect()
    }

    pub fn locale(&self) -> Option<&Locale> {
        self.traits.as_ref().map(|traits| &traits.locale)
    }
}

/// A tenant that can be copied in full. A snapshot and a dump each use one of the cluster's connections.
pub struct Source<'a> {
    cluster: &'a Cluster,
    pub(crate) placement: &'a Placement,
    binaries: Binaries,
    /// Whether a copy may put a row in another partition.
    repartitions: bool,
    pub origin: Origin,
}

impl<'a> Source<'a> {
    pub async fn open(cluster: &'a Cluster, placement: &'a Placement) -> Result<Self, Error> {
        let admin = cluster.admin_in(placement.database()).await?;
        let server_version = check(&admin, placement).await?;
        let find = move || Binaries::clients_for(server_version as u32 / 10_000);
        let binaries = tokio::task::spawn_blocking(find).await??;
        let mut extensions = Extension::installed(&admin).await?;
        if placement.has_supabase_roles(&admin).await? {
            Extension::add_supabase(&mut extensions);
        }
        let origin = Origin {
            schema: placement.schema.clone(),
            owner: placement.owner(),
            app: placement.app(),
            extensions,
            server_version,
            dump_version: binaries.major,
            traits: None,
            mask: None,
        };
        let repartitions =
            !relations(&admin, placement, &format!("SELECT FROM own WHERE {HASHED_BY_ID}")).await?.is_empty();
        Ok(Self { cluster, placement, binaries, repartitions, origin })
    }

    /// The whole origin as it is now, for a copy that takes no snapshot.
    pub async fn describe(&self) -> Result<Origin, Error> {
        let admin = self.cluster.admin_in(self.placement.database()).await?;
        Ok(Origin { traits: Some(Traits::read(&admin, self.placement).await?), ..self.origin.clone() })
    }

    pub async fn snapshot(&self) -> Result<Snapshot, Error> {
        self.take("ACCESS SHARE", false).await
    }

    /// A snapshot with the masking rules that it holds. An origin [at](Origin::at) it masks what is loaded or exported.
    pub async fn masked_snapshot(&self) -> Result<Snapshot, Error> {
        self.take("ACCESS SHARE", true).await
    }

    /// A snapshot that also blocks writes to every table for as long as it lives.
    pub async fn freeze(&self) -> Result<Snapshot, Error> {
        self.take("SHARE", false).await
    }

    async fn take(&self, mode: &str, is_masked: bool) -> Result<Snapshot, Error> {
        Snapshot::take(self.cluster.admin_in(self.placement.database()).await?, self.placement, mode, is_masked).await
    }

    /// As [`Self::dump`], with no rows.
    pub async fn dump_schema(&self) -> Result<impl AsyncRead + Send + Unpin + use<>, Error> {
        self.pg_dump(&["--format=custom", "--compress=0", "--schema-only"].map(str::to_owned), None).await
    }

    /// The archive, in `pg_dump`'s custom format and not compressed. Reading it fails if `pg_dump` does.
    pub async fn dump(&self, snapshot: Option<&Snapshot>) -> Result<impl AsyncRead + Send + Unpin + use<>, Error> {
        self.pg_dump(&["--format=custom", "--compress=0"].map(str::to_owned), snapshot).await
    }

    /// SQL for `psql`, without our own tables.
    pub async fn script(&self, snapshot: Option<&Snapshot>) -> Result<impl AsyncRead + Unpin + use<>, Error> {
        self.pg_dump(&[HISTORY_TABLE, "tenantry_*"].map(|table| format!("--exclude-table=*.{table}")), snapshot).await
    }

    async fn pg_dump(&self, arguments: &[String], snapshot: Option<&Snapshot>) -> Result<Output, Error> {
        let mut command = child::command(&self.binaries, "pg_dump");
        // Without --enable-row-security, pg_dump fails where a policy would hide rows.
        command.args(arguments).args(["--no-owner", "--no-privileges", "--no-tablespaces"]);
        command.args(["--no-publications", "--no-subscriptions", "--encoding=UTF8", "--lock-wait-timeout=60s"]);
        command.args(snapshot.map(|snapshot| format!("--snapshot={}", snapshot.id)));
        let mask = snapshot.and_then(|snapshot| snapshot.mask.as_ref());
        command.args(
            (self.repartitions || mask.is_some_and(|mask| mask.repartitions)).then_some("--load-via-partition-root"),
        );
        if self.placement.host.is_some() {
            command.arg(format!("--schema={}", self.placement.schema)).args([
                "--schema",
                EXTENSIONS_SCHEMA,
                "--extension=*",
            ]);
        }
        Output::connected("pg_dump", &mut command, self.cluster, &self.cluster.admin_login(self.placement.database()))
            .await
    }
}

/// Refuses a tenant of which only a part could be read. Returns the server's version.
async fn check(admin: &Session, placement: &Placement) -> Result<i32, Error> {
    let sql = "SELECT current_setting('server_version_num')::int,
                      (SELECT min(relname::text) FROM pg_class
                       WHERE relowner = $1::regrole AND relforcerowsecurity AND row_security_active(oid)),
                      EXISTS (SELECT FROM pg_largeobject_metadata WHERE lomowner IN ($1::regrole, $2::regrole)),
                      pg_has_role($2::regrole, 'USAGE'), quote_ident(current_user)";
    let (owner, app) = (placement.owner().to_string(), placement.app().to_string());
    let row = admin.query_typed_one(sql, &[(&owner, Type::TEXT), (&app, Type::TEXT)]).await?;
    if let Some(table) = row.get::<_, Option<&str>>(1) {
        return Err(Error::Failed(format!(
            "the table \"{table}\" forces row-level security, so the copy would be short: give the cluster's admin BYPASSRLS"
        )));
    }
    match (row.get(2), placement.host) {
        (true, Some(_)) => {
            return Err(Error::Failed(
                "the tenant has large objects, which pg_dump cannot copy for one schema: keep such data in bytea columns".into(),
            ));
        }
        // The application's large objects are its own, and not the owner's.
        (true, None) if !row.get::<_, bool>(3) => {
            admin.batch_execute(&format!("GRANT {app} TO {}", row.get::<_, &str>(4))).await?
        }
        _ => {}
    }
    Ok(row.get(0))
}
