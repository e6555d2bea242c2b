//! `job`: lists, shows, retries and cancels jobs.

use serde_json::json;
use tenantry_api_types::{
    ids::JobId,
    jobs::{Job, JobFilter, JobStatus},
    words::{time, word},
};

use crate::{
    client::Client,
    flags::{flags, one_of},
    output::{Failure, Output, fields, progress, table},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List jobs, newest first
    List {
        #[command(flatten)]
        filter: JobFilterFlags,
        /// At most this many
        #[arg(long, default_value = "100", value_name = "N")]
        limit: usize,
    },
    /// Show a job and its steps
    Show { id: JobId },
    /// Run a failed or cancelled job again, or a delayed one now, and wait for it
    Retry { id: JobId },
    /// Stop a job, and wait until what it did is undone
    Cancel { id: JobId },
}

flags! {
    pub struct JobFilterFlags for JobFilter {
        /// Only jobs with this status
        #[arg(long, value_parser = one_of::<JobStatus>())]
        status: Option<JobStatus>,
        /// Only jobs of this kind, such as create-tenant
        #[arg(long)]
        kind: Option<String>,
        /// Only jobs about this slug
        #[arg(long, value_name = "SLUG")]
        tenant: Option<String>,
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let (id, action, wanted) = match command {
        Command::List { filter, limit } => {
            output.show(&client.list(&["jobs"], &JobFilter::from(filter), Some(limit)).await?[..], list);
            return Ok(());
        }
        Command::Show { id } => {
            output.show(&client.data(client.get(&["jobs", &id.to_string()])).await?, describe);
            return Ok(());
        }
        Command::Retry { id } => (id, "retry", JobStatus::Succeeded),
        Command::Cancel { id } => (id, "cancel", JobStatus::Cancelled),
    };
    let job: Job = client.data(client.post(&["jobs", &id.to_string(), action], &json!({}))).await?;
    let spinner = progress(format!("{} {}", job.kind, job.label), None);
    let job = client.wait_for_job(id).await?;
    drop(spinner);
    output.show(&job, describe);
    match job.fault() {
        _ if job.status == wanted => Ok(()),
        Some(fault) => Err(fault.into()),
        None => Err(Failure::new("not_cancellable", "the job finished before it could be cancelled")),
    }
}

fn status(job: &Job) -> String {
    if job.undoing { "undoing".into() } else { word(&job.status) }
}

fn list(jobs: &[Job]) -> String {
    let row = |job: &Job| [word(&job.id), word(&job.kind), word(&job.label), status(job), time(job.created_at)];
    if jobs.is_empty() {
        "No jobs.".into()
    } else {
        table(["ID", "KIND", "ABOUT", "STATUS", "CREATED"], jobs.iter().map(row))
    }
}

fn describe(job: &Job) -> String {
    let step = |(index, name): (i32, &String)| {
        let state = match (job.status, index.cmp(&job.step)) {
            (JobStatus::Succeeded, _) | (_, std::cmp::Ordering::Less) => "done".to_owned(),
            (JobStatus::Failed | JobStatus::Cancelled, _) => "not done".to_owned(),
            (_, std::cmp::Ordering::Equal) => status(job),
            _ => String::new(),
        };
        [name.clone(), state]
    };
    let head = fields([
        ("id", word(&job.id)),
        ("kind", word(&job.kind)),
        ("about", word(&job.label)),
        ("status", status(job)),
        ("error", word(&job.error)),
        ("delayed by", word(&job.trouble)),
        ("warnings", job.warnings.join("; ")),
        ("created", time(job.created_at)),
        ("finished", time(job.finished_at)),
    ]);
    format!("{head}\n\n{}", table(["STEP", "STATE"], (0..).zip(&job.steps).map(step)))
}
