//! Jobs and their steps.

use super::parts::*;

fn badges(job: &Value) -> Cell {
    let is_open = !job.has("finishedAt");
    status(job.text("status"))
        + status("undoing").when(is_open && job.is("undoing"))
        + status("delayed").when(is_open && job.has("trouble"))
}

pub fn table(jobs: &[Value]) -> Block {
    let row = |job: &Value| {
        let step = job.texts("steps").get(job.number("step") as usize).copied().filter(|_| !job.has("finishedAt"));
        let remark: String = job.field("error").as_str().unwrap_or(job.text("trouble")).chars().take(160).collect();
        [
            link(format!("/jobs/{}", job.text("id")), job.text("kind")),
            text(job.text("label")),
            badges(job) + code(step.unwrap_or_default()) + note(remark),
            ago(job.text("createdAt")),
        ]
    };
    Block::table(["Job", "About", "Status", "Started"], jobs.iter().map(row))
}

pub async fn list(visit: &Visit) -> Result<Page> {
    let jobs = visit.list(call("GET /v1/jobs", &[]), &["status", "kind", "tenant"]).await?;
    let statuses = ["queued", "running", "paused", "succeeded", "failed", "cancelled"];
    let filter = visit.filter([
        Field::line("tenant", "Tenant's slug"),
        Field::maybe_one_of("status", "Status", "Any", statuses),
        Field::maybe_one_of("kind", "Kind", "Any", visit.app().jobs.kinds()),
    ]);
    let table = table(&jobs.items).or("There is no such job", "Clear a filter. Finished jobs are kept for 30 days.");
    Ok(Page::new("Jobs", "Whatever changes a cluster or a store is a job, which survives a crash.")
        .live(2)
        .card(Card::default().with(filter).with(table).with(visit.pager(&jobs))))
}

/// The status of one of a job's steps.
fn standing(job: &Value, index: i64) -> &str {
    use std::cmp::Ordering::*;
    match (job.text("status"), index.cmp(&job.number("step"))) {
        ("succeeded", _) => "done",
        ("failed" | "cancelled", _) if !job.is("undoing") && job.number("step") == 0 => "not in effect",
        (_, Less) => "done",
        (_, Equal) if job.is("undoing") => "undoing",
        (status, Equal) => status,
        (_, Greater) if job.is("undoing") || job.has("finishedAt") => "not in effect",
        (_, Greater) => "waiting",
    }
}

pub async fn one(visit: &Visit) -> Result<Page> {
    let id = &[visit.parameter("id")];
    let job = visit.get(call("GET /v1/jobs/{id}", id)).await?;
    let is_open = !job.has("finishedAt");
    let retry = Form::new("Retry", call("POST /v1/jobs/{id}/retry", id), "The job runs again.").primary();
    let may_retry = matches!(job.text("status"), "failed" | "cancelled") || (is_open && job.number("attempts") > 0);
    let cancel = Form::new("Cancel the job", call("POST /v1/jobs/{id}/cancel", id), "The job is being undone.")
        .about("Cancel the job", "It stops, and undoes what it has done.");
    let steps = job.texts("steps").into_iter().zip(0..);
    let steps = steps.map(|(name, index)| [text(index + 1), code(name), status(standing(&job, index))]);
    let tries = note(format!("Tried {} in a row", counted(job.number("attempts"), "time")));
    let facts = Block::facts([
        ("Id", code(job.text("id"))),
        ("About", link(address("/jobs", &[("tenant", job.text("label"))]), job.text("label"))),
        ("Started", time(job.text("createdAt"))),
        ("Ended", time(job.text("finishedAt"))),
        ("Error", text(sentence(job.text("error")))),
        ("Warnings", job.texts("warnings").into_iter().map(|warning| note(sentence(warning))).collect()),
        ("Delayed by", (text(sentence(job.text("trouble"))) + tries).when(job.has("trouble"))),
    ]);
    let output = || Card::new("Result", "").with(Block::Code(format!("{:#}", job["output"])));
    Ok(Page { badges: badges(&job), ..Page::new(job.text("kind"), "") }
        .under(link("/jobs", "Jobs"))
        .live(is_open.then_some(1))
        .action(visit.button(cancel).when(is_open) + visit.button(retry).when(may_retry))
        .card(Card::new("Steps", "").with(Block::table(["No.", "Step", "Status"], steps)).half())
        .card(Card::new("Details", "").with(facts).half())
        .card(job.has("output").then(output)))
}
