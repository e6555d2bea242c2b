//! `exec`: runs a program on this machine once for each tenant.

use std::{ffi::OsString, process::Stdio, sync::LazyLock};

use clap::Args as _;
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::{Value, json};
use tenantry_api_types::{
    error::ErrorBody,
    fleet::Selection,
    tenants::{Tenant, TenantFilter, TenantStatus},
    words::{counted, some_of, word},
};
use tenantry_settings::{Secrets, Settings};
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};

use crate::{
    client::Client,
    fleet::SelectionFlags,
    output::{Failure, Output, tell},
};

/// The variables that hold a secret, or name its file.
static SECRETS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let server = Settings::augment_args(Secrets::augment_args(clap::Command::new("serve")));
    let arguments = server.get_arguments();
    let variables = arguments.filter(|argument| argument.is_hide_env_values_set()).filter_map(clap::Arg::get_env);
    let variables = variables.flat_map(|name| ["", "_FILE"].map(|form| format!("{}{form}", name.display())));
    variables.chain(["TENANTRY_TOKEN".to_owned()]).collect()
});

/// A program with no input, and without tenantry's secrets in its environment, so that it can reach only its own tenant.
pub fn without_secrets(program: impl AsRef<std::ffi::OsStr>) -> tokio::process::Command {
    let mut command = tokio::process::Command::new(program);
    SECRETS.iter().for_each(|name| _ = command.env_remove(name));
    command.stdin(Stdio::null()).kill_on_drop(true);
    command
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    selection: SelectionFlags,
    /// Run this many at once
    #[arg(long, default_value = "1", value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    parallel: u8,
    /// Give the application's login instead of the owner's
    #[arg(long)]
    app: bool,
    /// It gets DATABASE_URL, TENANT_SLUG and TENANT_ID in its environment
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

#[derive(Serialize)]
struct Ran {
    slug: String,
    /// Why it failed.
    error: Option<String>,
}

pub async fn run(arguments: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let Selection { tenants: named, label } = arguments.selection.clone().into();
    let mut tenants: Vec<Tenant> =
        client.list(&["tenants"], &TenantFilter { label, ..Default::default() }, None).await?;
    if let Some(missing) =
        named.iter().find(|slug| tenants.iter().all(|tenant| !tenant.slug.eq_ignore_ascii_case(slug)))
    {
        return Err(ErrorBody::not_found("tenant", missing).into());
    }
    tenants.retain(|tenant| named.is_empty() || named.iter().any(|slug| tenant.slug.eq_ignore_ascii_case(slug)));
    let (tenants, skipped): (Vec<_>, Vec<_>) = tenants
        .into_iter()
        .partition(|tenant| tenant.status == TenantStatus::Active && (!tenant.pinned || !named.is_empty()));
    let skipped: Vec<_> = skipped.iter().map(|tenant| tenant.slug.as_str()).collect();
    if !skipped.is_empty() {
        tell(
            "warning",
            format_args!(
                "passed over, being pinned or not active: {}",
                some_of(skipped.iter().copied(), skipped.len())
            ),
            None,
        );
    }

    let mut results = Vec::new();
    let mut runs = stream::iter(&tenants)
        .map(|tenant| run_one(tenant, &arguments, client, output))
        .buffer_unordered(arguments.parallel.into());
    while let Some(ran) = runs.next().await {
        results.push(ran?);
    }
    let failed: Vec<_> = results.iter().filter(|ran| ran.error.is_some()).map(|ran| ran.slug.as_str()).collect();
    let succeeded = results.len() - failed.len();
    if output.json {
        output.show(
            &json!({ "succeeded": succeeded, "failed": failed.len(), "skipped": skipped, "tenants": results }),
            |_| String::new(),
        );
    }
    match failed.len() {
        0 => Ok(()),
        total => Err(Failure::new(
            "command_failed",
            format!("the command failed for {}: {}", counted(total, "tenant"), some_of(failed, total)),
        )
        .help("run it again for these alone with --tenant SLUG")),
    }
}

/// Returns an error only for a failure that every other tenant would hit too.
async fn run_one(tenant: &Tenant, arguments: &Arguments, client: &Client, output: &Output) -> Result<Ran, Failure> {
    let id = tenant.id.to_string();
    let slug = tenant.slug.clone();
    let url: Value = match client.data(client.post(&["tenants", &id, "url"], &json!({ "owner": !arguments.app }))).await
    {
        Err(failure) if !failure.is("no_server") => return Ok(Ran { slug, error: Some(failure.0.message) }),
        url => url?,
    };
    let mut command = without_secrets(&arguments.command[0]);
    command.args(&arguments.command[1..]).envs([
        ("DATABASE_URL", word(&url["url"])),
        ("TENANT_SLUG", slug.clone()),
        ("TENANT_ID", id),
    ]);
    let started = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = started.map_err(|error| {
        Failure::new("bad_command", format!("cannot run {}: {error}", arguments.command[0].display()))
    })?;
    let to_stderr = |line: &[u8]| drop(std::io::Write::write_all(&mut std::io::stderr(), line));
    let to_stdout = |line: &[u8]| if output.json { to_stderr(line) } else { _ = output.write(line) };
    tokio::join!(relay(&slug, child.stdout.take(), to_stdout), relay(&slug, child.stderr.take(), to_stderr));
    let status = child.wait().await?;
    Ok(Ran { slug, error: (!status.success()).then(|| status.to_string()) })
}

async fn relay(slug: &str, stream: Option<impl AsyncRead + Unpin>, write: impl Fn(&[u8])) {
    let Some(stream) = stream else { return };
    let mut lines = BufReader::new(stream).split(b'\n');
    while let Ok(Some(line)) = lines.next_segment().await {
        write(&[slug.as_bytes(), b": ", &line, b"\n"].concat());
    }
}
