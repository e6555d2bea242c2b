//! The whole command line: the commands that run a server are here, and those that call one are in `tenantry-cli`.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tenantry_api_types::error::ErrorBody;
use tenantry_catalog::Result;
use tenantry_cli::{Failure, Output, Remote};
use tenantry_settings::{Secrets, Settings, WITHOUT_A_FLAG};

use crate::{
    dev, reference,
    serve::{self, Server},
};

/// A database-per-tenant control plane for PostgreSQL
///
/// Commands reach the server through TENANTRY_URL and TENANTRY_TOKEN, or find a running `tenantry dev` by themselves.
/// They exit with 0 when done, 1 when refused or failed, and 2 on wrong usage.
#[derive(Parser)]
#[command(name = "tenantry", version, max_term_width = 110)]
struct Cli {
    /// Print one JSON value, and nothing else, on standard output
    #[arg(long, global = true, overrides_with = "json", help_heading = "Output")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a private PostgreSQL, tenantry and demo tenants, for trying things out
    #[command(after_help = WITHOUT_A_FLAG)]
    Dev(dev::Arguments),
    /// Run the server, until SIGTERM
    #[command(after_help = WITHOUT_A_FLAG)]
    Serve {
        #[command(flatten)]
        secrets: Secrets,
        #[command(flatten)]
        settings: Settings,
    },
    #[command(flatten)]
    Remote(Remote),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print a page of the manual that is generated
    #[command(hide = true)]
    Reference { page: reference::Page },
}

pub fn main() -> ExitCode {
    let mut line: Vec<_> = std::env::args_os().collect();
    match tenantry_settings::flags_from_files(Cli::command, &line) {
        Ok(flags) => line.extend(flags),
        Err(problems) => {
            let output = Output::new(line.iter().any(|word| word == "--json"));
            output.fail(&ErrorBody::problems("bad_settings", problems).into());
            return ExitCode::from(2);
        }
    }
    let Cli { json, command } = Cli::parse_from(line);
    let output = Output::new(json);
    // Client commands take milliseconds, so they skip the cost of starting worker threads.
    let mut runtime = match command {
        Command::Dev(_) | Command::Serve { .. } => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let result = runtime.enable_all().build().map_err(Failure::from).and_then(|runtime| {
        let result = runtime.block_on(run(command, &output));
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output.fail(&failure);
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command, output: &Output) -> Result<(), Failure> {
    match command {
        Command::Dev(arguments) => dev::run(arguments, output).await,
        Command::Serve { secrets, settings } => {
            let _traces = tenantry_server::start_logging(&settings)?;
            let stop = serve::stop_signal()?;
            let server = Server::start(secrets, settings, None).await?;
            stop.await;
            server.stop().await;
            Ok(())
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tenantry", &mut script);
            output.show(&String::from_utf8_lossy(&script), |script| script.to_string());
            Ok(())
        }
        Command::Reference { page } => {
            output.show(&reference::write(page, Cli::command()), String::clone);
            Ok(())
        }
        Command::Remote(command) => tenantry_cli::run_remote(command, output).await,
    }
}
