//! `pgbouncer`: writes the files that the server has generated.

use std::{
    fs,
    io::Write,
    net::SocketAddr,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use serde_json::json;
use tenantry_api_types::{
    pgbouncer::{PgBouncerFiles, PoolMode, WantedPgBouncer},
    words::counted,
};

use crate::{
    client::Client,
    flags::one_of,
    output::{Failure, Output, tell},
};

const LOCAL_SETTINGS: &str = "; Your own settings, which override the generated ones.\n\
                              ; They are in the section `pgbouncer` already. Naming it again would reset it.\n";

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the files go; only its owner can read them
    folder: PathBuf,
    /// Where PgBouncer listens
    #[arg(long, default_value = "127.0.0.1:6432", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// How long a client keeps a server connection
    #[arg(long, default_value = "session", value_name = "MODE", value_parser = one_of::<PoolMode>())]
    pool_mode: PoolMode,
    /// Only this cluster's tenants
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
}

pub async fn run(arguments: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let Arguments { folder, listen, pool_mode, cluster } = arguments;
    let folder = std::path::absolute(folder)?;
    let wanted = WantedPgBouncer { folder: folder.to_string_lossy().into(), listen, pool_mode, cluster };
    let PgBouncerFiles { tenants, left_out, files } = client.data(client.post(&["pgbouncer"], &wanted)).await?;
    for name in left_out {
        tell(
            "warning",
            format_args!("the database {name:?} is left out, because PgBouncer cannot take its name"),
            None,
        );
    }
    let unwritable = |error| Failure::new("failed", format!("cannot write to {}: {error}", folder.display()));
    fs::create_dir_all(&folder).map_err(unwritable)?;
    if !folder.join("local.ini").exists() {
        replace(&folder, "local.ini", LOCAL_SETTINGS).map_err(unwritable)?;
    }
    let mut changed = false;
    // In reverse, pgbouncer.ini comes after the files that it names.
    for (name, text) in files.iter().rev() {
        if !fs::read_to_string(folder.join(name)).is_ok_and(|old| old == text.expose()) {
            replace(&folder, name, text.expose()).map_err(unwritable)?;
            changed = true;
        }
    }
    output.show(&json!({ "folder": folder, "tenants": tenants, "changed": changed }), |_| {
        let next = if changed { "Start PgBouncer with it, or send it SIGHUP." } else { "Nothing has changed." };
        format!("{} serves {}. {next}", folder.join("pgbouncer.ini").display(), counted(tenants, "tenant"))
    });
    Ok(())
}

/// Replaces the file atomically. Only the folder's owner can read it, since PgBouncer does not run as root.
fn replace(folder: &Path, name: &str, text: &str) -> std::io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    if nix::unistd::geteuid().is_root() {
        std::os::unix::fs::fchown(file.as_file(), Some(fs::metadata(folder)?.uid()), None)?;
    }
    file.as_file().sync_all()?;
    Ok(file.persist(folder.join(name)).map(drop)?)
}
