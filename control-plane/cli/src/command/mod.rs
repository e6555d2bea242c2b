//! `migrate --command`: starts or takes over a rollout, and runs the command here whenever that rollout asks.

mod process;

use std::{cell::Cell, collections::HashMap, time::Duration};

use futures_util::{
    StreamExt,
    future::{AbortHandle, abortable},
    stream::FuturesUnordered,
};
use reqwest::RequestBuilder;
use tenantry_api_types::{
    ids::{JobId, RunId},
    rollouts::{
        CommandRuns, CommandSubmission, Mode, Rollout, RolloutOptions, RolloutStatus, RunResult, RunStart, Runner,
        StartedRun,
    },
};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep},
};
use uuid::Uuid;

use crate::{
    client::Client,
    output::{Failure, progress, tell},
    rollout_progress,
};

/// How long a server may be silent, as during a restart, while no command is running.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(250);

/// A migration command, and this process as the one that runs it.
pub struct Command<'a> {
    text: &'a str,
    client: &'a Client,
    runner: Runner,
    running: Cell<usize>,
}

pub fn shell_text(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() { Err("the command is empty") } else { Ok(text.to_owned()) }
}

fn may_pass(failure: &Failure) -> bool {
    failure.is("no_server") || failure.is("catalog_unavailable")
}

impl<'a> Command<'a> {
    pub fn new(text: &'a str, client: &'a Client) -> Self {
        let runner = Runner { runner: Uuid::new_v4(), command: tenantry_migrations::command_digest(text) };
        Self { text, client, runner, running: Cell::new(0) }
    }

    /// Returns the rollout once it has ended or wants a confirmation.
    pub async fn migrate(&self, line: Option<String>, mode: Mode, options: RolloutOptions) -> Result<Rollout, Failure> {
        let (client, Runner { runner, command }) = (self.client, &self.runner);
        let submission = CommandSubmission { command: command.clone(), runner: *runner, mode, line, options };
        let mut taken_over = None;
        loop {
            let failure = match client.data::<Rollout>(client.post(&["command-rollouts"], &submission)).await {
                Ok(started) => {
                    let (rollout, _) = self.serve(started.id).await?;
                    return Ok(taken_over.filter(|_| rollout_progress::is_idle(&rollout)).unwrap_or(rollout));
                }
                Err(failure) => failure,
            };
            let Some(mut other) = rollout_progress::in_the_way(&failure, client).await? else { return Err(failure) };
            if other.command && matches!(other.status, RolloutStatus::Running | RolloutStatus::Waiting) {
                match self.serve(other.id).await {
                    // The code here may be newer than that rollout's, so a rollout of its own follows.
                    Ok((done, true)) if done.status == RolloutStatus::Finished && done.failed == 0 => {
                        taken_over = Some(done);
                        continue;
                    }
                    Ok((stopped, true)) => return Ok(stopped),
                    Ok((ended, false)) => other = ended,
                    Err(refusal) if refusal.is("other_command") && other.status == RolloutStatus::Running => {}
                    Err(refusal) => return Err(refusal),
                }
            }
            rollout_progress::wait_behind(other, failure, client).await?;
        }
    }

    /// Serves a rollout until it ends or wants a confirmation, and tells whether this process was its runner then.
    pub async fn serve(&self, id: JobId) -> Result<(Rollout, bool), Failure> {
        let bar = progress("", Some(0));
        let id = id.to_string();
        let (mut runs, mut handles) = (FuturesUnordered::new(), HashMap::<RunId, AbortHandle>::new());
        let [mut interrupt, mut terminate, mut hang_up] =
            [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?];
        let mut last_note = None;
        loop {
            let answer = tokio::select! {
                answer = self.ask(&id) => answer?,
                () = async { while runs.next().await.is_some() {} std::future::pending().await } => unreachable!(),
                _ = async { tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {}, _ = hang_up.recv() => {} } } => {
                    return Err(Failure::new("interrupted", "interrupted, so the commands that were running are stopped")
                        .help("run the same command again to go on, or drop the rollout with `tenantry rollout abort`"));
                }
            };
            let CommandRuns { rollout, goes_on, is_runner, runs: wanted } = answer;
            if !goes_on {
                return Ok((rollout, is_runner));
            }
            let note = match rollout.status {
                RolloutStatus::Paused => {
                    Some("the rollout is paused, and goes on here after `tenantry rollout resume`")
                }
                _ => (!is_runner).then_some("another command line has this rollout; this one goes on if that has gone"),
            };
            if let Some(note) = note.filter(|_| last_note != note) {
                bar.suspend(|| tell("note", note, None));
            }
            last_note = note;
            rollout_progress::show_progress(&bar, &rollout);
            handles.extract_if(|run, _| !wanted.contains(run)).for_each(|(_, handle)| handle.abort());
            for run in wanted {
                handles.entry(run).or_insert_with(|| {
                    let (work, handle) = abortable(self.run(&id, run));
                    runs.push(work);
                    handle
                });
            }
        }
    }

    /// A server that is gone stops no command halfway.
    async fn ask(&self, rollout: &str) -> Result<CommandRuns, Failure> {
        let since = Instant::now();
        loop {
            let request = self.client.get(&["rollouts", rollout, "runs"]).query(&self.runner).timeout(PATIENCE);
            match self.client.data(request).await {
                Err(failure) if may_pass(&failure) && (since.elapsed() < PATIENCE || self.running.get() > 0) => {}
                Err(failure) if may_pass(&failure) => {
                    return Err(failure.help("once the server is back, run the same command again to go on"));
                }
                answer => return answer,
            }
            sleep(RETRY).await;
        }
    }

    /// An error means that the rollout no longer wants the run, and the next answer says so.
    async fn run(&self, rollout: &str, run: RunId) -> Result<(), Failure> {
        let (client, run) = (self.client, run.to_string());
        let start = RunStart { runner: self.runner.runner };
        let started = self.insist(|| client.post(&["rollouts", rollout, "runs", &run, "start"], &start)).await;
        let result = match async { client.body::<StartedRun>(started?).await }.await {
            Ok(StartedRun { variables }) => process::run(self.text, &variables, &self.running).await,
            Err(failure) => RunResult { error: Some("it was not started".into()), output: failure.0.message },
        };
        self.insist(|| client.post(&["rollouts", rollout, "runs", &run, "finish"], &result)).await.map(drop)
    }

    async fn insist(&self, request: impl Fn() -> RequestBuilder) -> Result<reqwest::Response, Failure> {
        loop {
            match self.client.send(request().timeout(PATIENCE)).await {
                Err(failure) if may_pass(&failure) => sleep(RETRY).await,
                answer => return answer,
            }
        }
    }
}
