//! One read-only statement on every tenant.

use futures_util::TryStreamExt;
use tenantry_api_types::fleet::QueryLine;
use tokio::io::{AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::parts::*;
use crate::cell::{Cell, Tone, tenant_link, text};

const MAX_ROWS: usize = 1000;
const MAX_BYTES: u64 = 4 << 20;

fn query() -> Call {
    call("POST /v1/queries", &[])
}

pub async fn ask(visit: &Visit) -> Result<Page> {
    visit.require(&query())?;
    let form = Form::new("Run", query(), "").primary().then(Then::Run(|visit, form| Box::pin(run(visit, form)))).ask([
        Field::new("sql", "Statement", Kind::Lines).required().hint("Such as `SELECT count(*) FROM orders`."),
        Field::words("selection.tenants", "Only these tenants", &[]).hint("Slugs, apart by spaces."),
        Field::line("selection.label", "Only tenants with this label"),
    ]);
    let page =
        Page::new("Fleet query", "One read-only statement on every tenant, as its owner. The audit log records it.");
    Ok(page.card(Card::default().with(visit.inline(form))))
}

fn value(raw: &str) -> Cell {
    serde_json::from_str::<String>(raw).map_or_else(|_| code(raw), text)
}

async fn run(visit: &Visit, form: Filled) -> Result<Done> {
    let answer = visit.send(&query(), &form.body).await?.into_body().into_data_stream().map_err(std::io::Error::other);
    let mut lines = StreamReader::new(answer).take(MAX_BYTES).lines();
    let mut header = Vec::new();
    let mut rows = Vec::new();
    let mut failures = Vec::new();
    let mut tenant = String::new();
    let mut end = None;
    let mut failure = |slug: &str, message| {
        failures.push(Item {
            tone: Tone::Bad,
            title: tenant_link(slug),
            detail: text(message),
            actions: Cell::default(),
        });
    };
    let mut is_alike = true;
    let mut count = 0;
    while let Ok(Some(line)) = lines.next_line().await
        && let Ok(line) = serde_json::from_str::<QueryLine>(&line)
    {
        count += usize::from(matches!(line, QueryLine::Row(_) | QueryLine::Failure { .. }));
        match line {
            _ if count > MAX_ROWS => break,
            QueryLine::Tenant { slug, columns } => {
                if header.is_empty() {
                    header.extend(["Tenant".to_owned()].into_iter().chain(columns.clone()));
                }
                (is_alike, tenant) = (header[1..] == columns, slug);
                if !is_alike {
                    failure(&tenant, format!("Left out, because its columns differ: {}", columns.join(", ")));
                }
            }
            QueryLine::Row(values) if is_alike => {
                rows.push(
                    [tenant_link(&tenant)].into_iter().chain(values.iter().map(|raw| value(raw.get()))).collect(),
                );
            }
            QueryLine::Row(_) => {}
            QueryLine::Failure { slug, message } => failure(&slug, message),
            QueryLine::End { tenants } => end = Some(tenants),
        }
    }
    let summary = match end {
        Some(tenants) => format!("{} from {}.", counted(rows.len() as i64, "row"), counted(tenants as i64, "tenant")),
        None => {
            format!("Cut off after {}. `tenantry query` streams all, also as CSV.", counted(rows.len() as i64, "row"))
        }
    };
    let failures = (!failures.is_empty()).then_some(Block::Items(failures));
    let table = (!rows.is_empty()).then_some(Block::Table(header, rows));
    Ok(Done::Beside(Card::new("Result", &summary).with(failures).with(table)))
}
