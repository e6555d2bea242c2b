//! Runs a PostgreSQL client program. Its output is a stream that fails at the end if the program failed.

use std::{
    io::{self, Write},
    pin::Pin,
    process::Stdio,
    task::{Context, Poll, ready},
};

use futures_util::{FutureExt, future::BoxFuture};
use tenantry_tenant_schema::{Cluster, Login};
use tokio::{
    io::{AsyncRead, AsyncReadExt, ReadBuf},
    process::{ChildStdin, ChildStdout, Command},
};

use crate::{Binaries, Error};

/// The program, with none of the `PG…` variables of this process.
pub(crate) fn command(binaries: &Binaries, name: &str) -> Command {
    let mut command = Command::new(binaries.program(name));
    command.env_clear().env("LC_ALL", "C").kill_on_drop(true).stdin(Stdio::null()).process_group(0);
    command.envs(
        ["PATH", "LD_LIBRARY_PATH", "SSL_CERT_FILE"]
            .into_iter()
            .filter_map(|name| Some((name, std::env::var_os(name)?))),
    );
    command
}

/// Dropping it kills the program.
pub(crate) struct Output {
    stdout: ChildStdout,
    exit: Option<BoxFuture<'static, Result<(), Error>>>,
}

impl Output {
    /// Runs a program that logs in to `cluster`, on one of its connections.
    pub(crate) async fn connected(
        name: &'static str,
        command: &mut Command,
        cluster: &Cluster,
        login: &Login,
    ) -> Result<Self, Error> {
        let server = &login.server;
        command.arg("--no-password").envs([
            ("PGHOST", server.host.as_str()),
            ("PGPORT", &server.port.to_string()),
            ("PGDATABASE", login.database.as_str()),
            ("PGUSER", login.user.as_str()),
            ("PGPASSWORD", login.password.expose()),
            ("PGSSLMODE", server.ssl_mode.as_str()),
            ("PGCHANNELBINDING", if server.require_channel_binding { "require" } else { "prefer" }),
            ("PGCONNECT_TIMEOUT", &server.connect_timeout_secs.to_string()),
            ("PGAPPNAME", cluster.session_name()),
        ]);
        let roots = server.root_certificates().map(|pem| {
            let mut file = tempfile::NamedTempFile::new()?;
            command.env("PGSSLROOTCERT", file.path());
            file.write_all(pem.as_bytes()).map(|()| file)
        });
        let roots = roots.transpose().map_err(Error::cannot(format!("write the root certificates for {name}")))?;
        Ok(Self::of(name, command, (roots, cluster.lend_connection().await))?.1)
    }

    /// `keep` lives as long as the program.
    pub(super) fn of(
        name: &'static str,
        command: &mut Command,
        keep: impl Send + 'static,
    ) -> Result<(Option<ChildStdin>, Self), Error> {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(Error::cannot(format_args!("run {name}")))?;
        let (stdin, stdout) = (child.stdin.take(), child.stdout.take().expect("piped"));
        let mut stderr = child.stderr.take().expect("piped");
        let messages = tokio::spawn(async move {
            let mut text = Vec::new();
            let _ = (&mut stderr).take(4096).read_to_end(&mut text).await;
            let _ = tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await;
            String::from_utf8_lossy(&text).split_whitespace().collect::<Vec<_>>().join(" ")
        });
        let exit = async move {
            let status = child.wait().await.map_err(Error::cannot(format_args!("wait for {name}")))?;
            drop(keep);
            let messages = messages.await.unwrap_or_default();
            match status.code() {
                Some(0) => Ok(()),
                None => Err(Error::Interrupted(format!("{name} was killed"))),
                // These programs exit with 1 for every failure and print no SQLSTATE, so only the text tells.
                Some(_) if messages.contains("connection") || messages.contains("timeout") => {
                    Err(Error::Interrupted(messages))
                }
                Some(_) => Err(Error::Failed(messages)),
            }
        };
        Ok((stdin, Self { stdout, exit: Some(exit.boxed()) }))
    }
}

impl AsyncRead for Output {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        ready!(Pin::new(&mut self.stdout).poll_read(cx, buffer))?;
        if room > 0
            && buffer.remaining() == room
            && let Some(exit) = &mut self.exit
        {
            let result = ready!(exit.poll_unpin(cx));
            self.exit = None;
            result.map_err(io::Error::other)?;
        }
        Poll::Ready(Ok(()))
    }
}
